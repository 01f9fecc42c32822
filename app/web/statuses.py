"""Which HTTP status, and which headers, each failure gets."""

import logging
from http import HTTPStatus

import psycopg2
from sqlalchemy.exc import DBAPIError
from sqlalchemy.exc import TimeoutError as PoolTimeout

from app.postgres.errors import describe
from app.postgres.writability import is_disk_full
from app.service.access.callers import Forbidden, Unauthenticated
from app.service.access.rate_limits import TooManyRequests
from app.trial.errors import Conflict, Invalid, NotFound, Refusal, Unavailable
from app.web.bodies import TooLarge

logger = logging.getLogger(__name__)

_STATUSES: dict[type[Refusal], int] = {
    Unauthenticated: 401,
    Forbidden: 403,
    NotFound: 404,
    Conflict: 409,
    TooLarge: 413,
    Invalid: 422,
    TooManyRequests: 429,
    Unavailable: 503,
}
# The titles that earlier releases gave. Python 3.13 renamed these two.
_TITLES = {413: "Request Entity Too Large", 422: "Unprocessable Entity"}
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "2"}}


def title_of(status: int) -> str:
    """Return the status's standard phrase, the same in every version of Python."""
    return _TITLES.get(status, HTTPStatus(status).phrase)


def status_of(error: Refusal) -> tuple[int, dict[str, str]]:
    """Return the HTTP status and the headers that answer this refusal."""
    status = next(code for kind, code in _STATUSES.items() if isinstance(error, kind))
    if isinstance(error, TooManyRequests):
        return status, {"Retry-After": str(error.retry_seconds)}
    return status, _HEADERS.get(status, {})


def database_refusal(error: Exception) -> Refusal:
    """Log a failure of the database, and return the refusal that tells the client to retry."""
    # What the driver did not raise may be a mistake of ours, so it gets its stack.
    stack = None if isinstance(error, DBAPIError | psycopg2.Error | PoolTimeout) else error
    logger.error("the database failed a request: %s", describe(error), exc_info=stack)
    if is_disk_full(error):
        cause = "the database's disk is full"
    else:
        cause = "the database did not confirm the request"
    return Unavailable("database_unavailable", f"{cause}; send the same request again")
