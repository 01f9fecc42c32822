"""The `db` commands."""

import sys
from datetime import datetime
from pathlib import Path
from typing import Annotated, cast

import typer

from app.cli.shared.database import (
    DataDir,
    database,
    open_runtime,
    operator,
    read_settings,
    require_existing,
)
from app.cli.shared.options import Reason
from app.cli.shared.terminal import CommandError, command_group
from app.postgres import migrating
from app.postgres.embedded import EmbeddedPostgres
from app.postgres.engines import job_engine, libpq_url, parse_url
from app.postgres.restore import check_archive
from app.service.backups import dumps, restoring
from app.service.backups.restoring import RestoreRequest
from app.service.participants.erasure import finish_erasures
from app.store.audit import roles, staff_actions
from app.trial.fields import Instant, Label, parse_value
from app.trial.protocol.declaring import MOST_DAYS_AHEAD
from app.trial.records.incident_kinds import UNDONE_BY_A_RESTORE

commands = command_group("Look after the database.")

_ANYTHING_SINCE = "Did anything happen in the trial after this backup, such as a phone's decision?"
_IF_PHONES_WENT_ON = (
    "If phones went on after the backup, do not serve this database: they could be randomised "
    "twice. Restore into another one, with --after-loss."
)
_IF_AHEAD_DAYS_CAME_LATER = (
    "If a study first got `ahead_days` after this backup, its phones hold decisions that are not "
    "marked as lost. Restore into another database, with --ahead-days."
)
_OUT_OF_REACH = (
    "No command reaches backups, archived logs, replicas, earlier exports, or the disk's free "
    "space and snapshots."
)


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
        row_counts = dumps.back_up(url, path, settings.url_for_backups(url)).rows
    counts = (
        f"{row_counts[table]:,} {table}" for table in ("studies", "participants", "decisions")
    )
    print(f"Wrote {path}.\nRead back, it holds {', '.join(counts)}.")


@commands.command()
def restore(
    file: Annotated[Path, typer.Argument(help="A file from `rebandit db backup`.")],
    after_loss: Annotated[
        bool,
        typer.Option(
            "--after-loss",
            help="The trial went on after this backup. Studies come back paused, and nobody is "
            "randomised again for a day that has begun.",
        ),
    ] = False,
    rehearsal_clock: Annotated[
        str | None,
        typer.Option(
            help="With --after-loss: where simulated clocks stood at the loss, such as "
            "2027-01-08T08:00Z. Default: where the backup has them."
        ),
    ] = None,
    ahead_days: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=MOST_DAYS_AHEAD,
            help="With --after-loss: the highest `ahead_days` that any study had up to the loss. "
            f"Default: {MOST_DAYS_AHEAD} for studies that decide ahead in the backup, and else 0.",
        ),
    ] = None,
    reason: Reason = None,
    data_dir: DataDir = None,
) -> None:
    """Load a backup into a new data folder or an empty database. It never overwrites data."""
    check_archive(file)
    clock = parse_value(Instant | None, cast(datetime, rehearsal_clock), "--rehearsal-clock")
    if clock and not after_loss:
        raise CommandError("--rehearsal-clock is only for use with --after-loss")
    if ahead_days is not None and not after_loss:
        raise CommandError("--ahead-days is only for use with --after-loss")
    settings = read_settings(data_dir)
    if not after_loss and sys.stdin.isatty():
        after_loss = typer.confirm(_ANYTHING_SINCE, default=None)
    with database(settings) as url:
        request = RestoreRequest(operator(), reason, after_loss, clock, ahead_days)
        restored = restoring.restore(url, file, request)
    print(
        f"Restored, as of {restored.backup_taken_at:%Y-%m-%d %H:%M} UTC. Each study's log says so."
    )
    print("Whatever happened after that is undone. Redo any:")
    print(*(f"  - {what}" for what in UNDONE_BY_A_RESTORE), sep="\n")
    if not after_loss:
        print(_IF_PHONES_WENT_ON)
    if restored.paused:
        print(f"Paused until you run `rebandit study resume`: {', '.join(restored.paused)}.")
    if after_loss and ahead_days is None:
        print(_IF_AHEAD_DAYS_CAME_LATER)
    print("Check each study with `rebandit verify`. Run `rebandit db grant-auditor` again.")


@commands.command()
def finish_erasure(reason: Reason = None, data_dir: DataDir = None) -> None:
    """Clear erased records out of PostgreSQL's files: its tables, statistics and write-ahead log.

    Requests wait or get 503 while a table is written anew, so choose a quiet hour.
    """
    with open_runtime(data_dir) as runtime:
        remains = finish_erasures(runtime, operator(), reason)
    print("The tables are written anew, without the erased records.")
    print(_OUT_OF_REACH)
    if remains:
        raise CommandError(f"erased values may remain in {'; '.join(remains)}")
    print("The statistics and the write-ahead log hold nothing of them either.")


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
