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
_ATTEMPT = text("SELECT true FROM rebandit_locks.names WHERE name = :name FOR UPDATE SKIP LOCKED")


_WAIT = text("SELECT FROM rebandit_locks.names WHERE name = :name FOR UPDATE")


class Busy(Exception):
    """Another transaction holds the lock."""


@contextmanager
def locked_transaction(db: Connection, name: str, wait: bool) -> Iterator[None]:
    """A transaction that is the only holder of this name. Unless it may `wait`, it raises Busy."""
    declared = False
    while True:
        with db.begin():
            if db.scalar(_ATTEMPT, {"name": name}):
                yield
                return
            if not declared:  # it may be new, and not held
                db.execute(_DECLARE, {"name": name})
                declared = True
                continue
        if not wait:
            raise Busy(name)
        # Outside a transaction, so that those who wait take none of a pooler's few connections.
        time.sleep(_POLL_SECONDS)


def queue_for(db: Connection, name: str) -> None:
    """Hold it until the caller's transaction ends. It waits as that does for any row."""
    db.execute(_DECLARE, {"name": name})
    db.execute(_WAIT, {"name": name})


def is_locked(db: Connection, name: str) -> bool:
    try:
        with locked_transaction(db, name, wait=False):
            return False
    except Busy:
        return True
