"""Find a table's header row, and the columns in it, under the names that people give them."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import chain, islice, repeat
from typing import NamedTuple
from unicodedata import normalize

from app.tabular.grids import Cell, Grid
from app.tabular.problems import BadTable, CellProblem, UnclearColumn, quoted

_HEADER_WITHIN = 50  # rows
_SURVEY_COLUMNS = 20
_REDCAP_REPEATS = {
    prefix + name
    for prefix in ("redcap", "")
    for name in ("eventname", "repeatinstrument", "repeatinstance")
}
_WIDEST = 16_384  # a spreadsheet's width
_LONGEST = 1_000  # characters of a heading


class Column(NamedTuple):
    """A column to look for. Headings match whatever their case, spacing and punctuation."""

    name: str  # its key in the table that is read
    heading: str
    others: Sequence[str] = ()  # its other usual headings, which count only if that one is absent
    option: str = ""  # how the user says which column it is
    means: Callable[[str], bool] | None = None  # tells its other headings by their words
    identifies: bool = False  # REDCap may leave it blank in a person's repeating rows


class Header(NamedTuple):
    grid: Grid  # its rows go on after the header
    row: int
    cells: list[str]
    below: Sequence[Cell] = ()  # the next row

    @property
    def is_survey(self) -> bool:
        """Qualtrics begins with columns about the response itself, its own StartDate among them."""
        keys = set(map(key, self.cells[:_SURVEY_COLUMNS]))
        return {"startdate", "enddate"} <= keys and bool(keys & {"responseid", "recordeddate"})

    @property
    def repeat_places(self) -> list[int]:
        """Of the columns by which REDCap tells a person's rows apart."""
        return [at for at, cell in enumerate(self.cells) if key(cell) in _REDCAP_REPEATS]

    def is_repeated_in(self, row: Sequence[Cell]) -> bool:
        """Whether it is one of a survey's two further header rows: its labels, or its ids."""
        return self.is_survey and any(
            key(str(cell)) == "enddate" or str(cell).startswith('{"ImportId"')
            for cell in row[:_SURVEY_COLUMNS]
        )

    def has(self, heading: str) -> bool:
        return bool(self.places(Column(heading, heading)))

    def places(self, column: Column) -> list[int]:
        cells, wanted = list(enumerate(self.cells)), key(column.heading)
        if column.others and wanted == "startdate" and self.is_survey:
            del cells[list(map(key, self.cells)).index(wanted)]
        usual = {wanted, *map(key, column.others)} if column.others else set()
        return (
            [at for at, cell in cells if cell == column.heading]
            or [at for at, cell in cells if key(cell) == wanted]
            or [at for at, cell in cells if usual and key(without_remark(cell)) in usual]
            or [at for at, cell in cells if column.means and column.means(cell)]
        )

    def place(self, column: Column) -> int | None:
        places = self.places(column)
        if len({key(self.cells[at]) for at in places}) > 1:
            found = " and ".join(quoted(self.cells[at]) for at in places)
            raise self.unclear(column, f"{found} could each be the {column.heading}")
        if len(places) > 1:
            twice = CellProblem(self.row, column.heading, "the column appears twice")
            raise BadTable.listing([twice])
        return places[0] if places else None

    def lacking(self, columns: Sequence[Column]) -> list[Column]:
        return [column for column in columns if not self.places(column)]

    def require(self, columns: Sequence[Column]) -> None:
        if missing := self.lacking(columns):
            if self.has(missing[0].heading):
                cause = "StartDate is not the start date: it says when the survey was opened"
                raise self.unclear(missing[0], cause)
            raise self.unclear(
                missing[0],
                f"no header row has the column {', '.join(c.heading for c in missing)}; "
                f"row {self.row} has {', '.join(map(quoted, self.cells[:20]))}",
            )

    def unclear(self, column: Column, cause: str) -> UnclearColumn:
        advice = f"; name the {column.heading} column with {column.option}" if column.option else ""
        return UnclearColumn(cause + advice, self.choices)

    @property
    def choices(self) -> dict[str, str]:
        """Each heading, and the cell below it."""
        below = (str(trimmed(cell)) for cell in chain(self.below, repeat("")))
        return {cell: hint for cell, hint in zip(self.cells, below, strict=False) if cell}


def find_header(grids: Sequence[Grid], required: Sequence[Column], workbook: bool) -> Header:
    """Each grid is a sheet, or the text as one separator would split it."""
    candidates = [_best_row(grid, required) for grid in grids]
    headers = [found for found in candidates if isinstance(found, Header)]
    headers = [header for header in headers if not _is_split_within_cells(header)] or headers
    complete = [header for header in headers if not header.lacking(required)]
    plain = [header for header in complete if all(header.has(c.heading) for c in required)]
    complete = plain or complete
    if workbook and len(complete) > 1:
        names = " and ".join(quoted(header.grid.name) for header in complete[:5])
        raise BadTable(f"the sheets {names} each hold such a table; state the sheet")
    if complete:
        return complete[0]
    if isinstance(candidates[0], BadTable) and not (workbook and headers):
        raise candidates[0]
    best = min(headers, key=lambda header: _distance(header, required))
    best.require(required)
    return best


def trimmed(cell: Cell) -> Cell:
    if not isinstance(cell, str):
        return cell
    text = cell.strip().strip("\u200b\u200e\u200f").strip()
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text  # ="007"


@lru_cache(4_096)
def key(heading: str) -> str:
    return re.sub(r"[\W_]", "", normalize("NFKC", heading).casefold()) or heading


def _best_row(grid: Grid, required: Sequence[Column]) -> Header | BadTable:
    seen: list[Header] = []
    try:
        for number, row in enumerate(islice(grid.rows, _HEADER_WITHIN), start=1):
            header = Header(grid, number, [str(trimmed(c))[:_LONGEST] for c in row[:_WIDEST]])
            if seen and seen[-1].row == number - 1:
                seen[-1] = seen[-1]._replace(below=row)
            if header.is_survey or not header.lacking(required):
                below = list(islice(grid.rows, 1))
                grid = grid._replace(rows=chain(below, grid.rows))
                return header._replace(grid=grid, below=below[0] if below else ())
            seen += [header] if any(header.cells) else []
    except BadTable as error:
        return error
    if not seen:
        return BadTable("the file is empty")
    return min(seen, key=lambda header: _distance(header, required))


def _is_split_within_cells(header: Header) -> bool:
    """At its spaces, `Start date,Study code` would have a column "Start"."""
    return header.grid.name == " " and any(re.search("[,;\t|]", cell) for cell in header.cells)


def _distance(header: Header, required: Sequence[Column]) -> tuple[int, bool]:
    """A row of one cell is a title, or was split at the wrong separator."""
    return len(header.lacking(required)), sum(map(bool, header.cells)) < 2


def without_remark(heading: str) -> str:
    """ "Time zone (IANA)" is a time zone."""
    return re.split(r"[(\[]", normalize("NFKC", heading), maxsplit=1)[0] or heading
