"""When each participant's last few requests were refused."""

from datetime import datetime

from sqlalchemy import Connection, select, text

from app.store.participants import ParticipantKey
from app.store.tables import refusals

_ADD = text("""
INSERT INTO refusals VALUES (:study_id, :participant_id, ARRAY[CAST(:now AS timestamptz)])
ON CONFLICT (study_id, participant_id)
DO UPDATE SET times = (excluded.times || refusals.times)[1 : :kept] RETURNING times
""")


def add(db: Connection, key: ParticipantKey, now: datetime, kept: int) -> list[datetime]:
    """Record a refusal at `now`, and return the participant's last `kept`, the latest first."""
    times: list[datetime] = db.scalar(_ADD, key._asdict() | {"now": now, "kept": kept})
    return times


def refused_since(db: Connection, study_id: str, since: datetime) -> set[str]:
    """Return the ids of the participants who had a request refused after `since`."""
    query = select(refusals.c.participant_id).filter_by(study_id=study_id)
    return set(db.scalars(query.where(refusals.c.times[1] > since)))
