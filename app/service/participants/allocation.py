"""Give participants their arms: the next seats in their strata's blocks."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from sqlalchemy import Connection

from app.postgres.locks import wait_for_lock
from app.service.access.callers import Forbidden
from app.service.runtime import Study
from app.store import allocations
from app.store.allocations import Allocation
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor, Entry
from app.store.participants import Participant
from app.trial.assignment.arms import Seat, Series, drawn_basis, seats, stratum_of, stratum_values
from app.trial.errors import Invalid
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.stages import whole_shares
from app.trial.states.design import State


def check_arm(protocol: Protocol, arm: str | None) -> None:
    """Refuse the request if it names an arm that the protocol does not have."""
    if arm is not None and arm not in protocol.arms:
        cause = (
            f"must be one of {', '.join(protocol.arms)}" if protocol.arms else "the study has none"
        )
        raise Invalid("invalid_input", f"arm: {cause}")


def check_may_give_arms(actor: Actor) -> None:
    """Refuse blinded staff, who would know an arm that they had chosen."""
    if actor.is_blinded:
        raise Forbidden("forbidden", "arm: blinded staff cannot give one; leave it to be drawn")


def series_after(changes: Sequence[Entry], stage: str | None) -> Series:
    """Return the series of blocks that holds after these changes to the study."""
    series = Series(stage)
    for change in changes:
        if change.after and "lost_until" in change.after:
            series = series._replace(loss=f"{change.number} {change.after['lost_until']}")
        elif change.action == "amend_protocol":
            amended = (change.details or {}).get("stages" if stage else "arms")
            if amended and _shares(amended["before"], stage) != _shares(amended["after"], stage):
                series = series._replace(period=series.period + 1)
    return series


def _shares(logged: Mapping[str, Any], stage: str | None) -> dict[str, int]:
    """Return the open shares in the value of `arms`, or of `stages`, as the log has it."""
    arms = logged[stage]["arms"] if stage else logged
    return whole_shares({name: arm["share"] for name, arm in arms.items()})


class Seating:
    """Hands out the next seats at enrolment, or in a stage. Others wait until the transaction ends.

    A seat is taken only if the transaction commits.
    """

    def __init__(self, db: Connection, study: Study, log_position: int, stage: str | None) -> None:
        wait_for_lock(db, f"{'stages' if stage else 'arms'} {study.id}")
        self._db = db
        self._study = study
        self._free_seats: dict[str, Iterator[Seat]] = {}  # by stratum
        changes = staff_actions.changes_to(db, study.id, None)
        heeded = [change for change in changes if change.number <= log_position]
        self.series = series_after(heeded, stage)

    def next_seat(self, values: list[str], excluded: bool) -> Seat:
        """Return the next free seat in the stratum that has these values."""
        study = self._study
        stratum = stratum_of(study.id, study.seed, self.series, values, excluded)
        if stratum not in self._free_seats:
            last_seat = allocations.last_seat(self._db, stratum) or (1, 0)
            shares = study.protocol.open_shares(self.series.stage)
            self._free_seats[stratum] = seats(study.seed, shares, stratum, last_seat)
        return next(self._free_seats[stratum])


def allocate_arms(
    db: Connection, study: Study, new: Sequence[Participant], attributes: Sequence[State]
) -> list[Allocation]:
    """Return the new participants' sealed allocations, with an arm drawn for each who has none."""
    if not study.protocol.arms:
        return []
    seating = Seating(db, study, new[0].log_position, stage=None)
    allocated = []
    for participant, values in zip(new, attributes, strict=True):
        allocation = Allocation(
            study_id=study.id,
            participant_id=participant.id,
            arm=participant.arm,
            basis="given",
            period=seating.series.period,
            allocated_at=participant.enrolled_at,
            log_position=participant.log_position,
        )
        if participant.arm is None:
            excluded = participant.excluded
            seat = seating.next_seat(stratum_values(study.protocol, values), excluded)
            allocation = replace(allocation, basis=drawn_basis(excluded), **seat._asdict())
        allocated.append(allocation.sealed(study.seed))
    return allocated
