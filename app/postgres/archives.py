"""The types in which a backup is read, whatever its file format."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from datetime import datetime
from typing import NamedTuple, Protocol


class Readable(Protocol):
    """A stream of bytes, such as an open file."""

    def read(self, size: int, /) -> bytes: ...


class TableRows(NamedTuple):
    """One table of a backup: its column names, and a stream of its rows."""

    columns: list[str]
    rows: Readable  # in COPY's text format


class Archive(NamedTuple):
    """An opened backup: its schema's revision, and a function that opens each of its tables."""

    revision: str
    tables: Mapping[str, Callable[[], AbstractContextManager[TableRows]]]
    taken_at: datetime | None = None  # releases up to 0.2.0 did not record it
