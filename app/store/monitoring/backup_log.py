"""Which nights have been backed up."""

from datetime import date, timedelta

from sqlalchemy import Connection, exists, func, select
from sqlalchemy.dialects.postgresql import insert

from app.store.tables import backups


def is_due(db: Connection, night: date) -> bool:
    """Return whether the night's backup has yet to succeed, and may be tried now.

    After each failure, the wait is 2, 4, 8, … seconds, up to about half an hour.
    """
    wait = func.power(2, func.least(backups.c.attempts, 11)) * timedelta(seconds=1)
    settled = backups.c.finished_at.is_not(None) | (func.now() < backups.c.attempted_at + wait)
    return not db.scalar(select(exists().where(backups.c.night == night, settled)))


def record(db: Connection, night: date, failure: str | None) -> None:
    """Record an attempt at the night's backup. `failure` is its error, or None on success."""
    now = func.clock_timestamp()
    outcome = {"attempted_at": now, "finished_at": None if failure else now, "last_error": failure}
    statement = insert(backups).values(night=night, attempts=1, **outcome)
    again = outcome | {"attempts": backups.c.attempts + 1}
    db.execute(statement.on_conflict_do_update(index_elements=["night"], set_=again))
