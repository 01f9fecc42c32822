"""Call a function that the migrations define."""

from typing import Any

import psycopg2
from sqlalchemy import Connection


def call(db: Connection, function: str, *arguments: object) -> tuple[Any, ...] | None:
    """Call a database function, and return its one row, or None if it returns none.

    This uses the driver's cursor, since SQLAlchemy's results would take longer than the call does.
    """
    if not db.in_transaction():
        db.begin()  # as `db.execute` would, so that closing `db` ends it
    cursor = db.connection.cursor()
    placeholders = ", ".join(["%s"] * len(arguments))
    try:
        cursor.execute(f"SELECT * FROM {function}({placeholders})", arguments)
    except psycopg2.Error:
        if cursor.connection.closed:
            db.invalidate()
        raise
    row: tuple[Any, ...] | None = cursor.fetchone()
    return row
