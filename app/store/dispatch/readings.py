"""What was read from replies. Rows are sealed, and only ever added."""

from dataclasses import dataclass, replace
from datetime import datetime

from sqlalchemy import Connection, func, insert, select

from app.postgres.records import all_as, columns_of
from app.store.participants import ParticipantKey
from app.store.tables import readings
from app.trial.dispatch.meanings import Meaning
from app.trial.records import seals


@dataclass(frozen=True)
class StoredReading:
    """What a reply meant, or that a question went unanswered."""

    study_id: str
    participant_id: str
    meaning: Meaning
    received_at: datetime
    log_position: int
    index: int | None = None
    reward: float | None = None
    sequence: int | None = None  # only with a reward, whose record is the next
    number: int = 0  # this and the seal are set by `add`
    seal: bytes | None = None


def add(db: Connection, study_seed: str, reading: StoredReading) -> int:
    """Number, seal and store a locked participant's reading, and return its number."""
    key = ParticipantKey(reading.study_id, reading.participant_id)
    last = db.scalar(select(func.max(readings.c.number)).filter_by(**key._asdict()))
    reading = replace(reading, number=(last or 0) + 1)
    seal = seals.seal(study_seed, reading, seals.READING)
    db.execute(insert(readings), vars(reading) | {"seal": seal})
    return reading.number


def of(db: Connection, key: ParticipantKey, **equal: int) -> list[StoredReading]:
    """Return the participant's readings in order, filtered by the columns in `equal`."""
    query = select(*columns_of(StoredReading, readings)).filter_by(**key._asdict(), **equal)
    return all_as(StoredReading, db.execute(query.order_by(readings.c.number)))
