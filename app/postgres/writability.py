"""Whether the database can take a write now."""

import time
from math import inf

from psycopg2.errors import DiskFull
from sqlalchemy import Engine, text
from sqlalchemy.exc import DBAPIError

_REMEMBERED_SECONDS = 10
# A row's lock is a write to the log, which the commit flushes. A full disk still takes that, and
# writes within files, so the second statement makes the server write a new, temporary file.
_PROBE = text("""
SET LOCAL work_mem = '64kB';
SET LOCAL temp_tablespaces = '';
SELECT FROM installation FOR UPDATE SKIP LOCKED;
SELECT count(*) FROM string_to_table(repeat(repeat('x', 999) || ',', 256), ',')
""")


class WriteFailures:
    """Remembers that a request found no room, since the probe may fit where its rows did not."""

    def __init__(self) -> None:
        self._full_at = -inf

    def note(self, error: BaseException) -> None:
        """Remember the time of this error, if it says that the disk is full."""
        if is_disk_full(error):
            self._full_at = time.monotonic()

    def check(self) -> None:
        """Raise DiskFull if a request found the disk full in the last few seconds."""
        if time.monotonic() - self._full_at < _REMEMBERED_SECONDS:
            raise DiskFull("a request has just found no room")


def probe(engine: Engine) -> None:
    """Try a write that leaves nothing behind, and raise the database's error if it fails."""
    with engine.begin() as db:
        db.execute(_PROBE)


def is_disk_full(error: BaseException) -> bool:
    """Return whether this is PostgreSQL's error for a full disk, bare or wrapped by SQLAlchemy."""
    return isinstance(error.orig if isinstance(error, DBAPIError) else error, DiskFull)
