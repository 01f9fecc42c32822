"""How a command finds its database."""

import getpass
import os
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from typing import Annotated

import psycopg2
import typer
from pydantic import ValidationError
from sqlalchemy.exc import SQLAlchemyError

from app.cli.shared.terminal import CommandError, require_unix
from app.postgres import migrating
from app.postgres.embedded import EmbeddedPostgres
from app.postgres.errors import describe
from app.service.access.callers import Caller
from app.service.runtime import Runtime, Study
from app.settings import ENV_PREFIX, Settings
from app.store.audit.staff_actions import Actor
from app.trial.errors import invalid_fields
from app.trial.fields import Identifier, parse_value

DataDir = Annotated[
    Path | None,
    typer.Option(
        help="The embedded PostgreSQL's folder. Default: REBANDIT_DATA_DIR, or else `rebandit` "
        "in your user data folder.",
        file_okay=False,
    ),
]


def read_settings(data_dir: Path | None) -> Settings:
    """Read the settings from the environment and `--data-dir`. Refuse any that conflict."""
    require_unix()
    try:
        settings = Settings(data_dir=data_dir) if data_dir else Settings()
    except ValidationError as error:
        by_variable = [
            {**problem, "loc": [f"{ENV_PREFIX}{problem['loc'][0]}".upper()]}
            for problem in error.errors()
        ]
        raise invalid_fields(by_variable) from None
    if data_dir and settings.database_url:
        raise CommandError("--data-dir and REBANDIT_DATABASE_URL name two databases: drop one")
    if settings.backup_database_url and not settings.database_url:  # it would back up another one
        raise CommandError(
            "REBANDIT_BACKUP_DATABASE_URL is only for use with REBANDIT_DATABASE_URL"
        )
    return settings


@contextmanager
def database(settings: Settings) -> Iterator[str]:
    """Yield the URL of the configured server, or of the embedded one, kept running meanwhile.

    A database error within the block becomes a one-line `CommandError`.
    """
    configured_url = settings.database_url
    try:
        with (
            nullcontext(configured_url.get_secret_value())
            if configured_url
            else EmbeddedPostgres(settings.data_dir).in_use()
        ) as url:
            yield url
    except (SQLAlchemyError, psycopg2.Error) as error:
        raise CommandError(f"the database failed: {describe(error)}") from None


@contextmanager
def open_runtime(data_dir: Path | None, create: bool = False) -> Iterator[Runtime]:
    """Yield a runtime on a database whose schema is current.

    A missing embedded database is refused, unless `create` is set.
    """
    settings = read_settings(data_dir)
    if not create:
        require_existing(settings)
    with database(settings) as url, closing(Runtime(url)) as runtime:
        migrating.require_current(runtime.jobs)
        yield runtime


@contextmanager
def open_study(data_dir: Path | None, study_id: str) -> Iterator[tuple[Runtime, Study]]:
    """Yield a runtime and the study that a command names."""
    study_id = parse_value(Identifier, study_id, "STUDY")
    with open_runtime(data_dir) as runtime:
        yield runtime, runtime.study(study_id)


def operator() -> Actor:
    """Return who is running the command, as the log of staff actions names them."""
    try:
        user = getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        user = str(os.getuid())
    return Actor(f"command line: {user}")


def operator_as_admin(runtime: Runtime) -> Caller:
    """Return who is running the command as a caller. Whoever has the database may do everything."""
    return Caller(operator(), "admin", None, None, runtime.limits.keys)


def require_existing(settings: Settings) -> None:
    """Refuse if the settings point to an embedded database that does not exist."""
    if not settings.database_url and not EmbeddedPostgres(settings.data_dir).exists():
        raise CommandError(
            f"there is no database in {settings.data_dir}: check --data-dir, REBANDIT_DATA_DIR "
            "or REBANDIT_DATABASE_URL, or start one with `rebandit serve`"
        )
