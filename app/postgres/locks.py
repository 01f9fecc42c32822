"""Named locks, for work that only one worker of all may do at a time.

A lock belongs to a transaction. So whoever loses it can commit nothing of that transaction, and a
crash frees it, also behind a pooler.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import Connection, func, select

_POLL_SECONDS = 0.05


class Busy(Exception):
    """Another transaction holds the lock."""


@contextmanager
def locked_transaction(db: Connection, name: str, wait: bool) -> Iterator[None]:
    """A transaction that is the only holder of this name. Unless it may `wait`, it raises Busy."""
    attempt = select(func.pg_try_advisory_xact_lock(func.hashtextextended(f"rebandit {name}", 0)))
    while True:
        with db.begin():
            if db.scalar(attempt):
                yield
                return
        if not wait:
            raise Busy(name)
        # Outside a transaction, so that those who wait take none of a pooler's few connections.
        time.sleep(_POLL_SECONDS)


def is_locked(db: Connection, name: str) -> bool:
    try:
        with locked_transaction(db, name, wait=False):
            return False
    except Busy:
        return True
