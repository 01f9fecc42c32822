"""The `participants import` command."""

import os
import re
import sys
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Annotated, NamedTuple

import typer

from app.cli.participants import changes, texts
from app.cli.shared import files
from app.cli.shared.database import DataDir, open_study, operator
from app.cli.shared.groups import with_option_groups
from app.cli.shared.options import Reason, StudyId
from app.cli.shared.terminal import CommandError, command_group
from app.service.participants.roster import Imported, import_roster
from app.service.participants.roster_columns import RosterOptions
from app.service.participants.roster_file import MAX_ROSTER_BYTES
from app.tabular.problems import BadTable, SomeRowsBad
from app.trial.fields import parse

commands = command_group("Enrol participants, and change or erase one.")
commands.add_typer(changes.commands)
commands.add_typer(texts.commands)


class _Columns(NamedTuple):
    """The options that say which column of a roster is which, and how its dates are written."""

    id_column: files.Heading = None
    start_date_column: files.Heading = None
    timezone_column: files.Heading = None
    consent_start_date_column: files.Heading = None
    consent_end_date_column: files.Heading = None
    phone_column: files.Heading = None
    name_column: files.Heading = None
    phone_country: Annotated[
        str | None,
        typer.Option(help="Of numbers with no +, such as US.", rich_help_panel=files.AMBIGUOUS),
    ] = None
    arm_column: files.Heading = None
    arm_value: Annotated[
        list[str] | None,
        typer.Option(help="Such as 1=control, or arm_1=control.", rich_help_panel=files.AMBIGUOUS),
    ] = None
    attribute_column: Annotated[
        list[str] | None, typer.Option(help="Such as site=Clinic.", rich_help_panel=files.AMBIGUOUS)
    ] = None
    default_strata: Annotated[
        bool,
        typer.Option(
            "--default-strata",
            help="Whoever lacks a stratum gets the default.",
            rich_help_panel=files.AMBIGUOUS,
        ),
    ] = False
    ignore_column: Annotated[
        list[str] | None,
        typer.Option(help="One that is not to be read.", rich_help_panel=files.AMBIGUOUS),
    ] = None
    date_order: files.StatedDateOrder = None


@commands.command("import")
@with_option_groups
def import_file(
    study_id: StudyId,
    file: Annotated[Path, typer.Argument(help="CSV or xlsx: id, start_date, and optional others.")],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only check the file.")] = False,
    tokens: Annotated[
        Path | None, typer.Option(help="A new file for the tokens. Default: tokens-TIME.csv here.")
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask before going ahead.")] = False,
    leave_out: Annotated[
        bool, typer.Option("--leave-out", help="Enrol the rest, where some rows have a problem.")
    ] = False,
    new_tokens: Annotated[
        bool,
        typer.Option("--new-tokens", help="Also replace the tokens of those already enrolled."),
    ] = False,
    reason: Reason = None,
    data_dir: DataDir = None,
    *,
    columns: _Columns,
    table_format: files.TableFormat,
) -> None:
    """Enrol everyone on a roster, or nobody. Those already enrolled are passed over."""
    fields = {"dry_run": dry_run, "reason": reason, **columns._asdict(), **table_format._asdict()}
    options = parse(RosterOptions, fields | {"leave_out": leave_out, "new_tokens": new_tokens})
    path = tokens or Path(f"tokens-{datetime.now(UTC):%Y%m%d-%H%M%S}.csv")
    with files.reading(file, MAX_ROSTER_BYTES) as content, open_study(data_dir, study_id) as opened:
        runtime, study = opened
        run_import = partial(import_roster, runtime, operator(), study, content)
        try:
            if sys.stdin.isatty() and not (yes or dry_run):
                options = _confirm_after_dry_run(run_import, options)
            imported = run_import(options, partial(_save_tokens, path))
        except BadTable as error:
            raise CommandError(f"{file}: {_summarise_refusal(error)}") from None
    verb = "would be" if dry_run else "are newly"
    print(f"{len(imported.new):,} {verb} enrolled; {imported.already_enrolled:,} were already.")
    if new_tokens:
        print(
            f"Tokens that {'would be' if dry_run else 'are'} replaced: {len(imported.replaced):,}."
        )
    if imported.new:
        days = [entry.start_date for entry in imported.new]
        print(f"They start from {min(days)} to {max(days)}.")
    for sentence in imported.notes:
        print(sentence)
    for problem in imported.left_out:
        print(f"Left out: {problem}.")
    if imported.tokens:
        print(f"Their tokens are in {path}, and cannot be shown again.")


def _confirm_after_dry_run(
    run_import: Callable[[RosterOptions], Imported], options: RosterOptions
) -> RosterOptions:
    """Try the import as a dry run, and ask the user about bad rows, mistakes and tokens.

    Return the options to import with, or fail if the user declines.
    """
    try:
        checked = run_import(options.model_copy(update={"dry_run": True}))
    except SomeRowsBad as refusal:
        print(*refusal.problems, sep="\n")
        if not typer.confirm(f"Leave these out, and enrol the other {refusal.good_row_count:,}?"):
            raise CommandError("nobody is enrolled") from None
        return _confirm_after_dry_run(run_import, options.model_copy(update={"leave_out": True}))
    if checked.new and checked.doubts:
        print(*checked.doubts, sep="\n")
        if not typer.confirm(f"Enrol {len(checked.new):,} all the same?"):
            raise CommandError("nobody is enrolled")
    question = f"Replace {len(checked.replaced):,} tokens? The old ones stop working at once."
    if checked.replaced and not typer.confirm(question):
        raise CommandError("nobody is enrolled, and no token is replaced")
    return options


def _summarise_refusal(error: BadTable) -> str:
    """Return a refusal as one line, with its options spelt as they are typed.

    Several problems are first printed on lines of their own.
    """
    cause = str(error)
    if len(error.problems) > 1:
        print(*(_as_typed(str(problem)) for problem in error.problems), sep="\n", file=sys.stderr)
        offer = f"; {error.offer}" if isinstance(error, SomeRowsBad) else ""
        cause = f"{len(error.problems):,} problems; nobody is enrolled{offer}"
    return _as_typed(cause)


def _as_typed(cause: str) -> str:
    """Spell the options that a refusal names as they are typed on the command line."""
    option_names = (
        r"(?<=with )(\w+_column|arm_value|default_strata|phone_country)\b|(?<=use )leave_out$"
    )
    return re.sub(option_names, lambda match: "--" + match[0].replace("_", "-"), cause)


def _save_tokens(path: Path, imported: Imported) -> None:
    """Write the new tokens through to disk, in a new file that only its owner can read."""
    with open(path, "x", encoding="utf-8", opener=partial(os.open, mode=0o600)) as file:
        file.write(imported.tokens_csv())
        file.flush()
        os.fsync(file.fileno())
