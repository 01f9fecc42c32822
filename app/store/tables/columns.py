"""The column types, columns and constraints that tables share."""

from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import JSONB
from sqlalchemy.schema import SchemaItem

metadata = sa.MetaData(
    naming_convention={
        "pk": "%(table_name)s_pkey",
        "fk": "%(table_name)s_%(column_0_N_name)s_fkey",
        "uq": "%(table_name)s_%(column_0_N_name)s_key",
        "ck": "%(table_name)s_%(constraint_name)s_check",
        "ix": "%(table_name)s_%(column_0_N_name)s_idx",
    }
)

# Byte order, so that sorting, and with it the order of sums, is the same on every server.
ID = sa.Text(collation="C")
TIME = sa.DateTime(timezone=True)
VECTOR = sa.ARRAY(sa.Double, dimensions=1)
MATRIX = sa.ARRAY(sa.Double, dimensions=2)
TEXTS = sa.ARRAY(sa.Text, dimensions=1)
JSON = JSONB(none_as_null=True)

STUDY_TIME = "On the study's clock."


def table(name: str, comment: str, *parts: SchemaItem) -> sa.Table:
    return sa.Table(name, metadata, *parts, comment=comment)


def required(name: str, kind: Any, comment: str | None = None, **options: Any) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False, comment=comment, **options)


def optional(name: str, kind: Any, comment: str | None = None) -> sa.Column[Any]:
    return sa.Column(name, kind, comment=comment)


def serial() -> sa.Column[int]:
    return sa.Column("id", sa.BigInteger, sa.Identity(always=True), primary_key=True)


def stamp(name: str) -> sa.Column[Any]:
    """Real time, also in a simulated study."""
    return required(name, TIME, server_default=sa.func.now())


def log_position() -> sa.Column[Any]:
    """It says which changes were in force for the row: the log's entries up to that number."""
    return required("log_position", sa.Integer, "The length of the study's staff log at the time.")


def seal() -> sa.Column[Any]:
    return required("seal", sa.LargeBinary, "A keyed hash of what cannot be recomputed.")


def study(**options: Any) -> sa.Column[Any]:
    return sa.Column("study_id", ID, sa.ForeignKey("studies.id"), **{"nullable": False, **options})


def participant() -> list[sa.Column[Any]]:
    return [required("study_id", ID), required("participant_id", ID)]


def point() -> list[sa.Column[Any]]:
    return [*participant(), required("index", sa.Integer, "The decision point t, from 1.")]


def participant_key(*more: str) -> sa.PrimaryKeyConstraint:
    return sa.PrimaryKeyConstraint("study_id", "participant_id", *more)


def index_where(name: str, condition: str, *columns: str, **options: Any) -> sa.Index:
    return sa.Index(name, *columns, postgresql_where=sa.text(condition), **options)


def of_participant() -> sa.ForeignKeyConstraint:
    return sa.ForeignKeyConstraint(
        ["study_id", "participant_id"], ["participants.study_id", "participants.id"]
    )


def of_point(table: str) -> sa.ForeignKeyConstraint:
    names = ["study_id", "participant_id", "index"]
    return sa.ForeignKeyConstraint(names, [f"{table}.{name}" for name in names])


def one_of(column: str, *values: str) -> sa.CheckConstraint:
    return sa.CheckConstraint(f"{column} IN {values!r}", name=column)
