"""For a transaction that must not wait: it ends the sessions that stay in its way.

All our work is safe to repeat, so whoever is ended loses only time.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Event, Thread

from sqlalchemy import Connection, Engine, text

from app.postgres.errors import DATABASE_FAILURES, describe

logger = logging.getLogger(__name__)

_PATIENCE_SECONDS, _THEN_EVERY_SECONDS = 1.5, 0.2
_NAME = "rebandit, urgent"  # such transactions leave each other alone
_BEGIN = text(f"SELECT pg_backend_pid(), set_config('application_name', '{_NAME}', true)")
_BLOCKERS = text(f"""
SELECT pid, usename FROM pg_stat_activity
WHERE application_name <> '{_NAME}' AND pid IN (
    SELECT unnest(pg_blocking_pids(pid)) FROM pg_stat_activity
    WHERE pid = :ours AND application_name = '{_NAME}'  -- by now it could serve someone else
)
""")
_END = text("SELECT pg_terminate_backend(:pid)")
_ROLE_WITHOUT_THE_RIGHT = text(
    "SELECT quote_ident(current_user) WHERE NOT pg_has_role('pg_signal_backend', 'USAGE')"
)


class HeldUp(Exception):
    """A session that we may not end is in the way. The message says how to end it."""


def missing_grant(db: Connection) -> str | None:
    """The statement that would let us end other roles' sessions, if we cannot."""
    role = db.scalar(_ROLE_WITHOUT_THE_RIGHT)
    return f"GRANT pg_signal_backend TO {role}" if role else None


@contextmanager
def preempting(db: Connection, helper: Engine) -> Iterator[None]:
    """Take `db`'s locks within it. `helper` gives the second connection that it may need."""
    ours, done = db.scalar(_BEGIN), Event()
    survivors: dict[int, str] = {}  # each session's role

    def clear_the_way() -> None:
        done.wait(_PATIENCE_SECONDS - _THEN_EVERY_SECONDS)
        while not done.wait(_THEN_EVERY_SECONDS):
            try:
                survivors.update(_end_blockers(helper, ours))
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


def _end_blockers(helper: Engine, ours: int) -> dict[int, str]:
    """Returns those that could not be ended. Each is tried alone, so that one spares no other."""
    survivors = {}
    with helper.connect() as db:
        for pid, role in db.execute(_BLOCKERS, {"ours": ours}).all():
            try:
                db.execute(_END, {"pid": pid})
                logger.warning("ended database session %d: it held up urgent work", pid)
            except DATABASE_FAILURES as error:
                db.rollback()
                survivors[pid] = role
                logger.error("cannot end database session %d: %s", pid, describe(error))
    return survivors
