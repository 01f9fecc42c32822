"""The database's failures, in words that are safe to show and to log."""

from sqlalchemy.exc import DBAPIError


class StoreError(Exception):
    """The database cannot be used as it is set up. The message says why."""


def describe(error: BaseException) -> str:
    """One line. PostgreSQL's further lines can quote a row, and so a report."""
    cause = error.orig if isinstance(error, DBAPIError) and error.orig else error
    first_line = str(cause).strip().partition("\n")[0]
    return f"{type(cause).__name__}: {first_line[:300]}"
