"""Draw every arm again. An erasure leaves a participant's seat, so the others' still follow."""

from collections import defaultdict

from app.service.audit.verify.findings import Findings, Place
from app.service.runtime import Study
from app.store.participants import SealedParticipant
from app.trial.assignment.arms import Seat, seats, stratum_of
from app.trial.states.design import State

Seats = dict[str, list[tuple[Seat, str]]]  # by stratum, each with who has it


class ArmsCheck:
    """Add each participant, and then finish."""

    def __init__(self, study: Study, findings: Findings) -> None:
        self._study, self._findings = study, findings
        self._taken: Seats = defaultdict(list)

    def add(self, stored: SealedParticipant, attributes: State | None, excluded: bool) -> None:
        """Both are as they were at enrolment. The attributes are None once they are erased."""
        study, place = self._study, Place(stored.id)
        if stored.arm not in (study.protocol.arms or [None]):
            self._findings.add(place, "arm", f"{stored.arm!r} is not among the protocol's")
        elif stored.arm and stored.stratum:
            seat = Seat(stored.arm, stored.stratum, stored.block or 0, stored.place or 0)
            self._taken[stored.stratum].append((seat, stored.id))
            if attributes is not None:
                stratum = stratum_of(study.id, study.seed, study.protocol, attributes, excluded)
                self._findings.compare(place, vars(stored), {"stratum": stratum})

    def take_seats(self) -> Seats:
        """For `add_seats`, in another process."""
        taken, self._taken = self._taken, defaultdict(list)
        return taken

    def add_seats(self, taken: Seats) -> None:
        for stratum, own in taken.items():
            self._taken[stratum] += own

    def finish(self) -> None:
        for stratum, taken in self._taken.items():
            taken.sort(key=lambda own: (own[0].block, own[0].place))
            drawn = seats(self._study.seed, self._study.protocol, stratum)
            for (seat, who), expected in zip(taken, drawn, strict=False):
                self._findings.compare(Place(who), seat._asdict(), expected._asdict())
                self._findings.checked["drawn arms"] += 1
                if seat[2:] != expected[2:]:  # all later ones would differ too
                    break
