"""Give new participants their arms."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from sqlalchemy import Connection

from app.postgres.locks import wait_for_lock
from app.service.runtime import Study
from app.store import participants
from app.store.participants import Participant
from app.trial.assignment.arms import Seat, seats, stratum_of
from app.trial.errors import Invalid
from app.trial.protocol.protocol import Protocol
from app.trial.states.design import State


def check_arm(protocol: Protocol, arm: str | None) -> None:
    """Refuse the request if it names an arm that the protocol does not have."""
    if arm is not None and arm not in protocol.arms:
        cause = (
            f"must be one of {', '.join(protocol.arms)}" if protocol.arms else "the study has none"
        )
        raise Invalid("invalid_input", f"arm: {cause}")


def allocate_arms(
    db: Connection, study: Study, new: Sequence[Participant], attributes: Sequence[State]
) -> list[Participant]:
    """Return the new participants, with an arm drawn for each who has none.

    A seat in a stratum's blocks is taken only if the transaction commits.
    """
    if not study.protocol.arms:
        return list(new)
    wait_for_lock(db, f"arms {study.id}")
    free_seats: dict[str, Iterator[Seat]] = {}  # by stratum

    def seated(participant: Participant, values: State) -> Participant:
        """Return the participant with the next free seat of their stratum, and so its arm."""
        stratum = stratum_of(study.id, study.seed, study.protocol, values, participant.excluded)
        if stratum not in free_seats:
            last_seat = participants.last_seat(db, stratum) or (1, 0)
            free_seats[stratum] = seats(study.seed, study.protocol, stratum, last_seat)
        return replace(participant, **next(free_seats[stratum])._asdict())

    return [
        participant if participant.arm else seated(participant, values)
        for participant, values in zip(new, attributes, strict=True)
    ]
