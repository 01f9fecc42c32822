"""The `study` commands that create and show a study."""

from contextlib import nullcontext
from datetime import datetime
from pathlib import Path
from typing import Annotated
from zoneinfo import ZoneInfo

import typer

from app.cli.shared.database import DataDir, open_runtime, open_study, operator, read_settings
from app.cli.shared.options import Brief, Reason, StudyId
from app.cli.shared.protocol_file import protocol_keys
from app.cli.shared.terminal import CommandError, command_group, note, print_table
from app.cli.studies import changes, inbox
from app.postgres.paging import EVERYTHING
from app.service.runtime import Runtime, Study
from app.service.studies import creation, lookups
from app.service.studies.answers import Clock
from app.service.studies.clock import advance_clock
from app.trial.assignment.review import design_notes
from app.trial.fields import Instant, parse, parse_value
from app.trial.protocol.new import check_protocol

commands = command_group("Create, inspect, pause, amend and close studies.")
commands.add_typer(changes.commands)
commands.command("inbox")(inbox.list_inbox)


@commands.command()
def create(
    study_id: StudyId,
    protocol: Annotated[
        Path | None, typer.Option(help="A TOML file. Keys left out keep their defaults.")
    ] = None,
    clock: Annotated[
        Clock, typer.Option(help="A simulated clock moves only when staff advance it.")
    ] = "live",
    starts_at: Annotated[
        str | None,
        typer.Option(
            help="Such as 2027-01-04 or 2027-01-04T08:00Z; without an offset, in the protocol's "
            "time zone. Default: now."
        ),
    ] = None,
    seed: Annotated[str | None, typer.Option(help="Decides every draw. Default: random.")] = None,
    reason: Reason = None,
    brief: Brief = False,
    data_dir: DataDir = None,
) -> None:
    """Create a study with its protocol. Prints the study as JSON."""
    with protocol_keys(protocol) if protocol else nullcontext(dict[str, object]()) as written:
        rules = check_protocol(written)
    start = None if starts_at is None else _read_time(starts_at, rules.timezone, "--starts-at")
    fields = {"id": study_id, "clock": clock, "starts_at": start, "seed": seed, "reason": reason}
    new = parse(creation.NewStudy, fields | {"protocol": rules.model_dump()})
    with open_runtime(data_dir, create=True) as runtime:
        study = creation.create_study(runtime, operator(), new)
        if brief:
            _announce(study)
        else:
            _print_study(runtime, study, with_seed=False)
    for sentence in design_notes(rules, written):
        note(sentence)


@commands.command("list")
def list_studies(data_dir: DataDir = None) -> None:
    """List the studies."""
    with open_runtime(data_dir) as runtime:
        studies = lookups.list_studies(runtime, operator(), None, EVERYTHING).rows
    print_table(
        ["id", "clock", "policy", "days", "starts at", "status"],
        [
            [
                study.id,
                study.clock,
                study.protocol["policy"],
                study.protocol["days"],
                study.starts_at,
                study.status,
            ]
            for study in studies
        ],
    )


@commands.command()
def show(
    study_id: StudyId,
    with_seed: Annotated[
        bool, typer.Option("--with-seed", help="Include the seed, which foretells every draw.")
    ] = False,
    data_dir: DataDir = None,
) -> None:
    """Print a study and its whole protocol as JSON."""
    with open_study(data_dir, study_id) as (runtime, study):
        _print_study(runtime, study, with_seed)


@commands.command("clock")
def move_clock(
    study_id: StudyId,
    time: Annotated[
        str,
        typer.Argument(
            help="Such as 2027-01-04T09:00; without an offset, in the protocol's time zone."
        ),
    ],
    reason: Reason = None,
    data_dir: DataDir = None,
) -> None:
    """Move a rehearsal's clock forward, and do all that falls due on the way."""
    with open_study(data_dir, study_id) as (runtime, study):
        zone = study.protocol.timezone
        now = parse_value(Instant, _read_time(time, zone, "TIME"), "TIME")
        advance_clock(runtime, operator(), study, read_settings(data_dir), now, reason)
    print(f"The clock reads {now.astimezone(ZoneInfo(zone)):%Y-%m-%d %H:%M} in {zone}.")


def _announce(study: Study) -> None:
    """Tell a person what kind of study was created, and where its protocol can be read."""
    zone = study.protocol.timezone
    kind = "a rehearsal" if study.simulated else "a live trial"
    start = f"{study.starts_at.astimezone(ZoneInfo(zone)):%Y-%m-%d %H:%M} in {zone}"
    print(f"Created {study.id}, {kind} that starts at {start}.")
    print(f"`rebandit study show {study.id}` prints its whole protocol.")


def _print_study(runtime: Runtime, study: Study, with_seed: bool) -> None:
    """Print a study and its whole protocol as JSON, with the seed if that is asked for."""
    description = lookups.describe_study(runtime, operator(), study, with_seed)
    print(description.model_dump_json(indent=2))


def _read_time(text: str, timezone: str, name: str) -> datetime:
    """Read the option or argument `name`. A time without an offset is in this time zone."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise CommandError(f"{name}: write it as 2027-01-04 or 2027-01-04T08:00Z") from None
    return moment if moment.tzinfo else moment.replace(tzinfo=ZoneInfo(timezone))
