"""Keys and participants' tokens. Only their hashes are stored."""

from dataclasses import dataclass
from datetime import datetime

from sqlalchemy import Connection, Text, cast, exists, func, insert, select, text, update

from app.postgres.functions import call
from app.postgres.paging import PageRequest, RowPage, fetch_page
from app.postgres.records import all_as, columns_of, first_as, one_as
from app.store.tables import keys, staff_actions, studies


@dataclass(frozen=True)
class Key:
    """An API key or a participant's token, without its secret."""

    id: int
    name: str
    role: str
    study_id: str | None
    participant_id: str | None
    created_at: datetime
    revoked_at: datetime | None


KEY_COLUMNS = columns_of(Key, keys)
SIMULATION_KEY_NAME = "simulation"

_NOT_TOKEN = keys.c.role != "participant"


def add(db: Connection, sha256: bytes, name: str, role: str, study_id: str | None = None) -> Key:
    """Store a new key by its hash, and return it. Without `study_id`, it reaches every study."""
    statement = insert(keys).values(sha256=sha256, name=name, role=role, study_id=study_id)
    return one_as(Key, db.execute(statement.returning(*KEY_COLUMNS)))


def add_tokens(db: Connection, study_id: str, hashes: dict[str, bytes]) -> None:
    """Store participants' tokens. `hashes` has each token's hash, by participant id."""
    statement = text(
        "INSERT INTO keys (name, role, study_id, participant_id, sha256) "
        "SELECT 'token', 'participant', :study, * FROM unnest(:ids, :hashes)"
    )
    db.execute(statement, {"study": study_id, "ids": list(hashes), "hashes": list(hashes.values())})


def find(db: Connection, sha256: bytes) -> Key | None:
    """Return the key or token with this hash, revoked or not, or None if there is none."""
    row = call(db, "find_key", sha256.hex())
    return None if row is None else Key(*row)


def page(db: Connection, request: PageRequest) -> RowPage:
    """Return one page of the keys, without participants' tokens."""
    return fetch_page(db, select(*KEY_COLUMNS).where(_NOT_TOKEN), keys.c.id, request)


def revoke(db: Connection, key_id: int) -> Key | None:
    """Revoke a key and return it, or None if there is none. A repeat keeps the first time."""
    statement = update(keys).where(keys.c.id == key_id, _NOT_TOKEN).returning(*KEY_COLUMNS)
    revoked_at = func.coalesce(keys.c.revoked_at, func.clock_timestamp())
    return first_as(Key, db.execute(statement.values(revoked_at=revoked_at)))


def revoke_tokens(db: Connection, study_id: str, *participant_ids: str) -> None:
    """Revoke every token of these participants that still works."""
    statement = text("""
    UPDATE keys SET revoked_at = now() WHERE study_id = :study AND revoked_at IS NULL
    AND participant_id IN (SELECT unnest(CAST(:ids AS text[])))""")
    db.execute(statement, {"study": study_id, "ids": list(participant_ids)})


def of_simulations(db: Connection, study_id: str | None = None) -> list[Key]:
    """Return the keys that were made for simulations and still work: one study's, or all.

    Anyone can name a key "simulation", so the log must show that one began just before.
    """
    made, began = staff_actions.alias(), staff_actions.alias()
    rehearsals = select(studies.c.id).filter_by(clock="simulated")
    query = (
        select(*KEY_COLUMNS)
        .where(keys.c.study_id == study_id if study_id else keys.c.study_id.in_(rehearsals))
        .where(keys.c.participant_id.is_(None), keys.c.revoked_at.is_(None))
        .where(keys.c.name == SIMULATION_KEY_NAME)
        .where(made.c.study_id == keys.c.study_id, made.c.subject == cast(keys.c.id, Text))
        .where(began.c.study_id == keys.c.study_id, began.c.number == made.c.number - 1)
        .where(made.c.action == "create_key", began.c.action == "simulate")
    )
    return all_as(Key, db.execute(query))


def ever_had_admin(db: Connection) -> bool:
    """Return whether an admin key was ever made, even one that is now revoked."""
    return bool(db.scalar(select(exists().where(keys.c.role == "admin"))))
