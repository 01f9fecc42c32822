"""The database's failures, in words that are safe to show and to log."""

import psycopg2
from sqlalchemy.exc import DBAPIError, SQLAlchemyError


class StoreError(Exception):
    """The database cannot be used as it is set up. The message says why."""


# All of SQLAlchemy's, since a lost connection is not always a DBAPIError. If the pool finds two
# connections in a row dead, for example, it raises a plain InvalidRequestError.
DATABASE_FAILURES = (SQLAlchemyError, psycopg2.Error, StoreError)


def describe(error: BaseException) -> str:
    """Return the error's type and the first line of its message, which are safe to log.

    PostgreSQL's further lines can quote a row, and so a participant's report.
    """
    cause = error.orig if isinstance(error, DBAPIError) and error.orig else error
    first_line = str(cause).strip().partition("\n")[0]
    return f"{type(cause).__name__}: {first_line[:300]}"
