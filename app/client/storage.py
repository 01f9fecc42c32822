"""Where a client keeps what it must not lose. One storage can serve many participants."""

import os
import sqlite3
from collections.abc import Callable
from os import PathLike
from threading import Lock
from typing import Protocol


class Storage(Protocol):
    def update(self, key: str, change: Callable[[str | None], str]) -> None:
        """Replace the key's text durably, all or nothing, with no other update in between.

        A key whose text is empty may be forgotten.
        """


class SqliteStorage:
    """Safe across threads and processes, also after a fork."""

    def __init__(self, file: str | PathLike[str]) -> None:
        self._file = file
        # By process. SQLite forbids a child to use its parent's connection, or even to close it.
        self._connections: dict[int, tuple[Lock, sqlite3.Connection]] = {}
        self._db.execute("CREATE TABLE IF NOT EXISTS rebandit (key TEXT PRIMARY KEY, value TEXT)")

    def update(self, key: str, change: Callable[[str | None], str]) -> None:
        lock, db = self._connection()
        with lock, db:
            db.execute("BEGIN IMMEDIATE")
            found = db.execute("SELECT value FROM rebandit WHERE key = ?", [key]).fetchone()
            old = found[0] if found else None
            if not (new := change(old)):
                db.execute("DELETE FROM rebandit WHERE key = ?", [key])
            elif new != old:
                db.execute("REPLACE INTO rebandit VALUES (?, ?)", [key, new])

    def close(self) -> None:
        self._db.close()

    @property
    def _db(self) -> sqlite3.Connection:
        return self._connection()[1]

    def _connection(self) -> tuple[Lock, sqlite3.Connection]:
        if (process := os.getpid()) not in self._connections:
            db = sqlite3.connect(
                self._file, timeout=30, isolation_level=None, check_same_thread=False
            )
            self._connections.setdefault(process, (Lock(), db))
        return self._connections[process]


class MemoryStorage:
    """For tests and simulations: it is lost with its process."""

    def __init__(self) -> None:
        self._values: dict[str, str] = {}
        self._lock = Lock()

    def update(self, key: str, change: Callable[[str | None], str]) -> None:
        with self._lock:
            self._values[key] = change(self._values.get(key))
