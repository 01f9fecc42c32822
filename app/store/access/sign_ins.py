"""Sign-ins to the console."""

from datetime import timedelta

from sqlalchemy import Connection, RowMapping, delete, func, insert, select

from app.store.tables import keys, sessions


def add(db: Connection, sha256: bytes, key_id: int | None, lifetime: timedelta) -> None:
    db.execute(delete(sessions).where(sessions.c.expires_at < func.now()))
    db.execute(
        insert(sessions).values(sha256=sha256, key_id=key_id, expires_at=func.now() + lifetime)
    )


def key_of(db: Connection, sha256: bytes) -> RowMapping | None:
    query = select(keys).join(sessions).where(sessions.c.sha256 == sha256)
    return db.execute(query.where(sessions.c.expires_at > func.now())).mappings().one_or_none()


def remove(db: Connection, sha256: bytes) -> None:
    db.execute(delete(sessions).filter_by(sha256=sha256))
