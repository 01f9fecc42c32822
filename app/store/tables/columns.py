"""The column types, columns and constraints that tables share."""

from typing import Any

from sqlalchemy import (
    ARRAY,
    BigInteger,
    CheckConstraint,
    Column,
    DateTime,
    Double,
    ForeignKey,
    ForeignKeyConstraint,
    Identity,
    Integer,
    LargeBinary,
    MetaData,
    PrimaryKeyConstraint,
    Text,
    func,
)
from sqlalchemy.dialects.postgresql import JSONB

metadata = MetaData(
    naming_convention={
        "pk": "%(table_name)s_pkey",
        "fk": "%(table_name)s_%(column_0_N_name)s_fkey",
        "uq": "%(table_name)s_%(column_0_N_name)s_key",
        "ck": "%(table_name)s_%(constraint_name)s_check",
        "ix": "%(table_name)s_%(column_0_N_name)s_idx",
    }
)

# Byte order, so that sorting, and with it the order of sums, is the same on every server.
ID = Text(collation="C")
TIME = DateTime(timezone=True)
VECTOR = ARRAY(Double, dimensions=1)
MATRIX = ARRAY(Double, dimensions=2)
JSON = JSONB(none_as_null=True)

STUDY_TIME = "On the study's clock."


def required(name: str, kind: Any, comment: str | None = None, **options: Any) -> Column[Any]:
    return Column(name, kind, nullable=False, comment=comment, **options)


def optional(name: str, kind: Any, comment: str | None = None) -> Column[Any]:
    return Column(name, kind, comment=comment)


def serial() -> Column[int]:
    return Column("id", BigInteger, Identity(always=True), primary_key=True)


def stamp(name: str) -> Column[Any]:
    """Real time, also in a simulated study."""
    return required(name, TIME, server_default=func.now())


def log_position() -> Column[Any]:
    """It says which changes were in force for the row: the log's entries up to that number."""
    return required("log_position", Integer, "The length of the study's staff log at the time.")


def seal() -> Column[Any]:
    return required("seal", LargeBinary, "A keyed hash of what cannot be recomputed.")


def study(**options: Any) -> Column[Any]:
    return Column("study_id", ID, ForeignKey("studies.id"), **{"nullable": False, **options})


def participant() -> list[Column[Any]]:
    return [required("study_id", ID), required("participant_id", ID)]


def point() -> list[Column[Any]]:
    return [*participant(), required("index", Integer, "The decision point t, from 1.")]


def point_key() -> PrimaryKeyConstraint:
    return PrimaryKeyConstraint("study_id", "participant_id", "index")


def revision_key() -> PrimaryKeyConstraint:
    return PrimaryKeyConstraint("study_id", "participant_id", "index", "revision")


def of_participant() -> ForeignKeyConstraint:
    return ForeignKeyConstraint(
        ["study_id", "participant_id"], ["participants.study_id", "participants.id"]
    )


def of_point(table: str) -> ForeignKeyConstraint:
    names = ["study_id", "participant_id", "index"]
    return ForeignKeyConstraint(names, [f"{table}.{name}" for name in names])


def one_of(column: str, *values: str) -> CheckConstraint:
    return CheckConstraint(f"{column} IN {values!r}", name=column)
