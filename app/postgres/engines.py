"""Connections to PostgreSQL."""

import json
from functools import partial
from typing import Any
from urllib.parse import quote, urlencode

from psycopg2.extensions import TRANSACTION_STATUS_IDLE
from sqlalchemy import (
    URL,
    Engine,
    NullPool,
    create_engine,
    event,
    make_url,
)
from sqlalchemy.engine import ExceptionContext
from sqlalchemy.exc import ArgumentError

from app.postgres.deadlines import CONNECT_SECONDS, REQUEST_SECONDS
from app.postgres.errors import StoreError

_CONNECTION_DEFAULTS = {
    "application_name": "rebandit",
    "client_encoding": "utf8",
    "connect_timeout": str(CONNECT_SECONDS),
    "keepalives_idle": "30",
}

# Whatever the server's defaults: a statement sees what was committed while the one before waited
# for a lock, floats come back exactly, a commit is on disk when it is answered,
# and the locks of a client whose machine vanished are freed within minutes.
_SESSION = """
SET TIME ZONE 'UTC';
SET default_transaction_isolation = 'read committed';
SET extra_float_digits = 3;
SET DateStyle = ISO;
SET jit = off;
SET tcp_keepalives_idle = 60;
SET tcp_keepalives_interval = 10;
SELECT set_config('synchronous_commit', 'on', false)
WHERE current_setting('synchronous_commit') = 'off';
"""
_REQUEST_LIMITS = f"""
SET lock_timeout = '2s';
SET statement_timeout = '{REQUEST_SECONDS - 1}s';
SET idle_in_transaction_session_timeout = '30s';
"""
# An update computes for minutes in the middle of its transaction.
_LONG_WORK = """
SET statement_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET idle_session_timeout = 0;
SET work_mem = '32MB';
SELECT set_config('client_connection_check_interval', '5s', false) WHERE version() ~ 'linux';
"""
_READ_ONLY = "25006"
# Last in, first out keeps a few connections warm, with their statements prepared.
_POOL = {"max_overflow": 0, "pool_timeout": 4, "pool_use_lifo": True}


def request_engine(url: str) -> Engine:
    """Pooled, for short transactions that should fail rather than wait."""
    return _engine(url, _SESSION + _REQUEST_LIMITS, pool_size=6, **_POOL)


def decision_engine(url: str) -> Engine:
    """As `request_engine`, but the driver neither begins nor ends a transaction.

    The caller sends BEGIN and COMMIT with its statements, which saves two round trips. What it
    leaves open is rolled back. In a pool of their own, decisions never queue behind staff's pages.
    """
    engine = _engine(
        url,
        _SESSION + _REQUEST_LIMITS,
        isolation_level="AUTOCOMMIT",
        skip_autocommit_rollback=True,
        pool_reset_on_return=None,
        pool_size=8,
        **_POOL,
    )

    @event.listens_for(engine, "reset")
    def roll_back(connection: Any, *_: object) -> None:
        if connection.get_transaction_status() != TRANSACTION_STATUS_IDLE:
            connection.cursor().execute("ROLLBACK")

    return engine


def job_engine(url: str) -> Engine:
    """For long work. Unpooled, so that closing a connection frees its advisory locks."""
    return _engine(url, _SESSION + _LONG_WORK, poolclass=NullPool)


def parse_url(url: str) -> URL:
    try:
        parsed = make_url(url)
    except (ArgumentError, ValueError):
        parsed = None
    if parsed is None or parsed.get_backend_name() not in ("postgres", "postgresql"):
        raise StoreError("the database URL must look like postgresql://USER:PASSWORD@HOST/NAME")
    return parsed.set(drivername="postgresql")


def libpq_url(url: URL) -> str:
    """libpq, unlike SQLAlchemy, does not read "+" as a space."""
    query = urlencode(url.query, doseq=True, quote_via=quote)
    address = url.set(query={}).render_as_string(hide_password=False).replace(" ", "%20")
    return address + (query and f"?{query}")


def is_lost(error: BaseException) -> bool:
    """A read-only session stays so after the server has recovered, or was failed over."""
    return getattr(error, "pgcode", None) == _READ_ONLY


def _engine(url: str, session_setup: str, **pool_options: Any) -> Engine:
    parsed = parse_url(url)
    engine = create_engine(
        parsed.set(
            drivername="postgresql+psycopg2", query={**_CONNECTION_DEFAULTS, **parsed.query}
        ),
        hide_parameters=True,
        json_serializer=partial(json.dumps, allow_nan=False),
        **pool_options,
    )

    @event.listens_for(engine, "connect", insert=True)  # before SQLAlchemy reads the defaults
    def set_up_session(connection: Any, _record: object) -> None:
        with connection.cursor() as cursor:
            cursor.execute(session_setup)
        connection.commit()

    @event.listens_for(engine, "handle_error")
    def give_up_lost_sessions(context: ExceptionContext) -> None:
        if is_lost(context.original_exception):
            context.is_disconnect = True

    return engine
