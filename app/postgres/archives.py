"""A backup as it is read, whatever its format."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from datetime import datetime
from typing import NamedTuple, Protocol


class Readable(Protocol):
    def read(self, size: int, /) -> bytes: ...


class TableRows(NamedTuple):
    columns: list[str]
    rows: Readable  # in COPY's text format


class Archive(NamedTuple):
    revision: str
    tables: Mapping[str, Callable[[], AbstractContextManager[TableRows]]]
    taken_at: datetime | None = None  # releases up to 0.2.0 did not record it
