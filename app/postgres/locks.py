"""Named locks, for work that only one worker of all may do at a time."""

from sqlalchemy import Connection, func, select


def try_lock(db: Connection, name: str, wait: bool = False) -> bool:
    """Become the only holder of this name until the connection closes, as it does in a crash."""
    number = func.hashtextextended(f"rebandit {name}", 0)
    if wait:
        db.execute(select(func.pg_advisory_lock(number)))
        return True
    return bool(db.scalar(select(func.pg_try_advisory_lock(number))))


def is_locked(db: Connection, name: str) -> bool:
    """For a connection that holds no lock of its own."""
    free = try_lock(db, name)
    db.execute(select(func.pg_advisory_unlock_all()))  # closing would free it a moment later
    return not free
