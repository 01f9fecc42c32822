"""The files that `analyze` reads: a trial's table, and perhaps a table of people."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, NamedTuple

import typer

from app.analysis.join import BadPeopleFile, no_such_column, with_people_options
from app.analysis.missing_codes import with_missing_advice
from app.analysis.people_file import PeopleFile
from app.analysis.roles import Roles
from app.analysis.trial_file import Source
from app.cli.shared import files
from app.cli.shared.terminal import CommandError, progress_bar
from app.tabular.grids import is_workbook
from app.tabular.numbers import DecimalMark
from app.tabular.problems import BadTable, UnclearColumn
from app.tabular.reader import ReadOptions
from app.tabular.statistics_files import format_of
from app.trial.errors import Invalid

_BYTES_READ_WHOLE = 32 * 1024 * 1024
_BYTES_THAT_TELL_THE_FORMAT = 4096
_MOST_BYTES_OF_PEOPLE = 256 * 1024 * 1024


def _option(meaning: str) -> object:
    """Declare an option in the help's panel for the people file."""
    return typer.Option(help=meaning, rich_help_panel="Facts about people, from another file")


class PeopleOptions(NamedTuple):
    """The options that name a people file, and settle what it leaves ambiguous."""

    people: Annotated[
        Path | None, _option("A table such as REDCap's. For one event, write sbp@week_12.")
    ] = None
    people_id: Annotated[str | None, _option("Its column of the trial's ids.")] = None
    people_encoding: Annotated[str | None, _option("Its encoding, such as cp1251.")] = None
    people_decimal: Annotated[DecimalMark | None, _option("Its decimal mark.")] = None
    people_sheet: Annotated[str | None, _option("The sheet's name.")] = None
    people_missing: Annotated[
        list[str] | None, _option("Its code for a missing value. Repeat for more.")
    ] = None


class Opened(NamedTuple):
    """The trial's table and the people file, ready to be read once."""

    source: Source
    stated: ReadOptions
    people_file: PeopleFile | None


class Inputs(NamedTuple):
    """What the user said of the files."""

    table: Path
    table_format: files.TableFormat
    people: PeopleOptions
    roles: Roles

    @contextmanager
    def opened(self) -> Iterator[Opened]:
        """Yield the files, and report the block's refusal under the name of the one it is about."""
        people_file = self._people_file()
        try:
            with _source_of(self.table) as source:
                yield Opened(source, ReadOptions(*self.table_format), people_file)
        except BadPeopleFile as refusal:
            raise CommandError(f"{self.people.people}: {refusal}") from None
        except UnclearColumn as unclear:
            raise CommandError(f"{self.table}: {self._advised(unclear, people_file)}") from None
        except BadTable as refusal:
            raise CommandError(f"{self.table}: {with_missing_advice(refusal)}") from None
        except Invalid as refusal:
            raise CommandError(f"{self.table}: {refusal}") from None

    def _people_file(self) -> PeopleFile | None:
        """Find the header of the people file, if one is named."""
        path, id_heading, *stated = self.people
        if path is None:
            if id_heading or any(stated):
                raise CommandError("the options that begin with --people- need --people FILE")
            return None
        with files.reading(path, _MOST_BYTES_OF_PEOPLE) as content:
            try:
                return PeopleFile(content, id_heading, ReadOptions(*self.people[2:]))
            except BadTable as refusal:
                raise BadTable(with_people_options(refusal.detail)) from None

    def _advised(self, unclear: UnclearColumn, people_file: PeopleFile | None) -> str:
        """Return the refusal of a column that was not found, with options that might find it."""
        outcome = self.roles.outcome
        is_about_outcome = "--outcome" in unclear.detail
        if people_file and is_about_outcome and outcome != Roles().outcome:
            if not people_file.has(outcome):
                return no_such_column(outcome, people_file).detail
            return (
                f"{outcome} has one value for each person, so it needs --arms, --stage or --distal"
            )
        if is_about_outcome or "--action" in unclear.detail:
            advice = "for a table with a row for each person, use --arms or --arm COLUMN"
            return f"{unclear.detail}; {advice}"
        return unclear.detail


@contextmanager
def _source_of(path: Path) -> Iterator[Source]:
    """Yield a file's content; or, if it is a long text, the open file, with a progress bar."""
    size = path.stat().st_size
    with path.open("rb") as file:
        beginning = file.read(_BYTES_THAT_TELL_THE_FORMAT)
        if size <= _BYTES_READ_WHOLE or is_workbook(beginning) or format_of(beginning):
            yield beginning + file.read()
            return
        with progress_bar() as progress:
            yield progress.wrap_file(file, size, description="Reading")
