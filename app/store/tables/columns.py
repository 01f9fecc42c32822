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
    """Declare a table in our metadata, with its comment in the database."""
    return sa.Table(name, metadata, *parts, comment=comment)


def required(name: str, kind: Any, comment: str | None = None, **options: Any) -> sa.Column[Any]:
    """Return a NOT NULL column of the SQL type `kind`."""
    return sa.Column(name, kind, nullable=False, comment=comment, **options)


def optional(name: str, kind: Any, comment: str | None = None) -> sa.Column[Any]:
    """Return a nullable column of the SQL type `kind`."""
    return sa.Column(name, kind, comment=comment)


def serial_id() -> sa.Column[int]:
    """Return the primary key `id`, which the database numbers."""
    return sa.Column("id", sa.BigInteger, sa.Identity(always=True), primary_key=True)


def timestamp_now(name: str) -> sa.Column[Any]:
    """Return a time column whose default is the real time, also in a simulated study."""
    return required(name, TIME, server_default=sa.func.now())


def log_position() -> sa.Column[Any]:
    """Return the column that says which of the log's changes were in force for the row.

    Those are the entries up to that number.
    """
    return required("log_position", sa.Integer, "The length of the study's staff log at the time.")


def seal() -> sa.Column[Any]:
    """Return the column that holds the row's seal, by which tampering shows."""
    return required("seal", sa.LargeBinary, "A keyed hash of what cannot be recomputed.")


def study_column(**options: Any) -> sa.Column[Any]:
    """Return the column `study_id`, which refers to `studies` and is required by default."""
    return sa.Column("study_id", ID, sa.ForeignKey("studies.id"), **{"nullable": False, **options})


def learner_column(**options: Any) -> sa.Column[Any]:
    """Return the column that says which of a study's models a row belongs to."""
    comment = "The component whose model it is of. Empty for the protocol's learning_component."
    return required("learner", ID, comment, server_default="", **options)


def participant_columns() -> list[sa.Column[Any]]:
    """Return the two columns that identify a participant."""
    return [required("study_id", ID), required("participant_id", ID)]


def point_columns() -> list[sa.Column[Any]]:
    """Return the three columns that identify a participant's decision point."""
    return [*participant_columns(), required("index", sa.Integer, "The decision point t, from 1.")]


def participant_primary_key(*more: str) -> sa.PrimaryKeyConstraint:
    """Return a primary key on the study, the participant and these further columns."""
    return sa.PrimaryKeyConstraint("study_id", "participant_id", *more)


def partial_index(name: str, condition: str, *columns: str, **options: Any) -> sa.Index:
    """Return an index on these columns of only the rows that meet the SQL condition."""
    return sa.Index(name, *columns, postgresql_where=sa.text(condition), **options)


def participant_foreign_key() -> sa.ForeignKeyConstraint:
    """Return the foreign key from a row to its participant."""
    return sa.ForeignKeyConstraint(
        ["study_id", "participant_id"], ["participants.study_id", "participants.id"]
    )


def point_foreign_key(table: str) -> sa.ForeignKeyConstraint:
    """Return the foreign key from a row to the same decision point's row in `table`."""
    names = ["study_id", "participant_id", "index"]
    return sa.ForeignKeyConstraint(names, [f"{table}.{name}" for name in names])


def one_of(column: str, *values: str) -> sa.CheckConstraint:
    """Return a constraint that the column holds one of these values."""
    return sa.CheckConstraint(f"{column} IN {values!r}", name=column)
