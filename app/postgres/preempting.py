"""Let an urgent transaction end the database sessions that stay in its way.

All our work is safe to repeat, so whoever is ended loses only time.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event, Thread

from sqlalchemy import Connection, Engine, text

from app.postgres.errors import DATABASE_FAILURES, describe

logger = logging.getLogger(__name__)

_PATIENCE_SECONDS = 1.5
_THEN_EVERY_SECONDS = 0.2
_URGENT_NAME = "rebandit, urgent"  # transactions with this name leave each other alone
_MARK_URGENT = text(
    f"SELECT pg_backend_pid(), set_config('application_name', '{_URGENT_NAME}', true)"
)
# The sessions that block the urgent one, unless they are urgent too.
_BLOCKERS = text(f"""
SELECT pid, usename FROM pg_stat_activity
WHERE application_name <> '{_URGENT_NAME}' AND pid IN (
    SELECT unnest(pg_blocking_pids(pid)) FROM pg_stat_activity
    -- The name is checked too, since by now the session could serve someone else.
    WHERE pid = :urgent_pid AND application_name = '{_URGENT_NAME}'
)
""")
_END_SESSION = text("SELECT pg_terminate_backend(:pid)")
_ROLE_WITHOUT_THE_RIGHT = text(
    "SELECT quote_ident(current_user) WHERE NOT pg_has_role('pg_signal_backend', 'USAGE')"
)


class HeldUp(Exception):
    """A session that we may not end is in the way. The message says how to end it."""


def missing_grant(db: Connection) -> str | None:
    """Return the GRANT that would let us end other roles' sessions, or None if we can already."""
    role = db.scalar(_ROLE_WITHOUT_THE_RIGHT)
    return f"GRANT pg_signal_backend TO {role}" if role else None


@contextmanager
def preempting(db: Connection, helper: Engine) -> Iterator[None]:
    """End any session that keeps `db` waiting for a lock too long during the block.

    `helper` gives the second connection that this needs. If the block fails while a session that we
    may not end is in the way, HeldUp is raised.
    """
    urgent_pid = db.scalar(_MARK_URGENT)
    done = Event()
    survivors: dict[int, str] = {}  # the role of each session that could not be ended, by pid

    def clear_the_way() -> None:
        """Wait a little, and then keep ending blockers until the block is done."""
        done.wait(_PATIENCE_SECONDS - _THEN_EVERY_SECONDS)
        while not done.wait(_THEN_EVERY_SECONDS):
            try:
                survivors.update(_end_blockers(helper, urgent_pid))
            except DATABASE_FAILURES as error:
                logger.error("cannot see what holds up urgent work: %s", describe(error))

    Thread(target=clear_the_way, daemon=True).start()
    try:
        yield
    except DATABASE_FAILURES:
        if not survivors:
            raise
        pid, role = survivors.popitem()
        raise HeldUp(
            f"a database session of the role {role} is in the way, and the service may not end "
            f"it; as that role or a superuser, run SELECT pg_terminate_backend({pid})"
        ) from None
    finally:
        done.set()


def _end_blockers(helper: Engine, urgent_pid: int) -> dict[int, str]:
    """End the sessions that block the urgent one, and return the survivors' roles by pid.

    Each is tried alone, so that a failure to end one spares no other.
    """
    survivors = {}
    with helper.connect() as db:
        for pid, role in db.execute(_BLOCKERS, {"urgent_pid": urgent_pid}).all():
            try:
                db.execute(_END_SESSION, {"pid": pid})
                logger.warning("ended database session %d: it held up urgent work", pid)
            except DATABASE_FAILURES as error:
                db.rollback()
                survivors[pid] = role
                logger.error("cannot end database session %d: %s", pid, describe(error))
    return survivors
