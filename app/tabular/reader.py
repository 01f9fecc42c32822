"""Read the table in a file, whatever its encoding and its separator or sheet."""

import sys
from collections.abc import Collection, Sequence
from itertools import chain, islice
from typing import NamedTuple

from app.tabular.decoding import decode
from app.tabular.grids import Cell, is_workbook, sheet_grids, text_grids
from app.tabular.header import Column, Header, find_header, key, trimmed
from app.tabular.numbers import DecimalMark
from app.tabular.problems import BadTable, CellProblem, quoted
from app.tabular.statistics_files import format_of, statistics_grid
from app.tabular.table import Table, is_missing

_ROWS_SAMPLED = 100
_BLANK_ROWS = 1_048_576  # a spreadsheet's height, which some write out in full

Wanted = Sequence[Column | str]  # a string is a column's name and its only heading


class Stated(NamedTuple):
    """What the user says of a file that is ambiguous."""

    encoding: str | None = None
    decimal: DecimalMark | None = None
    sheet: str | None = None
    missing: Collection[str] | None = None  # codes for a missing value, such as -99


class TableFile:
    """A file whose header has been found. The rows below it can be read once."""

    def __init__(self, content: bytes, required: Wanted, stated: Stated | None = None) -> None:
        self._stated, self._guessed = stated or Stated(), False
        self._required, self._workbook = _columns(required), is_workbook(content)
        self._statistics_format = kind = format_of(content)
        if kind:
            grids = [statistics_grid(content, kind, self._stated.encoding)]
        elif self._workbook:
            sheet = self._stated.sheet
            grids = [grid for grid in sheet_grids(content) if sheet in (None, grid.name)]
            if not grids:
                raise BadTable(f"the workbook has no visible sheet {quoted(sheet or '')}")
        else:
            text, self._guessed = decode(content, self._stated.encoding)
            grids = text_grids(text)
        self.header = find_header(grids, self._required, self._workbook)
        self._notes = []
        if not self._workbook and self._take_row_names():
            self._notes.append("Each row begins with a number that has no heading. It was skipped.")

    def _take_row_names(self) -> bool:
        """R's write.table numbers its rows in a first column, and gives that no heading."""
        header = self.header
        first = list(islice(header.grid.rows, _ROWS_SAMPLED))
        grid = header.grid._replace(rows=chain(first, header.grid.rows))
        rows = [row for row in first if row]
        names = {row[0] for row in rows if len(row) == len(header.cells) + 1}
        are_numbers = len(names) == len(rows) and all(str(name).isdigit() for name in names)
        has_names = are_numbers and not _blank([row[-1] for row in rows])
        self.header = header._replace(grid=grid, cells=[""] * has_names + header.cells)
        return has_names

    def read(
        self,
        also_required: Wanted = (),
        optional: Wanted = (),
        max_rows: int = sys.maxsize,
        untrimmed: Collection[str] = (),
    ) -> Table:
        """The columns named in `untrimmed` keep the spaces around their cells."""
        header, required = self.header, self._required + _columns(also_required)
        header.require(required)
        wanted = {column.name: column for column in required}
        wanted |= {c.name: c for c in _columns(optional) if c.name not in wanted}
        places = {name: at for name in wanted if (at := header.place(wanted[name])) is not None}
        table = Table(
            [],
            {name: [] for name in places},
            header.grid.name == ",",
            self._guessed,
            self._stated.decimal,
            self._stated.missing or (),
            notes=list(self._notes),
            headings={name: header.cells[at] for name, at in places.items()},
            has_typed_dates=bool(self._statistics_format),
            has_repeats=bool(header.repeat_places),
        )
        for name, found in table.headings.items():
            asked = wanted[name].heading
            table.called[name] = asked if key(asked) == key(found) else found
        # A sheet leaves out a row's empty last cells. In text, a short row was cut off.
        shortest = 0 if self._workbook else max(places[c.name] for c in required) + 1
        ids = [name for name in places if wanted[name].identifies]
        _fill(table, header, places, shortest, max_rows, untrimmed, ids)
        if not table.rows:
            table.raise_problems()
            raise BadTable(f"there are no rows below the header in row {header.row}")
        return table


def read_table(
    content: bytes,
    required: Wanted,
    optional: Wanted = (),
    stated: Stated | None = None,
    max_rows: int = sys.maxsize,
) -> Table:
    """Other columns are ignored."""
    return TableFile(content, required, stated).read((), optional, max_rows)


def _columns(wanted: Wanted) -> list[Column]:
    return [Column(one, one) if isinstance(one, str) else one for one in wanted]


def _fill(
    table: Table,
    header: Header,
    places: dict[str, int],
    shortest: int,
    max_rows: int,
    untrimmed: Collection[str],
    ids: list[str],
) -> None:
    others = {at: c for at, c in enumerate(header.cells) if c and at not in places.values()}
    table.ignored, repeats = {heading: [] for heading in others.values()}, header.repeat_places
    width, names = len(header.cells), [header.cells[at] for at in places.values()]
    kept = [(table.columns[name], at, name in untrimmed) for name, at in places.items()]
    for number, row in enumerate(header.grid.rows, start=header.row + 1):
        if len(table.rows) + len(table.problems) > max_rows or number > max_rows + _BLANK_ROWS:
            break
        cells = [trimmed(row[at]) if at < len(row) else "" for at in places.values()]
        if cells == names or (cells.count("") == len(cells) and _blank(row)):
            continue  # joined files repeat their header
        if not table.rows and header.is_repeated_in(row):
            continue
        if len(row) < shortest or (shortest and not _blank(row[width:])):
            cause = f"it has {len(row)} cells, and the header has {width}"
            table.problems.append(CellProblem(number, None, cause))
            continue
        table.rows.append(number)
        for (column, at, as_written), cell in zip(kept, cells, strict=True):
            column.append(row[at] if as_written and cell else cell)
        if len(table.rows) > 1 and not _blank([row[at] for at in repeats if at < len(row)]):
            for column in (table.columns[name] for name in ids):
                column[-1] = column[-2] if column[-1] == "" else column[-1]
        if len(table.rows) <= _ROWS_SAMPLED:
            for at, cell in enumerate(row):
                if at in others and not is_missing(cell := trimmed(cell)):
                    table.ignored[others[at]].append(cell)
    else:
        if len(table.rows) <= max_rows:
            return
    raise BadTable(f"the table has more than {max_rows:,} rows")


def _blank(cells: Sequence[Cell]) -> bool:
    return all(trimmed(cell) == "" for cell in cells)
