"""Give new participants their arms."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from sqlalchemy import Connection

from app.postgres.locks import queue_for
from app.service.runtime import Study
from app.store import participants
from app.store.participants import Participant
from app.trial.assignment.arms import Seat, seats, stratum_of
from app.trial.errors import Invalid
from app.trial.protocol.protocol import Protocol
from app.trial.states.design import State


def check_arm(protocol: Protocol, arm: str | None) -> None:
    if arm is not None and arm not in protocol.arms:
        cause = (
            f"must be one of {', '.join(protocol.arms)}" if protocol.arms else "the study has none"
        )
        raise Invalid("invalid_input", f"arm: {cause}")


def allocated(
    db: Connection, study: Study, new: Sequence[Participant], attributes: Sequence[State]
) -> list[Participant]:
    """An arm is drawn for each who has none. A seat is taken only if the transaction commits."""
    if not study.protocol.arms:
        return list(new)
    queue_for(db, f"arms {study.id}")
    free: dict[str, Iterator[Seat]] = {}

    def seated(one: Participant, own: State) -> Participant:
        stratum = stratum_of(study.id, study.seed, study.protocol, own, one.excluded)
        if stratum not in free:
            last = participants.last_seat(db, stratum) or (1, 0)
            free[stratum] = seats(study.seed, study.protocol, stratum, last)
        return replace(one, **next(free[stratum])._asdict())

    return [one if one.arm else seated(one, own) for one, own in zip(new, attributes, strict=True)]
