"""Named locks, for work that only one worker of all may do at a time.

A lock belongs to a transaction. So whoever loses it can commit nothing of that transaction, and a
crash frees it, also behind a pooler. It is a row's lock, since any role could take an advisory one.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from sqlalchemy import Connection, text

_POLL_SECONDS = 0.05
_DECLARE = text("INSERT INTO rebandit_locks.names VALUES (:name) ON CONFLICT DO NOTHING")
_TRY_LOCK = text("SELECT true FROM rebandit_locks.names WHERE name = :name FOR UPDATE SKIP LOCKED")
_WAIT_FOR_LOCK = text("SELECT FROM rebandit_locks.names WHERE name = :name FOR UPDATE")


class Busy(Exception):
    """Another transaction holds the lock."""


@contextmanager
def locked_transaction(db: Connection, name: str, wait: bool) -> Iterator[None]:
    """Run the block in a transaction that holds the named lock.

    If another transaction holds the lock, wait for it if `wait` is true, or else raise Busy.
    """
    declared = False
    while True:
        with db.begin():
            if db.scalar(_TRY_LOCK, {"name": name}):
                yield
                return
            if not declared:  # the lock's row may be missing, rather than held
                db.execute(_DECLARE, {"name": name})
                declared = True
                continue
        if not wait:
            raise Busy(name)
        # Outside a transaction, so that those who wait take none of a pooler's few connections.
        time.sleep(_POLL_SECONDS)


def wait_for_lock(db: Connection, name: str) -> None:
    """Take the named lock until the caller's transaction ends, waiting as for any row's lock."""
    db.execute(_DECLARE, {"name": name})
    db.execute(_WAIT_FOR_LOCK, {"name": name})


def is_locked(db: Connection, name: str) -> bool:
    """Return whether another transaction holds the named lock now."""
    try:
        with locked_transaction(db, name, wait=False):
            return False
    except Busy:
        return True
