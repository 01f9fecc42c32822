"""Participants' attributes. They are kept apart from the log, so that an erasure can reach them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from sqlalchemy import Connection, insert, select

from app.store.participants import ParticipantKey
from app.store.tables import attributes
from app.trial.records import seals
from app.trial.states.design import State


@dataclass(frozen=True)
class StoredAttributes:
    study_id: str
    participant_id: str
    version: int
    attributes: State
    log_position: int
    seal: bytes | None = None  # `add` makes it


def add(db: Connection, study_seed: str, new: Sequence[StoredAttributes]) -> None:
    rows = []
    for given in new:
        row = replace(given, attributes=seals.as_jsonb(given.attributes))
        rows.append(vars(row) | {"seal": seals.seal(study_seed, row, seals.ATTRIBUTES)})
    if rows:
        db.execute(insert(attributes), rows)


def of_version(db: Connection, key: ParticipantKey, version: int) -> State:
    query = select(attributes.c.attributes).filter_by(**key._asdict(), version=version)
    return db.scalar(query) or {}


def latest(db: Connection, key: ParticipantKey) -> State:
    query = select(attributes.c.attributes).filter_by(**key._asdict())
    return db.scalar(query.order_by(attributes.c.version.desc()).limit(1)) or {}
