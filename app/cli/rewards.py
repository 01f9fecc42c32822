"""The `rewards import` command."""

import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Annotated, NamedTuple

import typer

from app.cli.shared import files
from app.cli.shared.database import DataDir, open_study, operator
from app.cli.shared.groups import with_option_groups
from app.cli.shared.options import Reason, StudyId
from app.cli.shared.terminal import CommandError, command_group, print_table
from app.service.imports.answers import ImportedOutcomes
from app.service.imports.importing import import_measurements
from app.service.imports.measurements import measurements_in
from app.service.imports.options import ImportOptions, Times
from app.service.imports.problems import OFFER
from app.tabular.problems import BadTable, CellProblem
from app.trial.fields import parse
from app.trial.wording import plain

commands = command_group("Take rewards and further outcomes from a file.")

_OPTION_NAMES = re.compile(r"(?<=with )(\w+_column|times)\b:?|(?<=use )leave_out$")


class _Choices(NamedTuple):
    """The options that say what is summed for which points, and how the file is read."""

    minutes: Annotated[int, typer.Option(help="The length of the window after a point's moment.")]
    times: Annotated[
        Times | None, typer.Option(help="What times without an offset are; local is each person's.")
    ] = None
    component: Annotated[str | None, typer.Option(help="Whose points get the values.")] = None
    outcome: Annotated[str | None, typer.Option(help="A further outcome, not the reward.")] = None
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what it would store.")] = (
        False
    )
    complete: Annotated[
        bool,
        typer.Option(
            "--complete", help="No row is missing before a person's first, or after their last."
        ),
    ] = False
    leave_out: Annotated[
        bool, typer.Option("--leave-out", help="Import those whose rows have no problem.")
    ] = False
    reason: Reason = None
    id_column: files.Heading = None
    time_column: files.Heading = None
    value_column: files.Heading = None
    date_order: files.StatedDateOrder = None


@commands.command("import")
@with_option_groups
def import_file(
    study_id: StudyId,
    file: Annotated[Path, typer.Argument(help="CSV or xlsx: id, time and value.")],
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask before storing.")] = False,
    data_dir: DataDir = None,
    *,
    choices: _Choices,
    table_format: files.TableFormat,
) -> None:
    """Give each point the sum of a wearable's values in the window after it: all, or none."""
    options = parse(ImportOptions, choices._asdict() | table_format._asdict())
    try:
        with (
            _seekable(file) as opened,
            open_study(data_dir, study_id) as (runtime, study),
            measurements_in(runtime, study, opened, options) as measurements,
        ):
            run_import = partial(import_measurements, runtime, operator(), study, measurements)
            if sys.stdin.isatty() and not (yes or options.dry_run):
                preview = run_import(options.model_copy(update={"dry_run": True}))
                _show(preview)
                if not (preview.new or preview.corrected):
                    return
                if not typer.confirm("Store them?"):
                    raise CommandError("nothing is stored")
                imported = run_import(options)
                print(imported.summary)
            else:
                imported = run_import(options)
                _show(imported)
    except BadTable as refusal:
        raise CommandError(f"{file}: {_summarise(refusal)}") from None
    if not imported.finished:
        raise CommandError(
            "the import is accepted, but the database failed before all was stored; the running "
            "service stores the rest, and so does this command if you repeat it"
        )


@contextmanager
def _seekable(path: Path) -> Iterator[IO[bytes]]:
    """Open a file, or a copy of it if it is a pipe, which can be read only once."""
    with path.open("rb") as file:
        if file.seekable():
            yield file
            return
        with TemporaryFile() as copy:
            shutil.copyfileobj(file, copy)
            yield copy


def _show(imported: ImportedOutcomes) -> None:
    """Print what an import did. For a dry run, print its first values too."""
    if imported.dry_run and imported.values:
        rows = [
            (
                value.participant_id,
                value.index,
                value.moment.isoformat(" ", "minutes"),
                value.rows,
                plain(value.value),
                None if value.replaces is None else plain(value.replaces),
            )
            for value in imported.values
        ]
        print_table(["participant", "point", "window from", "rows", "sum", "replaces"], rows)
        if more := imported.new + imported.corrected - len(rows):
            print(f"… and {more:,} more.")
    print(imported.summary, *imported.causes, *imported.notes, sep="\n")
    for problem in imported.left_out:
        print(f"Left out: {CellProblem(**dict(problem))}.")
    for warning in imported.warnings:
        print(f"Warning: {warning}")


def _summarise(refusal: BadTable) -> str:
    """Return a refusal as one line. Several problems are first printed on lines of their own."""
    cause = refusal.detail
    if len(refusal.problems) > 1:
        print(*refusal.problems, sep="\n", file=sys.stderr)
        offer = f"; {OFFER}" if cause.endswith(OFFER) else ""
        cause = f"{len(refusal.problems):,} problems are named above; nothing is stored{offer}"
    return _OPTION_NAMES.sub(lambda name: "--" + name[0].strip(":").replace("_", "-"), cause)
