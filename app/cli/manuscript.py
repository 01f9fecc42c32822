"""The `manuscript` command."""

import sys
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from app.cli.shared.database import DataDir, open_study, operator
from app.cli.shared.files import TableFormat, reading, replacing
from app.cli.shared.groups import with_option_groups
from app.cli.shared.options import Reason, StudyId
from app.cli.shared.terminal import CommandError
from app.service.manuscript.files import FILE_NAMES, file_bytes
from app.service.manuscript.options import MAX_PEOPLE_BYTES, ManuscriptOptions, names_in
from app.service.manuscript.writing import write_manuscript
from app.trial.fields import parse


@with_option_groups
def manuscript(
    study_id: StudyId,
    out: Annotated[Path, typer.Option(help="The folder for the files.")],
    people: Annotated[
        Path | None, typer.Option(help="A table with a row for each person, such as REDCap's.")
    ] = None,
    people_id: Annotated[str | None, typer.Option(help="Its column with the ids.")] = None,
    outcome: Annotated[str | None, typer.Option(help="Its primary outcome's column.")] = None,
    controls: Annotated[
        list[str] | None,
        typer.Option(help="Its columns that the analysis adjusts for, and so needs of everyone."),
    ] = None,
    columns: Annotated[
        list[str] | None,
        typer.Option(help="Its columns for the baseline table, such as age,sex,C(race)."),
    ] = None,
    screened: Annotated[
        int | None, typer.Option(help="How many were assessed for eligibility.")
    ] = None,
    not_enrolled: Annotated[
        list[str] | None,
        typer.Option(help='Why some were not enrolled, as "Declined=12". Repeat for more.'),
    ] = None,
    list_reasons: Annotated[
        bool, typer.Option("--list-reasons", help="Show the reasons that staff typed for leaving.")
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the files of an earlier run.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Also print it all as JSON.")] = False,
    reason: Reason = None,
    data_dir: DataDir = None,
    *,
    table_format: TableFormat,
) -> None:
    """Write a CONSORT diagram, a baseline table and the methods, for the trial's paper.

    They tell the arms apart, so this is logged.
    """
    written_options = table_format._asdict() | {
        "people_id": people_id,
        "outcome": outcome,
        "controls": [name for written in controls or [] for name in names_in(written)],
        "columns": [name for written in columns or [] for name in names_in(written)],
        "screened": screened,
        "not_enrolled": not_enrolled or [],
        "list_reasons": list_reasons,
    }
    options = parse(ManuscriptOptions, written_options)
    _check_folder(out, overwrite)
    content = None
    if people:
        with reading(people, MAX_PEOPLE_BYTES) as read:
            content = read
    with open_study(data_dir, study_id) as (runtime, study):
        written = write_manuscript(runtime, operator(), study, options, content, reason)
    _write_files(out, written.files)
    for note in written.notes:
        print(note, file=sys.stderr)
    if as_json:
        print(written.model_dump_json(indent=2))
    else:
        print(f"Wrote {', '.join(written.files)} in {out}.")


def _check_folder(folder: Path, overwrite: bool) -> None:
    """Refuse a folder that cannot be made, or has files that an author may have edited."""
    if (folder.exists() and not folder.is_dir()) or not folder.parent.is_dir():
        raise CommandError(f"{folder}: name a folder, within one that exists")
    if not overwrite and (found := [name for name in FILE_NAMES if (folder / name).exists()]):
        raise CommandError(f"{folder}: it has {found[0]}; name another folder, or add --overwrite")


def _write_files(folder: Path, files: dict[str, str]) -> None:
    """Write all the files before any replaces an earlier one."""
    folder.mkdir(exist_ok=True)
    with ExitStack() as drafts:
        for name, text in files.items():
            draft = drafts.enter_context(replacing(folder / name, 0o600))
            draft.write_bytes(file_bytes(name, text))
    for name in set(FILE_NAMES) - files.keys():  # or an earlier run's would pass for this one's
        (folder / name).unlink(missing_ok=True)
