"""Read the table in a file, whatever its encoding and its separator or sheet."""

import io
import sys
from collections.abc import Collection, Iterator, Sequence
from itertools import chain, islice
from typing import IO, NamedTuple

from app.tabular.decoding import LongText, decode
from app.tabular.grids import MAX_INFLATED_BYTES, Cell, is_workbook, sheet_grids, text_grids
from app.tabular.header import Column, Header, find_header, normalised_heading, trimmed
from app.tabular.numbers import DecimalMark
from app.tabular.problems import BadTable, CellProblem, quoted
from app.tabular.statistics_files import format_of, statistics_grid
from app.tabular.table import Table, is_missing

_ROWS_SAMPLED = 100
_BYTES_READ_WHOLE = 4 * 1024 * 1024  # of an open file of text
_BLANK_ROWS = 1_048_576  # a spreadsheet's height, which some write out in full

Wanted = Sequence[Column | str]  # a string is a column's name and its only heading


class ReadOptions(NamedTuple):
    """The user's answers to what a file may leave ambiguous."""

    encoding: str | None = None
    decimal: DecimalMark | None = None
    sheet: str | None = None
    missing: Collection[str] | None = None  # codes for a missing value, such as -99


class TableFile:
    """A file whose header has been found. The rows below it can be read once."""

    def __init__(
        self, source: bytes | IO[bytes], required: Wanted, stated: ReadOptions | None = None
    ) -> None:
        """Find the header row that has the `required` columns, or refuse the file.

        An open file must be seekable. If it holds a long text, that is never in memory as a whole.
        """
        content, long_file = (source, None) if isinstance(source, bytes) else _content_of(source)
        self._stated = stated or ReadOptions()
        self._guessed_encoding = False
        self._required = _as_columns(required)
        self._is_workbook = is_workbook(content)
        self._statistics_format = format_of(content)
        if self._statistics_format:
            grids = [statistics_grid(content, self._statistics_format, self._stated.encoding)]
        elif self._is_workbook:
            sheet = self._stated.sheet
            grids = [grid for grid in sheet_grids(content) if sheet in (None, grid.name)]
            if not grids:
                raise BadTable(f"the workbook has no visible sheet {quoted(sheet or '')}")
        elif long_file:
            long_text = LongText(long_file, self._stated.encoding)
            self._guessed_encoding = long_text.guessed
            grids = text_grids(long_text.pieces)
        else:
            text, self._guessed_encoding = decode(content, self._stated.encoding)
            grids = text_grids(lambda: [text])
        self.header = find_header(grids, self._required, self._is_workbook)
        self._notes = []
        if not self._is_workbook and self._skip_row_numbers():
            self._notes.append("Each row begins with a number that has no heading. It was skipped.")

    def _skip_row_numbers(self) -> bool:
        """Give a column of row numbers a blank heading, and return whether there is one.

        R's write.table numbers its rows in a first column, and gives that no heading.
        """
        header = self.header
        sample = list(islice(header.grid.rows, _ROWS_SAMPLED))
        grid = header.grid._replace(rows=chain(sample, header.grid.rows))
        rows = [row for row in sample if row]
        first_cells = {row[0] for row in rows if len(row) == len(header.cells) + 1}
        are_numbers = len(first_cells) == len(rows) and all(
            str(cell).isdigit() for cell in first_cells
        )
        has_row_numbers = are_numbers and not _are_blank([row[-1] for row in rows])
        cells = ["", *header.cells] if has_row_numbers else header.cells
        self.header = header._replace(grid=grid, cells=cells)
        return has_row_numbers

    def read(
        self,
        also_required: Wanted = (),
        optional: Wanted = (),
        max_rows: int = sys.maxsize,
        untrimmed: Collection[str] = (),
    ) -> Table:
        """Read the required columns, and those of the `optional` ones that the file has.

        The columns named in `untrimmed` keep the spaces around their cells.
        """
        table = self._read_below(self.header, also_required, optional, max_rows, untrimmed)
        if not table.rows:
            table.raise_problems()
            raise self.no_rows()
        return table

    def read_in_parts(
        self,
        optional: Wanted,
        rows_each: int,
        also_required: Wanted = (),
        untrimmed: Collection[str] = (),
    ) -> Iterator[Table]:
        """Read as `read` does, but yield a table for every so many rows. One may be empty."""
        header = self.header
        rows = header.grid.rows
        for first in rows:
            part = header.grid._replace(rows=chain([first], islice(rows, rows_each - 1)))
            yield self._read_below(
                header._replace(grid=part), also_required, optional, sys.maxsize, untrimmed
            )
            header = header._replace(row=header.row + rows_each)

    def no_rows(self) -> BadTable:
        """Return the refusal of a table that has only its header."""
        return BadTable(f"there are no rows below the header in row {self.header.row}")

    def _read_below(
        self,
        header: Header,
        also_required: Wanted,
        optional: Wanted,
        max_rows: int,
        untrimmed: Collection[str],
    ) -> Table:
        """Read the rest of the header's grid, whose rows are numbered on from the header's."""
        required = self._required + _as_columns(also_required)
        header.require(required)
        columns = {column.name: column for column in required}
        columns |= {
            column.name: column for column in _as_columns(optional) if column.name not in columns
        }
        indices = {}
        for name, column in columns.items():
            if (index := header.place(column)) is not None:
                indices[name] = index
        table = Table(
            rows=[],
            columns={name: [] for name in indices},
            comma_separated=header.grid.name == ",",
            guessed_encoding=self._guessed_encoding,
            stated_mark=self._stated.decimal,
            missing_codes=self._stated.missing or (),
            notes=list(self._notes),
            headings={name: header.cells[index] for name, index in indices.items()},
            has_typed_dates=bool(self._statistics_format),
            has_repeats=bool(header.repeat_places),
        )
        for name, in_file in table.headings.items():
            expected = columns[name].heading
            table.display_names[name] = (
                expected if normalised_heading(expected) == normalised_heading(in_file) else in_file
            )
        # A sheet leaves out a row's empty last cells. In text, a short row was cut off.
        min_cells = 0 if self._is_workbook else max(indices[column.name] for column in required) + 1
        id_columns = [name for name in indices if columns[name].identifies]
        _read_rows(
            table,
            header,
            indices,
            min_cells=min_cells,
            max_rows=max_rows,
            untrimmed=untrimmed,
            id_columns=id_columns,
        )
        return table


