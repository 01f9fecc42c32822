"""Statements that PostgreSQL plans once per connection, and that can share a round trip.

For a decision's few queries, planning, round trips and SQLAlchemy's result objects cost more than
the work itself.
"""

import re
from collections.abc import Mapping
from typing import Any

import psycopg2
from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError

from app.postgres.engines import is_lost


class Prepared:
    def __init__(self, name: str, sql: str) -> None:
        """`sql` names its parameters as :name."""
        self.name = name
        self.parameters = list(dict.fromkeys(re.findall(r"(?<!:):(\w+)", sql)))
        numbered = re.sub(r"(?<!:):(\w+)", lambda m: f"${self.parameters.index(m[1]) + 1}", sql)
        self.definition = f"PREPARE {name} AS {numbered}"
        self.call = f"EXECUTE {name}({', '.join(['%s'] * len(self.parameters))})"


Step = str | tuple[Prepared, Mapping[str, Any]]


def run(db: Connection, *steps: Step) -> dict[str, Any] | None:
    """In one round trip, each with a snapshot of its own. Returns the last one's row, if any.

    SQLAlchemy does not see them, so `db` is in a transaction already, or from `decision_engine`.
    """
    known: set[str] = db.info.setdefault("prepared", set())
    texts: list[str] = []
    values: list[object] = []
    cursor = db.connection.cursor()
    try:
        for step in steps:
            if isinstance(step, str):
                texts.append(step)
                continue
            statement, given = step
            if statement.name not in known:
                # In its turn, since an earlier step may end a failed transaction.
                if texts:
                    cursor.execute(";".join(texts), values)
                cursor.execute(statement.definition)  # a rollback does not undo it
                known.add(statement.name)
                texts, values = [], []
            texts.append(statement.call)
            values += [_as_sent(given[name]) for name in statement.parameters]
        cursor.execute(";".join(texts), values)
        row = cursor.fetchone() if (columns := cursor.description) else None
    except psycopg2.Error as error:
        if cursor.connection.closed or is_lost(error):
            db.invalidate()
        raise DBAPIError.instance(None, None, error, psycopg2.Error) from None
    return None if row is None else {c[0]: value for c, value in zip(columns, row, strict=True)}


def _as_sent(value: object) -> object:
    # psycopg2 yields to other threads whenever it quotes bytes, which costs more than the quoting.
    return f"\\x{value.hex()}" if isinstance(value, bytes) else value
