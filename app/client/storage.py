"""Where a client keeps what it must not lose. One storage can serve many participants."""

import sqlite3
from collections.abc import Callable
from os import PathLike
from threading import Lock
from typing import Protocol


class Storage(Protocol):
    def update(self, key: str, change: Callable[[str | None], str]) -> None:
        """Replace the key's text durably, all or nothing, with no other update in between."""


class SqliteStorage:
    """Safe across threads and processes."""

    def __init__(self, file: str | PathLike[str]) -> None:
        self._db = sqlite3.connect(file, timeout=30, isolation_level=None, check_same_thread=False)
        self._db.execute("CREATE TABLE IF NOT EXISTS rebandit (key TEXT PRIMARY KEY, value TEXT)")
        self._lock = Lock()

    def update(self, key: str, change: Callable[[str | None], str]) -> None:
        with self._lock, self._db as db:
            db.execute("BEGIN IMMEDIATE")
            found = db.execute("SELECT value FROM rebandit WHERE key = ?", [key]).fetchone()
            old = found[0] if found else None
            if (new := change(old)) != old:
                db.execute("REPLACE INTO rebandit VALUES (?, ?)", [key, new])

    def close(self) -> None:
        self._db.close()


class MemoryStorage:
    """For tests and simulations: it is lost with its process."""

    def __init__(self) -> None:
        self._values: dict[str, str] = {}
        self._lock = Lock()

    def update(self, key: str, change: Callable[[str | None], str]) -> None:
        with self._lock:
            self._values[key] = change(self._values.get(key))
