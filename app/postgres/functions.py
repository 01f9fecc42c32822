"""Call a function that the migrations define."""

from typing import Any

import psycopg2
from sqlalchemy import Connection


def call(db: Connection, function: str, *arguments: object) -> tuple[Any, ...] | None:
    """Its one row, if any.

    It uses the driver's cursor, since SQLAlchemy's results would take longer than these calls do.
    """
    if not db.in_transaction():
        db.begin()  # as `db.execute` would, so that closing `db` ends it
    cursor, placeholders = db.connection.cursor(), ", ".join(["%s"] * len(arguments))
    try:
        cursor.execute(f"SELECT * FROM {function}({placeholders})", arguments)
    except psycopg2.Error:
        if cursor.connection.closed:
            db.invalidate()
        raise
    row: tuple[Any, ...] | None = cursor.fetchone()
    return row
