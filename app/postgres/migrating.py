"""Bring a database's schema up to date, or check that it is."""

from functools import cache
from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection, Engine, func, select, text

from app.postgres.errors import StoreError

_MIGRATIONS = Path(__file__).parents[2] / "migrations"  # beside `app`, in a wheel too
_OLDEST_POSTGRESQL = 15
_SCHEMA_LOCK = 0x7265_4261_6E64  # any number, the same in every release


def upgrade(engine: Engine) -> str:
    """Migrate to the latest revision in one transaction, and return that revision.

    A lock is held meanwhile, so that instances can start together.
    """
    with engine.begin() as connection:
        return upgrade_in(connection, "head")


def upgrade_in(connection: Connection, revision: str) -> str:
    """Migrate up to `revision` in the caller's transaction, and return the revision reached."""
    _check_server(connection)
    if (current := known_revision(connection)) == head():
        return str(current)
    if current:  # by now there may be other roles, and any of them could hold an advisory lock
        connection.execute(text("LOCK alembic_version IN EXCLUSIVE MODE"))
    else:
        connection.execute(select(func.pg_advisory_xact_lock(_SCHEMA_LOCK)))
    known_revision(connection)  # a newer release may have migrated while we waited for the lock
    if revision != "head":
        _check_known(revision, "backup")
    command.upgrade(alembic_config(connection), revision)
    return str(known_revision(connection))


def require_current(engine: Engine) -> None:
    """Set up an empty database, or raise StoreError if its schema is out of date.

    The migration of a trial's data is left to an explicit step.
    """
    with engine.connect() as connection:
        revision = known_revision(connection)
    if revision is None:
        upgrade(engine)
    elif revision != head():
        raise StoreError("the database's schema is out of date: run `rebandit db upgrade`")


def head() -> str | None:
    """Return the latest revision among this release's migrations."""
    return _scripts().get_current_head()


def alembic_config(connection: Connection | None = None) -> Config:
    """Return Alembic's configuration for running our migrations on this connection."""
    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(_MIGRATIONS).replace("%", "%%"))
    return config


@cache
def _scripts() -> ScriptDirectory:
    """Return Alembic's index of the migration scripts."""
    return ScriptDirectory.from_config(alembic_config())


def known_revision(connection: Connection) -> str | None:
    """Return the database's revision, or None if it has no schema yet.

    A revision that this release does not know raises StoreError.
    """
    revision = MigrationContext.configure(connection).get_current_revision()
    if revision:
        _check_known(revision, "database")
    return revision


def _check_known(revision: str, whose: str) -> None:
    """Raise StoreError if no migration has this revision. `whose` is "database" or "backup"."""
    if revision not in {script.revision for script in _scripts().walk_revisions()}:
        raise StoreError(
            f"the {whose}'s schema ({revision}) is newer than this release of rebandit, "
            "or belongs to another program"
        )


def _check_server(connection: Connection) -> None:
    """Raise StoreError if the server is too old, or the database's encoding is not UTF8."""
    major = int((connection.dialect.server_version_info or (0,))[0])
    if major < _OLDEST_POSTGRESQL:
        raise StoreError(f"PostgreSQL {_OLDEST_POSTGRESQL} or later is needed; this is {major}")
    encoding = connection.scalar(text("SHOW server_encoding"))
    if encoding != "UTF8":
        raise StoreError(f"the database must be created with encoding UTF8; this is {encoding}")
