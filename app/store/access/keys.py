"""Keys and participants' tokens. Only their hashes are stored."""

from typing import Any

from sqlalchemy import Connection, RowMapping, exists, func, select, text, update
from sqlalchemy.dialects.postgresql import insert

from app.postgres.paging import Page, PageRequest, fetch_page
from app.postgres.prepared import Prepared, run
from app.store.tables import keys

_SHOWN = [column for column in keys.c if column.name != "sha256"]
_BY_HASH = Prepared(
    "find_key",
    "SELECT id, name, role, study_id, participant_id, revoked_at FROM keys WHERE sha256 = :sha256",
)
_NOT_TOKEN = keys.c.role != "participant"


def add(db: Connection, **columns: object) -> RowMapping:
    return db.execute(insert(keys).values(columns).returning(*_SHOWN)).mappings().one()


def add_tokens(db: Connection, study_id: str, hashes: dict[str, bytes]) -> None:
    statement = text(
        "INSERT INTO keys (name, role, study_id, participant_id, sha256) "
        "SELECT 'token', 'participant', :study, * FROM unnest(:ids, :hashes)"
    )
    db.execute(statement, {"study": study_id, "ids": list(hashes), "hashes": list(hashes.values())})


def find(db: Connection, sha256: bytes) -> dict[str, Any] | None:
    return run(db, (_BY_HASH, {"sha256": sha256}))


def page(db: Connection, request: PageRequest) -> Page:
    return fetch_page(db, select(*_SHOWN).where(_NOT_TOKEN), keys.c.id, request)


def revoke(db: Connection, key_id: int) -> RowMapping | None:
    statement = (
        update(keys)
        .where(keys.c.id == key_id, _NOT_TOKEN)
        .values(revoked_at=func.coalesce(keys.c.revoked_at, func.now()))
        .returning(*_SHOWN)
    )
    return db.execute(statement).mappings().one_or_none()


def revoke_tokens(db: Connection, study_id: str, participant_id: str) -> None:
    theirs = (keys.c.study_id == study_id) & (keys.c.participant_id == participant_id)
    db.execute(
        update(keys).where(theirs, keys.c.revoked_at.is_(None)).values(revoked_at=func.now())
    )


def lock_and_check_for_admin(db: Connection) -> bool:
    """Whether an admin key was ever made. The lock lets only one starting instance make it."""
    db.execute(text("LOCK TABLE keys IN SHARE ROW EXCLUSIVE MODE"))
    return bool(db.scalar(select(exists().where(keys.c.role == "admin"))))
