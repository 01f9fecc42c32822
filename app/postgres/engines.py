"""Connections to PostgreSQL, which keep no state from one transaction to the next.

A pooler in transaction mode may give each transaction another session. So every transaction makes
its own settings, and nothing is prepared or locked beyond its end.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any
from urllib.parse import quote, urlencode

from psycopg2.errors import ReadOnlySqlTransaction
from psycopg2.extensions import STATUS_READY, cursor
from sqlalchemy import URL, Connection, Engine, NullPool, create_engine, make_url
from sqlalchemy.exc import ArgumentError

from app.postgres.deadlines import CONNECT_SECONDS, REQUEST_SECONDS
from app.postgres.errors import StoreError

_CONNECTION_DEFAULTS = {
    "application_name": "rebandit",
    "client_encoding": "utf8",
    "connect_timeout": str(CONNECT_SECONDS),
    "keepalives_idle": "30",
}

# Whatever the server's defaults: times come back in UTC, floats come back exactly, and a commit is
# on disk when it is answered.
_COMMON_SETTINGS = """
SET LOCAL TimeZone = 'UTC';
SET LOCAL DateStyle = ISO;
SET LOCAL extra_float_digits = 3;
SET LOCAL jit = off;
SELECT set_config('synchronous_commit', 'on', true)
WHERE current_setting('synchronous_commit') = 'off';
"""
_REQUEST_LIMITS = f"""
SET LOCAL statement_timeout = '{REQUEST_SECONDS - 1}s';
SET LOCAL lock_timeout = '2s';
SET LOCAL idle_in_transaction_session_timeout = '30s';
"""
# An update computes for minutes in the middle of its transaction, so it has no time limit. The
# server must then notice by itself that a client has gone, and free its locks.
_JOB_SETTINGS = """
SET LOCAL statement_timeout = 0;
SET LOCAL idle_in_transaction_session_timeout = 0;
SET LOCAL work_mem = '32MB';
SET LOCAL tcp_keepalives_idle = 60;
SET LOCAL tcp_keepalives_interval = 10;
SELECT set_config('client_connection_check_interval', '5s', true) WHERE version() ~ 'linux';
"""
_SNAPSHOT = "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ;"


def request_engine(url: str, connections: int) -> Engine:
    """Return a pooled engine, for short transactions that should fail rather than wait."""
    return _engine(
        url,
        _REQUEST_LIMITS + _COMMON_SETTINGS,
        pool_size=connections,
        max_overflow=0,
        pool_timeout=4,
        pool_use_lifo=True,  # keeps a few connections warm
        pool_reset_on_return=None,  # closing a `Connection` has rolled back already
    )


def job_engine(url: str, shared_snapshot: str | None = None) -> Engine:
    """Return an engine for long work, without time limits.

    It has no pool, so that any amount of such work leaves requests their connections. Given a name
    from `pg_export_snapshot`, every transaction sees that snapshot.
    """
    if shared_snapshot is None:
        return _engine(url, _JOB_SETTINGS + _COMMON_SETTINGS, poolclass=NullPool)
    settings = f"SET TRANSACTION SNAPSHOT '{shared_snapshot}';" + _JOB_SETTINGS + _COMMON_SETTINGS
    return _engine(url, _SNAPSHOT + settings, "REPEATABLE READ", poolclass=NullPool)


@contextmanager
def snapshot(engine: Engine) -> Iterator[Connection]:
    """Yield a read-only transaction that sees nothing committed later, and blocks nobody."""
    options = {"isolation_level": "REPEATABLE READ", "postgresql_readonly": True}
    with engine.connect() as db, db.execution_options(**options).begin():
        yield db


def autocommit_engine(url: str) -> Engine:
    """Return an autocommit engine, for VACUUM and the like, which cannot run in a transaction."""
    address = parse_url(url).set(drivername="postgresql+psycopg2")
    return create_engine(address, isolation_level="AUTOCOMMIT", poolclass=NullPool)


def parse_url(url: str) -> URL:
    """Parse a database URL, or raise StoreError if it is not PostgreSQL's."""
    try:
        parsed = make_url(url)
    except (ArgumentError, ValueError):
        parsed = None
    if parsed is None or parsed.get_backend_name() not in ("postgres", "postgresql"):
        raise StoreError("the database URL must look like postgresql://USER:PASSWORD@HOST/NAME")
    return parsed.set(drivername="postgresql")


def libpq_url(url: URL) -> str:
    """Write out the URL, with its password, in the form that libpq reads.

    Spaces become %20, since libpq, unlike SQLAlchemy, does not read "+" as a space.
    """
    query = urlencode(url.query, doseq=True, quote_via=quote)
    address = url.set(query={}).render_as_string(hide_password=False).replace(" ", "%20")
    return f"{address}?{query}" if query else address


def _engine(url: str, settings: str, isolation: str = "READ COMMITTED", **options: Any) -> Engine:
    """Create an engine that runs the SQL in `settings` at the start of every transaction.

    At the default isolation, a statement sees what was committed while the one before it waited for
    a lock.
    """

    class Cursor(_CursorWithSettings):
        transaction_settings = settings

    parsed = parse_url(url)
    return create_engine(
        parsed.set(
            drivername="postgresql+psycopg2", query={**_CONNECTION_DEFAULTS, **parsed.query}
        ),
        isolation_level=isolation,
        connect_args={"cursor_factory": Cursor},
        use_native_hstore=False,  # unused, and looking for it costs each new connection a query
        hide_parameters=True,
        json_serializer=partial(json.dumps, allow_nan=False),
        **options,
    )


class _CursorWithSettings(cursor):
    """A cursor that sends the settings along with each transaction's first statement.

    All statements pass through it, so no transaction can go without its settings.
    """

    transaction_settings: str

    def execute(self, query: Any, parameters: Any = None) -> None:
        """Run the query, preceded by the settings if it opens a transaction."""
        if self.connection.status == STATUS_READY:  # this statement opens a transaction
            query = self.transaction_settings + query  # at no extra round trip
        try:
            super().execute(query, parameters)
        except ReadOnlySqlTransaction:
            # The session would stay read-only after the server has recovered, or was failed over.
            self.connection.close()
            raise
