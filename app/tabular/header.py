"""Find a table's header row, and the columns in it, under the names that people give them."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import chain, islice, repeat
from typing import NamedTuple
from unicodedata import normalize

from app.tabular.grids import Cell, Grid
from app.tabular.problems import BadTable, CellProblem, UnclearColumn, quoted

_HEADER_WITHIN = 50  # rows from the top
_SURVEY_COLUMNS = 20  # Qualtrics puts its own columns among the first so many
_REDCAP_REPEATS = {
    prefix + name
    for prefix in ("redcap", "")
    for name in ("eventname", "repeatinstrument", "repeatinstance")
}
_MAX_COLUMNS = 16_384  # a spreadsheet's width
_MAX_HEADING_LENGTH = 1_000  # characters


class Column(NamedTuple):
    """A column to look for. Headings match whatever their case, spacing and punctuation."""

    name: str  # its key in the table that is read
    heading: str
    other_headings: Sequence[
        str
    ] = ()  # other usual headings, which count only if `heading` is absent
    option: str = ""  # the option by which the user can name the column
    matches_heading: Callable[[str], bool] | None = (
        None  # recognises further headings by their words
    )
    identifies: bool = False  # REDCap may leave it blank in a person's repeating rows


class Header(NamedTuple):
    """A row that is taken for a table's header, with the grid that it is in."""

    grid: Grid  # the grid's remaining rows are those after the header
    row: int  # the header's row number, from 1
    cells: list[str]
    below: Sequence[Cell] = ()  # the next row

    @property
    def is_survey(self) -> bool:
        """Whether this is a Qualtrics export, which begins with columns about the response.

        Its own StartDate is among them.
        """
        keys = set(map(normalised_heading, self.cells[:_SURVEY_COLUMNS]))
        return {"startdate", "enddate"} <= keys and bool(keys & {"responseid", "recordeddate"})

    @property
    def repeat_places(self) -> list[int]:
        """The indices of the columns by which REDCap tells a person's rows apart."""
        return [
            index
            for index, cell in enumerate(self.cells)
            if normalised_heading(cell) in _REDCAP_REPEATS
        ]

    def is_repeated_in(self, row: Sequence[Cell]) -> bool:
        """Whether the row is one of a survey's two further header rows, of labels and of ids."""
        return self.is_survey and any(
            normalised_heading(str(cell)) == "enddate" or str(cell).startswith('{"ImportId"')
            for cell in row[:_SURVEY_COLUMNS]
        )

    def has(self, heading: str) -> bool:
        """Whether some column has this heading, whatever its case, spacing and punctuation."""
        return bool(self.places(Column(heading, heading)))

    def has_exactly(self, heading: str) -> bool:
        """Whether some column has this heading just as it is written."""
        return heading in self.cells

    def places(self, column: Column) -> list[int]:
        """Return the indices of the headings that match the column best.

        An exact match comes first, then a loose one, then a usual heading, then `column.means`.
        """
        cells = list(enumerate(self.cells))
        heading_key = normalised_heading(column.heading)
        if column.other_headings and heading_key == "startdate" and self.is_survey:
            del cells[
                list(map(normalised_heading, self.cells)).index(heading_key)
            ]  # the survey's own StartDate
        usual = (
            {heading_key, *map(normalised_heading, column.other_headings)}
            if column.other_headings
            else set()
        )
        return (
            [index for index, cell in cells if cell == column.heading]
            or [index for index, cell in cells if normalised_heading(cell) == heading_key]
            or [
                index
                for index, cell in cells
                if usual and normalised_heading(without_remark(cell)) in usual
            ]
            or [
                index
                for index, cell in cells
                if column.matches_heading and column.matches_heading(cell)
            ]
        )

    def place(self, column: Column) -> int | None:
        """Return the column's index, or None if it is absent. Refuse if several headings match."""
        places = self.places(column)
        if len({normalised_heading(self.cells[index]) for index in places}) > 1:
            candidates = " and ".join(quoted(self.cells[index]) for index in places)
            raise self.unclear(column, f"{candidates} could each be the {column.heading}")
        if len(places) > 1:
            twice = CellProblem(self.row, column.heading, "the column appears twice")
            raise BadTable.listing([twice])
        return places[0] if places else None

    def lacking(self, columns: Sequence[Column]) -> list[Column]:
        """Return those of the columns that no heading matches."""
        return [column for column in columns if not self.places(column)]

    def require(self, columns: Sequence[Column]) -> None:
        """Refuse the table if one of these columns is missing."""
        if missing := self.lacking(columns):
            if self.has(missing[0].heading):
                cause = "StartDate is not the start date: it says when the survey was opened"
                raise self.unclear(missing[0], cause)
            raise self.unclear(
                missing[0],
                f"no header row has the column {', '.join(column.heading for column in missing)}; "
                f"row {self.row} has {', '.join(map(quoted, self.cells[:20]))}",
            )

    def unclear(self, column: Column, cause: str) -> UnclearColumn:
        """Build the refusal that asks the user to say which heading is this column's."""
        advice = f"; name the {column.heading} column with {column.option}" if column.option else ""
        return UnclearColumn(cause + advice, self.choices)

    @property
    def choices(self) -> dict[str, str]:
        """The headings that a user can choose from, each with the cell below it as a hint."""
        below = (str(trimmed(cell)) for cell in chain(self.below, repeat("")))
        return {cell: hint for cell, hint in zip(self.cells, below, strict=False) if cell}


