"""Participants' attributes. They are kept apart from the log, so that an erasure can reach them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from sqlalchemy import Connection, insert, select, text

from app.store.participants import ParticipantKey
from app.store.tables import attributes
from app.trial.records import seals
from app.trial.states.design import State


@dataclass(frozen=True)
class StoredAttributes:
    """One version of a participant's attributes."""

    study_id: str
    participant_id: str
    version: int
    attributes: State
    log_position: int
    seal: bytes | None = None  # set by `add`


def add(db: Connection, study_seed: str, new: Sequence[StoredAttributes]) -> None:
    """Seal and store these versions of participants' attributes."""
    rows = []
    for record in new:
        row = replace(record, attributes=seals.as_jsonb(record.attributes))
        rows.append(vars(row) | {"seal": seals.seal(study_seed, row, seals.ATTRIBUTES)})
    if rows:
        db.execute(insert(attributes), rows)


def of_version(db: Connection, key: ParticipantKey, version: int) -> State:
    """Return that version of the participant's attributes, or {} if it does not exist."""
    query = select(attributes.c.attributes).filter_by(**key._asdict(), version=version)
    return db.scalar(query) or {}


def latest(db: Connection, key: ParticipantKey) -> State:
    """Return the participant's newest attributes, or {} if they have none."""
    query = select(attributes.c.attributes).filter_by(**key._asdict())
    return db.scalar(query.order_by(attributes.c.version.desc()).limit(1)) or {}


def latest_of_each(db: Connection, study_id: str, participant_ids: list[str]) -> dict[str, State]:
    """Return the newest attributes of those of these participants who have any, by id."""
    query = text("""
    SELECT DISTINCT ON (participant_id) participant_id, attributes FROM attributes
    WHERE study_id = :study AND participant_id IN (SELECT unnest(CAST(:ids AS text[])))
    ORDER BY participant_id, version DESC""")
    rows = db.execute(query, {"study": study_id, "ids": participant_ids})
    return {row.participant_id: row.attributes for row in rows}
