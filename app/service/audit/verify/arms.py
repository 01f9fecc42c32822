"""Draw every arm again. An erasure leaves a participant's seat, so the others' still follow."""

from collections import defaultdict

from app.service.audit.verify.findings import Findings, Place
from app.service.runtime import Study
from app.store.participants import SealedParticipant
from app.trial.assignment.arms import Seat, seats, stratum_of
from app.trial.states.design import State

Seats = dict[str, list[tuple[Seat, str]]]  # by stratum: each seat, with its participant's id


class ArmsCheck:
    """Checks that the arms were drawn from the seed. Add each participant, and then finish."""

    def __init__(self, study: Study, findings: Findings) -> None:
        self._study = study
        self._findings = findings
        self._taken: Seats = defaultdict(list)

    def add(self, stored: SealedParticipant, attributes: State | None, excluded: bool) -> None:
        """Check a participant's arm and stratum, and keep their seat for `finish`.

        `attributes` and `excluded` are as at enrolment. The attributes are None once erased.
        """
        study = self._study
        place = Place(stored.id)
        if stored.arm not in (study.protocol.arms or [None]):
            self._findings.add(place, "arm", f"{stored.arm!r} is not among the protocol's")
        elif stored.arm and stored.stratum:
            seat = Seat(stored.arm, stored.stratum, stored.block or 0, stored.place or 0)
            self._taken[stored.stratum].append((seat, stored.id))
            if attributes is not None:
                stratum = stratum_of(study.id, study.seed, study.protocol, attributes, excluded)
                self._findings.compare(place, vars(stored), {"stratum": stratum})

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
            taken.sort(key=lambda pair: (pair[0].block, pair[0].place))
            drawn = seats(self._study.seed, self._study.protocol, stratum)
            for (seat, participant_id), expected in zip(taken, drawn, strict=False):
                self._findings.compare(Place(participant_id), seat._asdict(), expected._asdict())
                self._findings.checked["drawn arms"] += 1
                if (seat.block, seat.place) != (expected.block, expected.place):
                    # All later seats would differ too.
                    break
