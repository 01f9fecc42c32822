"""Draw every arm again. An erasure leaves a participant's seats, so the others' still follow."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from app.service.audit.verify.circumstances import Circumstances
from app.service.audit.verify.findings import Findings, Place
from app.service.audit.verify.governance import Governance
from app.service.participants.allocation import series_after
from app.store.allocations import Allocation
from app.store.participants import SealedParticipant
from app.trial.assignment.arms import Seat, Series, drawn_basis, seats, stratum_of, stratum_values
from app.trial.records import seals
from app.trial.states.design import State


class TakenSeat(NamedTuple):
    """A stored seat, with all that is needed to draw it again."""

    seat: Seat
    participant_id: str
    stage: str | None
    protocol_version: int


Seats = dict[str, list[TakenSeat]]  # by stratum


class ArmsCheck:
    """Checks that the arms were drawn from the seed. Add each participant, and then finish."""

    def __init__(self, governance: Governance, findings: Findings) -> None:
        self._governance = governance
        self._seed = governance.stored.seed
        self._findings = findings
        self._taken: Seats = defaultdict(list)

    def add(
        self, stored: SealedParticipant, circumstances: Circumstances, attributes: State | None
    ) -> None:
        """Check a participant's allocations, and keep their seats for `finish`.

        `attributes` are as at enrolment, or None once they are erased.
        """
        rows = circumstances.allocations
        first = rows[0] if rows and rows[0].number == 0 else None
        if first:
            self._check_first(stored, first)
        elif self._governance.study_at(0).protocol.arms:
            self._findings.add(Place(stored.id), "allocation", "the row is missing")
        self._check_stages(stored, rows[1:] if first else rows)
        for row in rows:
            excluded = circumstances.settings.at(row.log_position).excluded
            self._check_draw(row, stored.arm, attributes, excluded)

    def _check_first(self, stored: SealedParticipant, row: Allocation) -> None:
        """Check that the allocation at enrolment is sealed, and is of that time."""
        place = Place(stored.id)
        if row.seal is not None:  # or else the enrolment's seal covers its seat
            self._findings.check_seal(place, "allocation", self._seed, row, seals.ALLOCATION)
        expected = {
            **dict.fromkeys(("stage", "cause", "day")),
            **dict.fromkeys(("last_sequence", "plan_count"), 0),
            "arm": stored.arm,
            "allocated_at": stored.enrolled_at,
            "log_position": stored.log_position,
        }
        self._findings.compare(place, vars(row), expected)

    def _check_stages(self, stored: SealedParticipant, rows: Sequence[Allocation]) -> None:
        """Check that no stage of the participant's was changed, added or removed."""
        place = Place(stored.id)
        stages: dict[str, str | None] = {}
        for row in rows:
            tally = seals.stages_tally(self._seed, stored.id, stages)
            self._findings.check_seal(place, "allocation", self._seed, row, seals.ALLOCATION, tally)
            stages[str(row.stage)] = row.arm
        expected: tuple[object, bytes | None] = None, None
        if rows or self._governance.study_at(0).protocol.stages:
            expected = stages, seals.stages_tally(self._seed, stored.id, stages)
        if (stored.stages, stored.stages_seal) != expected:
            detail = f"{len(rows):,} are stored: some were removed or added, or their tally changed"
            self._findings.add(place, "stages", detail)

    def _check_draw(
        self, row: Allocation, first_arm: str | None, attributes: State | None, excluded: bool
    ) -> None:
        """Check an allocation's arm, period, basis and stratum, and keep its seat."""
        place = Place(row.participant_id)
        study = self._governance.study_at(row.log_position)
        protocol = study.protocol
        if row.stage not in (None, *protocol.stages) or (
            row.arm not in protocol.arms_of(row.stage) and not (row.cause and row.arm is None)
        ):
            self._findings.add(place, "arm", f"{row.arm!r} is not among the protocol's")
            return
        series = self._series_of(row)
        expected: dict[str, object] = {"period": series.period}
        if row.arm and row.stratum:
            expected["basis"] = drawn_basis(excluded)
            seat = Seat(row.arm, row.stratum, row.block or 0, row.place or 0)
            taken = TakenSeat(seat, row.participant_id, row.stage, study.protocol_version)
            self._taken[row.stratum].append(taken)
            if attributes is not None:
                values = stratum_values(protocol, attributes)
                values = [first_arm or "", *values] if row.stage else values
                expected["stratum"] = stratum_of(study.id, study.seed, series, values, excluded)
        else:
            expected["basis"] = "not_qualified" if row.stage else "given"
        self._findings.compare(place, vars(row), expected)

    def _series_of(self, row: Allocation) -> Series:
        """Return the series of blocks in which an allocation was made."""
        if row.seal is None:  # release 0.3.0 had one series, even after a loss
            return Series()
        try:
            return series_after(
                self._governance.timeline.changes_up_to(row.log_position), row.stage
            )
        except (
            LookupError,
            TypeError,
            ValueError,
            AttributeError,
        ):  # the entry's seal is broken too
            return Series(row.stage)

    def take_seats(self) -> Seats:
        """Return the seats so far and forget them, for `add_seats` in another process."""
        taken = self._taken
        self._taken = defaultdict(list)
        return taken

    def add_seats(self, taken: Seats) -> None:
        """Add the seats that another process has collected."""
        for stratum, stratum_seats in taken.items():
            self._taken[stratum] += stratum_seats

    def finish(self) -> None:
        """Draw each stratum's seats again, and compare them in order with those that are stored."""
        for stratum, taken in self._taken.items():
            taken.sort(key=lambda entry: (entry.seat.block, entry.seat.place))
            protocol = self._governance.study_under(taken[0].protocol_version).protocol
            drawn = seats(self._seed, protocol.open_shares(taken[0].stage), stratum)
            for (seat, participant_id, *_), expected in zip(taken, drawn, strict=False):
                self._findings.compare(Place(participant_id), seat._asdict(), expected._asdict())
                self._findings.checked["drawn arms"] += 1
                if (seat.block, seat.place) != (expected.block, expected.place):
                    # All later seats would differ too.
                    break
