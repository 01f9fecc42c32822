"""A backup as a restore reads it, whatever its format."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol


class Readable(Protocol):
    def read(self, size: int, /) -> bytes: ...


class TableRows(NamedTuple):
    columns: list[str]
    rows: Readable  # in COPY's text format


class Archive(NamedTuple):
    revision: str
    tables: dict[str, Callable[[], AbstractContextManager[TableRows]]]
