"""Rows as typed records: dataclasses whose fields are named after the columns."""

from dataclasses import fields
from typing import Any, TypeVar

from sqlalchemy import Column, Result, Table

_Record = TypeVar("_Record")


def columns_of(kind: type[Any], table: Table) -> list[Column[Any]]:
    return [table.c[field.name] for field in fields(kind)]


def all_as(kind: type[_Record], result: Result[*tuple[Any, ...]]) -> list[_Record]:
    names = tuple(result.keys())  # once: `_asdict` would take most of the time
    if names == getattr(kind, "__match_args__", None):  # in the fields' order, which is quicker
        return [kind(*row) for row in result.all()]
    return [kind(**dict(zip(names, row, strict=True))) for row in result.all()]


def one_as(kind: type[_Record], result: Result[*tuple[Any, ...]]) -> _Record:
    return kind(**result.one()._asdict())


def first_as(kind: type[_Record], result: Result[*tuple[Any, ...]]) -> _Record | None:
    row = result.first()
    return None if row is None else kind(**row._asdict())
