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
# As released. Python 3.13 renamed them.
_TITLES = {413: "Request Entity Too Large", 422: "Unprocessable Entity"}
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "2"}}


def title_of(status: int) -> str:
    return _TITLES.get(status, HTTPStatus(status).phrase)


def status_of(error: Refusal) -> tuple[int, dict[str, str]]:
    status = next(code for kind, code in _STATUSES.items() if isinstance(error, kind))
    if isinstance(error, TooManyRequests):
        return status, {"Retry-After": str(error.retry_seconds)}
    return status, _HEADERS.get(status, {})


def database_refusal(error: Exception) -> Refusal:
    # What the driver did not raise may be a mistake of ours, so it gets its stack.
    stack = None if isinstance(error, DBAPIError | psycopg2.Error | PoolTimeout) else error
    logger.error("the database failed a request: %s", describe(error), exc_info=stack)
    cause = "'s disk is full" if is_disk_full(error) else " did not confirm the request"
    return Unavailable("database_unavailable", f"the database{cause}; send the same request again")
