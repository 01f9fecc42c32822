"""The `archive` command."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Annotated

import typer
from threadpoolctl import threadpool_limits

from app.analysis.people_file import PeopleFile
from app.analysis.terms import listed_names
from app.cli.shared import files
from app.cli.shared.database import DataDir, open_study, operator
from app.cli.shared.groups import with_option_groups
from app.cli.shared.options import Reason, StudyId
from app.cli.shared.terminal import CommandError, note, print_table, printable, progress_of
from app.service.archive.identities import key_table
from app.service.archive.layout import CHECKSUMS
from app.service.archive.people import PeopleRequest, people_request
from app.service.archive.writing import WrittenArchive, write_archive
from app.service.manuscript.options import PeopleOptions
from app.service.manuscript.people import check_file_is_used
from app.tabular.reader import ReadOptions
from app.trial.fields import parse


@with_option_groups
def archive(
    study_id: StudyId,
    out: Annotated[Path, typer.Option(help="A folder that is new or empty.")],
    people: Annotated[
        Path | None, typer.Option(help="A table with a row for each person, such as REDCap's.")
    ] = None,
    columns: Annotated[str, typer.Option(help="Its columns that go in, such as a,b.")] = "",
    outcome: Annotated[
        str | None, typer.Option(help="Its primary outcome, on which the scripts compare the arms.")
    ] = None,
    controls: Annotated[
        str, typer.Option(help="Its baseline columns to adjust that for, such as a,C(b).")
    ] = "",
    versus: Annotated[
        list[str] | None,
        typer.Option(help="The arm to set the others against. Default: one that never sends."),
    ] = None,
    people_id: Annotated[
        str | None, typer.Option(help="Its column of ids, if that is not a usual one.")
    ] = None,
    key: Annotated[
        Path | None, typer.Option(help="Write the key from old to new ids to this new file.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    reason: Reason = None,
    data_dir: DataDir = None,
    *,
    table_format: files.TableFormat,
) -> None:
    """Write a de-identified record of the trial, which `verify --archive` can replay."""
    request = None
    if people:
        with files.reading(people) as content:
            file = PeopleFile(content, people_id, ReadOptions(*table_format))
            request = _people_request(file, columns, outcome, controls)
    elif columns or outcome or controls or people_id:
        raise CommandError("--columns, --outcome, --controls and --people-id need --people")
    if key:
        _check_place_of_key(key, out)
    with ExitStack() as stack:
        draft = stack.enter_context(_filling(out))
        key_draft = stack.enter_context(files.replacing(key, 0o600)) if key else None
        runtime, study = stack.enter_context(open_study(data_dir, study_id))
        with progress_of("Archiving") as show, threadpool_limits(1):
            written = write_archive(
                runtime, operator(), study, draft, reason, request, show, versus or ()
            )
        if key_draft:
            key_draft.write_text(key_table(written.new_ids), encoding="utf-8")
    if as_json:
        _print_json(written, out, key)
    else:
        _print_text(written, out, key)


def _people_request(
    file: PeopleFile, columns: str, outcome: str | None, controls: str
) -> PeopleRequest:
    """Read the columns that the options name, or refuse options that do not go together."""
    named = {"controls": listed_names(controls, file), "columns": listed_names(columns, file)}
    options = parse(PeopleOptions, named | {"outcome": outcome})
    check_file_is_used(True, options)
    return people_request(file, options)


def _check_place_of_key(key: Path, out: Path) -> None:
    """Refuse a key that would be published with the archive, or would replace another's."""
    if key.resolve().is_relative_to(out.resolve()):
        raise CommandError("--key: it undoes the new ids, so it must lie outside the archive")
    if key.exists():
        raise CommandError(f"{key}: it exists, and may be an earlier archive's only key")


@contextmanager
def _filling(folder: Path) -> Iterator[Path]:
    """Yield a draft whose files move into a new or empty folder, if the block ends well.

    The draft lies within the folder, which may be a mounted volume that cannot be replaced.
    """
    is_new = not folder.exists()
    if is_new and not folder.absolute().parent.is_dir():
        raise CommandError(f"{folder}: the folder that is to hold it does not exist")
    if not is_new and (not folder.is_dir() or any(folder.iterdir())):
        raise CommandError(f"{folder}: name a folder that is new or empty")
    with ExitStack() as undoing:
        if is_new:
            folder.mkdir(0o700)
            undoing.callback(folder.rmdir)
        with TemporaryDirectory(dir=folder, prefix=".unfinished-") as draft:
            yield Path(draft)
            # The checksums come last: without them, nothing is taken for an archive.
            for file in sorted(Path(draft).iterdir(), key=lambda file: file.name == CHECKSUMS):
                undoing.callback(file.rename(folder / file.name).unlink)
        undoing.pop_all()


def _print_json(written: WrittenArchive, out: Path, key: Path | None) -> None:
    """Print what was written, and what might identify someone, as JSON."""
    report = {
        "folder": str(out),
        "key": key and str(key),
        "digest": written.digest,
        "participants": written.head_count._asdict(),
        "files": written.files,
        "identifiability": [row.model_dump() for row in written.rare_values],
        "risks": written.risks,
        "notes": written.notes,
    }
    print(json.dumps(report, indent=2))


def _print_text(written: WrittenArchive, out: Path, key: Path | None) -> None:
    """Print the same for a person."""
    print(f"Wrote {len(written.files)} files to {out}.")
    print(written.head_count)
    if key:
        print(f"Wrote {key}, the key to the new ids. Never publish it.")
    print("\nWhat might still identify someone:\n")
    if written.rare_values:
        print_table(
            ["variable", "kind", "people", "values", "alone", "under 5", "with all attributes"],
            [
                (
                    *(printable(row.variable), row.kind, row.people, row.values),
                    *(row.alone, row.under_five),
                    f"{row.alone_with_attributes} alone, {row.under_five_with_attributes} under 5",
                )
                for row in written.rare_values
            ],
        )
        if any(row.people > written.head_count.included for row in written.rare_values):
            print("Attributes and states also count those excluded whom a policy learned from.")
        print()
    print(*(f"- {risk}" for risk in written.risks), sep="\n")
    print(f"\nDigest, for the paper to quote: {written.digest}")
    for sentence in written.notes:
        note(printable(sentence))
