"""Participants' latest values, from which the service makes the reports of dispatched points."""

from typing import NamedTuple

from sqlalchemy import Connection, select
from sqlalchemy.dialects.postgresql import insert

from app.store.participants import ParticipantKey
from app.store.tables import latest_states


class LatestState(NamedTuple):
    """The latest value of each state that was sent for a participant, and their availability."""

    state: dict[str, float | str]
    available: bool


def of(db: Connection, key: ParticipantKey) -> LatestState:
    """Return the participant's latest values. Until some are sent, they are available."""
    query = select(*latest_states.c["state", "available"]).filter_by(**key._asdict())
    row = db.execute(query).first()
    return LatestState({}, available=True) if row is None else LatestState(*row)


def put(db: Connection, key: ParticipantKey, latest: LatestState) -> None:
    """Replace a locked participant's latest values."""
    row = insert(latest_states).values(**key._asdict(), **latest._asdict())
    db.execute(
        row.on_conflict_do_update(constraint=latest_states.primary_key, set_=latest._asdict())
    )