def read_table(
    content: bytes,
    required: Wanted,
    optional: Wanted = (),
    stated: ReadOptions | None = None,
    max_rows: int = sys.maxsize,
) -> Table:
    """Read the required and the optional columns of a file's table, and ignore the others."""
    return TableFile(content, required, stated).read((), optional, max_rows)


def _content_of(file: IO[bytes]) -> tuple[bytes, IO[bytes] | None]:
    """Return all of a file's bytes, and None; or, for a long text, its first bytes and the file."""
    size = file.seek(0, io.SEEK_END)
    file.seek(0)
    beginning = file.read(min(size, _BYTES_READ_WHOLE))
    if len(beginning) == size:
        return beginning, None
    if not (is_workbook(beginning) or format_of(beginning)):
        return beginning, file
    if size > MAX_INFLATED_BYTES:
        raise BadTable(f"above {MAX_INFLATED_BYTES // 2**20} MiB, a table must be saved as CSV")
    return beginning + file.read(), None


def _as_columns(columns: Wanted) -> list[Column]:
    """Turn each plain string into a `Column` with that name and heading."""
    return [Column(column, column) if isinstance(column, str) else column for column in columns]


def _read_rows(
    table: Table,
    header: Header,
    indices: dict[str, int],
    *,
    min_cells: int,
    max_rows: int,
    untrimmed: Collection[str],
    id_columns: list[str],
) -> None:
    """Fill the table with the rows below the header, taking each column from its index.

    A row that is cut off or too long becomes a problem, unless `min_cells` is 0. In REDCap's
    repeating rows, a blank id is taken from the row above. More than `max_rows` rows are refused.
    """
    ignored_headings = {
        index: heading
        for index, heading in enumerate(header.cells)
        if heading and index not in indices.values()
    }
    table.ignored = {heading: [] for heading in ignored_headings.values()}
    repeat_indices = header.repeat_places
    width = len(header.cells)
    headings = [header.cells[index] for index in indices.values()]
    targets = [(table.columns[name], index, name in untrimmed) for name, index in indices.items()]
    for number, row in enumerate(header.grid.rows, start=header.row + 1):
        if len(table.rows) + len(table.problems) > max_rows or number > max_rows + _BLANK_ROWS:
            break
        cells = [trimmed(row[index]) if index < len(row) else "" for index in indices.values()]
        if cells == headings or (cells.count("") == len(cells) and _are_blank(row)):
            continue  # joined files repeat their header
        if not table.rows and header.is_repeated_in(row):
            continue
        if len(row) < min_cells or (min_cells and not _are_blank(row[width:])):
            cause = f"it has {len(row)} cells, and the header has {width}"
            table.problems.append(CellProblem(number, None, cause))
            continue
        table.rows.append(number)
        for (column, index, as_written), cell in zip(targets, cells, strict=True):
            column.append(row[index] if as_written and cell else cell)
        repeat_cells = [row[index] for index in repeat_indices if index < len(row)]
        if len(table.rows) > 1 and not _are_blank(repeat_cells):
            for name in id_columns:
                ids = table.columns[name]
                if ids[-1] == "":
                    ids[-1] = ids[-2]
        if len(table.rows) <= _ROWS_SAMPLED:
            for index, cell in enumerate(row):
                if index in ignored_headings and not is_missing(trimmed(cell)):
                    table.ignored[ignored_headings[index]].append(trimmed(cell))
    else:
        if len(table.rows) <= max_rows:
            return
    raise BadTable(f"the table has more than {max_rows:,} rows")


def _are_blank(cells: Sequence[Cell]) -> bool:
    """Whether every cell is empty, or holds only spaces."""
    return all(trimmed(cell) == "" for cell in cells)