def find_header(grids: Sequence[Grid], required: Sequence[Column], workbook: bool) -> Header:
    """Return the header row that has the required columns, or refuse the file.

    Each grid is a sheet, or the text as one separator would split it.
    """
    candidates = [_likeliest_header(grid, required) for grid in grids]
    headers = [candidate for candidate in candidates if isinstance(candidate, Header)]
    headers = [header for header in headers if not _is_split_within_cells(header)] or headers
    complete = [header for header in headers if not header.lacking(required)]
    with_main_headings = [
        header for header in complete if all(header.has(column.heading) for column in required)
    ]
    complete = with_main_headings or complete
    if workbook and len(complete) > 1:
        names = " and ".join(quoted(header.grid.name) for header in complete[:5])
        raise BadTable(f"the sheets {names} each hold such a table; state the sheet")
    if complete:
        return complete[0]
    if isinstance(candidates[0], BadTable) and not (workbook and headers):
        raise candidates[0]
    best = min(headers, key=lambda header: _badness(header, required))
    best.require(required)
    return best


def trimmed(cell: Cell) -> Cell:
    """Strip a text cell of spaces, of invisible marks, and of a spreadsheet's `="…"` wrapper."""
    if not isinstance(cell, str):
        return cell
    text = cell.strip().strip("\u200b\u200e\u200f").strip()
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text  # ="007"


@lru_cache(4_096)
def normalised_heading(heading: str) -> str:
    """Return the form in which headings are compared: no case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", normalize("NFKC", heading).casefold()) or heading


def _likeliest_header(grid: Grid, required: Sequence[Column]) -> Header | BadTable:
    """Return the grid's first row with the required columns, or else the row that comes closest.

    If the grid is empty or cannot be read, the refusal is returned, since another grid may do.
    """
    seen: list[Header] = []
    try:
        for number, row in enumerate(islice(grid.rows, _HEADER_WITHIN), start=1):
            cells = [str(trimmed(cell))[:_MAX_HEADING_LENGTH] for cell in row[:_MAX_COLUMNS]]
            header = Header(grid, number, cells)
            if seen and seen[-1].row == number - 1:
                seen[-1] = seen[-1]._replace(below=row)
            if header.is_survey or not header.lacking(required):
                below = list(islice(grid.rows, 1))
                grid = grid._replace(rows=chain(below, grid.rows))
                return header._replace(grid=grid, below=below[0] if below else ())
            if any(header.cells):
                seen.append(header)
    except BadTable as error:
        return error
    if not seen:
        return BadTable("the file is empty")
    return min(seen, key=lambda header: _badness(header, required))


def _is_split_within_cells(header: Header) -> bool:
    """Whether the row was split at spaces though it holds another separator.

    Split so, `Start date,Study code` would have a column "Start".
    """
    return header.grid.name == " " and any(re.search("[,;\t|]", cell) for cell in header.cells)


def _badness(header: Header, required: Sequence[Column]) -> tuple[int, bool]:
    """Rank a row as a header, lowest best: by its missing columns, then by having only one cell.

    A row of one cell is a title, or was split at the wrong separator.
    """
    return len(header.lacking(required)), sum(map(bool, header.cells)) < 2


def without_remark(heading: str) -> str:
    """Cut a remark in brackets off a heading, so that "Time zone (IANA)" is a time zone."""
    return re.split(r"[(\[]", normalize("NFKC", heading), maxsplit=1)[0] or heading
