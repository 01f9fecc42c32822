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
_END_BLOCKERS = text(f"""
SELECT pid, pg_terminate_backend(pid) FROM pg_stat_activity
WHERE application_name <> '{_NAME}' AND pid IN (
    SELECT unnest(pg_blocking_pids(pid)) FROM pg_stat_activity
    WHERE pid = :ours AND application_name = '{_NAME}'  -- by now it could serve someone else
)
""")


@contextmanager
def preempting(db: Connection, helper: Engine) -> Iterator[None]:
    """Take `db`'s locks within it. `helper` gives the second connection that it may need."""
    ours, done = db.scalar(_BEGIN), Event()

    def clear_the_way() -> None:
        done.wait(_PATIENCE_SECONDS - _THEN_EVERY_SECONDS)
        while not done.wait(_THEN_EVERY_SECONDS):
            try:
                with helper.connect() as other:
                    for pid in other.scalars(_END_BLOCKERS, {"ours": ours}):
                        logger.warning("ended database session %d: it held up urgent work", pid)
            except DATABASE_FAILURES as error:
                logger.error("cannot end what holds up urgent work: %s", describe(error))

    Thread(target=clear_the_way, daemon=True).start()
    try:
        yield
    finally:
        done.set()
