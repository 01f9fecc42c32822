"""Read a table that is too long to hold, a part at a time.

The decimal mark and the order of day and month hold for the whole file. Where a part leaves one of
them open, and it matters, the file is searched for a part that settles it.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import IO, TypeVar

from app.tabular.dates import DateOrder
from app.tabular.grids import Cell
from app.tabular.moments import (
    Moment,
    cached_date_readings,
    doubtful_date_in,
    read_moment,
    with_date,
)
from app.tabular.numbers import DecimalMark, read_number, settle_mark
from app.tabular.problems import BadTable
from app.tabular.reader import ReadOptions, TableFile, Wanted
from app.tabular.table import Table, likeliest_orders

_ROWS_IN_A_PART = 20_000

_Convention = TypeVar("_Convention")


class TableInParts:
    """A file's table. Iterating gives its parts, whose numbers and moments are read here."""

    def __init__(
        self,
        file: IO[bytes],
        required: Wanted,
        optional: Wanted,
        stated: ReadOptions,
        date_order: DateOrder | None,
        max_rows: int,
    ) -> None:
        self._open = partial(TableFile, file, required, stated)
        self._optional = optional
        self._max_rows = max_rows
        self._mark = stated.decimal
        self._order = date_order
        self._searched: set[str] = set()  # the columns whose convention was searched for

    def __iter__(self) -> Iterator[Table]:
        """Yield the parts from the first. Refuse a table with no rows, or with too many."""
        file = self._open()
        row_count = 0
        for part in file.read_in_parts(self._optional, _ROWS_IN_A_PART):
            row_count += len(part.rows) + len(part.problems)
            if row_count > self._max_rows:
                raise BadTable(f"the table has more than {self._max_rows:,} rows")
            yield part
        if not row_count:
            raise file.no_rows()

    def numbers(self, part: Table, column: str) -> list[float | None]:
        """Return a part's column as `Table.numbers` does, by the whole file's decimal mark."""

        def mark_in(table: Table) -> DecimalMark | None:
            return settle_mark(cell for cell in table.columns[column] if isinstance(cell, str))

        self._mark = self._mark or mark_in(part)
        if not self._mark and any(map(_depends_on_mark, set(part.columns[column]))):
            self._mark = self._search(column, mark_in)
        alone = replace(part, columns={column: part.columns[column]}, stated_mark=self._mark)
        return alone.numbers(column)

    def moments(self, part: Table, column: str, date_column: str) -> list[Moment | None]:
        """Return a part's column as moments, with None and a problem for each that is not one.

        A time of day alone takes its date from `date_column`, if the table has that.
        """

        def cells_in(table: Table) -> list[Cell]:
            if date_column not in table.columns:
                return table.columns[column]
            return list(map(with_date, table.columns[column], table.columns[date_column]))

        def order_in(table: Table) -> DateOrder | None:
            orders = likeliest_orders(_doubtful_dates(cells_in(table)))
            return orders[0] if len(orders) == 1 else None

        cells = cells_in(part)
        orders = [self._order] if self._order else self._orders_of(cells, column, order_in)

        def read(cell: Cell) -> Moment:
            if part.has_typed_dates and isinstance(cell, float):
                raise ValueError("is a count since an unknown date; give it a date format")
            return read_moment(cell, orders)

        return replace(part, columns={column: cells}).convert(column, read)

    def _orders_of(
        self, cells: list[Cell], column: str, order_in: Callable[[Table], DateOrder | None]
    ) -> list[DateOrder]:
        """Return the orders that these cells' dates may have, and keep one that is settled."""
        dates = _doubtful_dates(cells)
        orders = likeliest_orders(dates)
        if len(orders) == 1:
            self._order = orders[0]
        elif any(map(_depends_on_order, dates)):
            self._order = self._search(column, order_in)
        return [self._order] if self._order else orders

    def _search(
        self, column: str, settle: Callable[[Table], _Convention | None]
    ) -> _Convention | None:
        """Return the column's convention by the first part that settles it. It looks only once."""
        if column in self._searched:
            return None
        self._searched.add(column)
        return next(filter(None, map(settle, self)), None)


def _doubtful_dates(cells: list[Cell]) -> Counter[Cell]:
    """Count the dates among these moments whose order of day and month is not ISO's."""
    return Counter(filter(None, map(doubtful_date_in, cells)))


def _depends_on_mark(cell: Cell) -> bool:
    """Whether the cell is another number with a decimal point than with a decimal comma."""
    return isinstance(cell, str) and read_number(cell, "point") != read_number(cell, "comma")


def _depends_on_order(cell: Cell) -> bool:
    """Whether the cell is more than one date, by the order of its parts."""
    with suppress(ValueError):
        return len(set(cached_date_readings(str(cell)).values())) > 1
    return False
