"""Where a client keeps what it must not lose. One storage can serve many participants."""

import os
import sqlite3
from collections.abc import Callable
from os import PathLike
from threading import Lock
from typing import Protocol


class Storage(Protocol):
    """A durable store of text by key. Implement it to keep a client's data in your database."""

    def update(self, key: str, change: Callable[[str | None], str]) -> None:
        """Replace the key's text durably, all or nothing, with no other update in between.

        A key whose text is empty may be forgotten.
        """


class SqliteStorage:
    """A storage in an SQLite file. It is safe across threads and processes, also after a fork."""

    def __init__(self, file: str | PathLike[str]) -> None:
        self._file = file
        # By process id: SQLite forbids a child to use its parent's connection, or even to close it.
        self._connections: dict[int, tuple[Lock, sqlite3.Connection]] = {}
        self._db.execute("CREATE TABLE IF NOT EXISTS rebandit (key TEXT PRIMARY KEY, value TEXT)")

    def update(self, key: str, change: Callable[[str | None], str]) -> None:
        """Replace the key's text by `change(text)` in one transaction. Empty text is deleted."""
        lock, db = self._connection()
        with lock, db:
            db.execute("BEGIN IMMEDIATE")
            row = db.execute("SELECT value FROM rebandit WHERE key = ?", [key]).fetchone()
            old = row[0] if row else None
            new = change(old)
            if not new:
                db.execute("DELETE FROM rebandit WHERE key = ?", [key])
            elif new != old:
                db.execute("REPLACE INTO rebandit VALUES (?, ?)", [key, new])

    def close(self) -> None:
        """Close this process's connection to the file."""
        self._db.close()

    @property
    def _db(self) -> sqlite3.Connection:
        """This process's connection to the file."""
        return self._connection()[1]

    def _connection(self) -> tuple[Lock, sqlite3.Connection]:
        """Return this process's connection and its lock, opening the file on first use."""
        if (process := os.getpid()) not in self._connections:
            db = sqlite3.connect(
                self._file, timeout=30, isolation_level=None, check_same_thread=False
            )
            self._connections.setdefault(process, (Lock(), db))
        return self._connections[process]


class MemoryStorage:
    """A storage for tests and simulations, which is lost when its process ends."""

    def __init__(self) -> None:
        self._values: dict[str, str] = {}
        self._lock = Lock()

    def update(self, key: str, change: Callable[[str | None], str]) -> None:
        """Replace the key's text by `change(text)`, with no other update in between."""
        with self._lock:
            self._values[key] = change(self._values.get(key))
