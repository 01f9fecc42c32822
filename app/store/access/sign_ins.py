"""Sign-ins to the console."""

from datetime import timedelta

from sqlalchemy import Connection, delete, func, insert, select

from app.postgres.records import first_as
from app.store.access.keys import KEY_COLUMNS, Key
from app.store.tables import keys, sessions


def add(db: Connection, sha256: bytes, key_id: int | None, lifetime: timedelta) -> None:
    """Store a sign-in by its cookie's hash, and delete the sign-ins that have expired."""
    db.execute(delete(sessions).where(sessions.c.expires_at < func.now()))
    db.execute(
        insert(sessions).values(sha256=sha256, key_id=key_id, expires_at=func.now() + lifetime)
    )


def key_of(db: Connection, sha256: bytes) -> Key | None:
    """Return the key that signed in with this cookie's hash, or None if no sign-in is valid."""
    query = select(*KEY_COLUMNS).join_from(keys, sessions).where(sessions.c.sha256 == sha256)
    return first_as(Key, db.execute(query.where(sessions.c.expires_at > func.now())))


def remove(db: Connection, sha256: bytes) -> None:
    """End the sign-in that has this cookie's hash."""
    db.execute(delete(sessions).filter_by(sha256=sha256))


def remove_all(db: Connection) -> None:
    """End every sign-in."""
    db.execute(delete(sessions))
