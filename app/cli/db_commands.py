"""The `db` commands."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from app.cli.database import (
    DataDir,
    database,
    open_runtime,
    operator,
    read_settings,
    require_existing,
)
from app.cli.options import Reason
from app.cli.terminal import CommandError, command_group
from app.postgres import backup as dumps
from app.postgres import migrating
from app.postgres.embedded import EmbeddedPostgres
from app.postgres.engines import job_engine, libpq_url, parse_url
from app.service import backups
from app.store.audit import roles, staff_actions
from app.trial.fields import Label, parse_value

commands = command_group("Look after the database.")


@commands.command()
def upgrade(data_dir: DataDir = None) -> None:
    """Bring the schema up to date. `serve` does this too."""
    with database(read_settings(data_dir)) as url:
        print(f"The schema is at revision {migrating.upgrade(job_engine(url))}.")


@commands.command("url")
def show_url(data_dir: DataDir = None) -> None:
    """Print a URL that psql takes. It holds the password, if there is one."""
    settings = read_settings(data_dir)
    if settings.database_url:
        print(libpq_url(parse_url(settings.database_url.get_secret_value())))
        return
    require_existing(settings)
    embedded = EmbeddedPostgres(settings.data_dir)
    print(embedded.url())
    if not embedded.is_running():
        print("note: this database answers only while `rebandit serve` runs", file=sys.stderr)


@commands.command()
def backup(
    file: Annotated[Path | None, typer.Argument(help="The new file to write.")] = None,
    out: Annotated[Path | None, typer.Option(help="The same, as an option.")] = None,
    data_dir: DataDir = None,
) -> None:
    """Save every study in one file, also while the service runs. It holds the studies' seeds."""
    path = file or out
    if path is None or (file and out):
        raise CommandError("name one file to write, such as trial.dump")
    settings = read_settings(data_dir)
    require_existing(settings)
    with database(settings) as url:  # whatever its schema: this comes before an upgrade
        backups.back_up(settings.url_for_backups(url), path)
    print(f"Wrote {path}.")


@commands.command()
def restore(
    file: Annotated[Path, typer.Argument(help="A file from `rebandit db backup`.")],
    reason: Reason = None,
    data_dir: DataDir = None,
) -> None:
    """Load a backup into a new data folder or an empty database. It never overwrites data."""
    dumps.check_archive(file)
    with database(read_settings(data_dir)) as url:
        backups.restore(url, file)
        migrating.upgrade(engine := job_engine(url))
        with engine.begin() as db:
            staff_actions.log(db, operator(), "restore", None, ascii(file.name), reason)
    print("Restored. Check each study with `rebandit verify`.")


@commands.command()
def grant_auditor(
    role: Annotated[str, typer.Argument(help="A PostgreSQL role; created if it is new.")],
    reason: Reason = None,
    data_dir: DataDir = None,
) -> None:
    """Let a database role read the `audit` views of every study, and no key hash or seed."""
    role = parse_value(Label, role, "ROLE")
    with open_runtime(data_dir) as runtime, runtime.jobs.begin() as db:
        created = roles.grant_auditor(db, role)
        staff_actions.log(db, operator(), "grant_auditor", None, role, reason)
    hint = " It is new: give it a password with psql's \\password." if created else ""
    print(f"The role {role} can read the schema `audit`.{hint}")
