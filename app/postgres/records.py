"""Rows as typed records: dataclasses whose fields are named after the columns."""

from dataclasses import fields
from typing import Any, TypeVar

from sqlalchemy import Column, Result, Table

_Record = TypeVar("_Record")


def columns_of(kind: type[Any], table: Table) -> list[Column[Any]]:
    """Return the table's columns that the dataclass `kind` has fields for, in their order."""
    return [table.c[field.name] for field in fields(kind)]


def all_as(kind: type[_Record], result: Result[*tuple[Any, ...]]) -> list[_Record]:
    """Return every row of the result as a record of type `kind`."""
    names = tuple(result.keys())  # read once; `_asdict` on each row would take most of the time
    if names == getattr(kind, "__match_args__", None):  # in the fields' order, which is quicker
        return [kind(*row) for row in result.all()]
    return [kind(**dict(zip(names, row, strict=True))) for row in result.all()]


def one_as(kind: type[_Record], result: Result[*tuple[Any, ...]]) -> _Record:
    """Return the result's only row as a record of type `kind`. Raise unless there is just one."""
    return kind(**result.one()._asdict())


def first_as(kind: type[_Record], result: Result[*tuple[Any, ...]]) -> _Record | None:
    """Return the result's first row as a record of type `kind`, or None if it has none."""
    row = result.first()
    return None if row is None else kind(**row._asdict())
