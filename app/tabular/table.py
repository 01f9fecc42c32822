"""A table's columns, read as text, numbers or dates. Problems are collected, not raised."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, datetime
from functools import cache, cached_property
from itertools import chain
from string import ascii_lowercase
from typing import TypeVar
from unicodedata import normalize

from app.tabular.dates import ORDERS, DateOrder, date_readings
from app.tabular.decoding import looks_western
from app.tabular.grids import Cell, Labelled
from app.tabular.numbers import DecimalMark, read_number, settle_mark
from app.tabular.problems import BadTable, CellProblem, quoted

_MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", ".", "-", "\\n", "#null!"})
_MISSING |= {f".{letter}" for letter in ascii_lowercase + "_"}  # Stata's and SAS's kinds of missing
_DECIMAL_ID = re.compile(r"(?P<whole>[0-9]+)[.,](?P<zeros>0+)")
_MISSING_CATEGORY = _MISSING - {"none", "-"}  # these two can be the names of categories
ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_EXACT_DIGITS = 1e15  # a spreadsheet rounds longer numbers

_Value = TypeVar("_Value")
_Id = TypeVar("_Id", str, str | None)


@dataclass
class Table:
    """The columns that were read from a file, with the problems and notes found in them so far.

    A position is an index into `rows` and into every column.
    """

    rows: list[int]  # each row's number in the file
    columns: dict[str, list[Cell]]  # by the names that were asked for
    comma_separated: bool = False
    guessed_encoding: bool = False
    stated_mark: DecimalMark | None = None
    missing_codes: Collection[str] = ()
    has_repeats: bool = False  # a REDCap export, with several rows for a person
    has_typed_dates: bool = False  # a statistics file, in which no plain number is a date
    exact_blanks: Collection[str] = ()  # if any are given, only these mean a missing category
    problems: list[CellProblem] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # assumptions that the user should see
    headings: dict[str, str] = field(default_factory=dict)  # by column, its heading in the file
    display_names: dict[str, str] = field(default_factory=dict)  # by column, what problems call it
    ignored: dict[str, list[Cell]] = field(default_factory=dict)  # other columns' first cells

    def add_problem(self, position: int, column: str, cause: str) -> None:
        """Record a problem with the cell at this position of the column."""
        self.problems.append(
            CellProblem(self.rows[position], self.display_names.get(column, column), cause)
        )

    def raise_problems(self) -> None:
        """Refuse the table if any problem was recorded, listing the first one of each cell."""
        if self.problems:
            # A cell's first problem is the cause of any others.
            first = {(problem.row, problem.column): problem for problem in reversed(self.problems)}
            raise BadTable.listing(list(reversed(first.values())))

    def convert(self, column: str, read: Callable[[Cell], _Value]) -> list[_Value | None]:
        """Apply `read` to each cell of a column.

        A ValueError gives None, and is recorded as a problem in which its words follow the cell's.
        """
        values: list[_Value | None] = []
        for position, cell in enumerate(self.columns[column]):
            try:
                values.append(read(cell))
            except ValueError as error:
                self.add_problem(position, column, f"{quoted(_text(cell))} {error}")
                values.append(None)
        return values

    def keep_rows(self, positions: Sequence[int]) -> None:
        """Drop every row but those at these positions."""
        self.rows = [self.rows[position] for position in positions]
        self.columns = {
            name: [cells[position] for position in positions]
            for name, cells in self.columns.items()
        }

    def labels(self, column: str) -> list[str]:
        """Return a column as text that only has to tell rows apart.

        A wrongly guessed code page does no harm there, so it is not checked.
        """
        return [_text(cell) for cell in self.columns[column]]

    def categories(self, column: str) -> list[str | None]:
        """Return a column as categories, with None for a blank, an NA or a missing code.

        "none" and "-" can be categories.
        """
        if self.exact_blanks:
            cells = self.columns[column]
            return [
                None
                if _text(cell) in self.exact_blanks or self._is_missing_code(cell)
                else _text(cell)
                for cell in cells
            ]
        return [
            None
            if _text(cell).lower() in _MISSING_CATEGORY or self._is_missing_code(cell)
            else normalize("NFC", getattr(cell, "label", _text(cell)))
            for cell in self.columns[column]
        ]

    def choices(self, column: str, spell: Callable[[str], str]) -> list[str | None]:
        """Return a column as choices from a fixed set, with None where one is missing.

        `spell` gives the choice that a word or code means, or raises ValueError.
        """

        def read(cell: Cell) -> str | None:
            """Return the choice that the cell's label means, or else that its text means."""
            for text in (getattr(cell, "label", ""), _text(cell)):
                with suppress(ValueError):
                    return spell(_without_zero_decimals(text))
            return None if is_missing(cell) or self._is_missing_code(cell) else spell(_text(cell))

        return self.convert(column, read)

    def whole_ids(self, ids: list[_Id]) -> list[_Id]:
        """Return the ids without decimals such as those of `101.00`, if all are whole numbers."""
        distinct = {text for text in ids if text}
        matches = list(filter(None, map(_DECIMAL_ID.fullmatch, distinct)))
        if not (matches and all(_without_zero_decimals(text).isdigit() for text in distinct)):
            return ids
        first = min(match[0] for match in matches)
        if all(len(match["zeros"]) == 3 and len(match["whole"]) <= 3 for match in matches):
            self.notes.append(
                f"The id {quoted(first)} may have decimals or thousands. It was kept."
            )
            return ids
        whole = _without_zero_decimals(first)
        self.notes.append(f"The ids have decimals. {quoted(first)} was read as {whole}.")
        return [text and _without_zero_decimals(text) for text in ids]

    def is_text(self, column: str) -> bool:
        """Whether a column holds words and no numerals. A column with both has a typing mistake."""
        if self.exact_blanks:  # in an export, no word is a typing mistake
            names = set(filter(None, self.categories(column)))
            values = [read_number(name, self._decimal_mark or "point") for name in names]
            return None in values or (
                len(set(values)) < len(values) and any(map(str.isalpha, names))
            )
        cells = set(self.columns[column])
        texts = {
            _text(cell) for cell in cells if not (is_missing(cell) or self._is_missing_code(cell))
        }
        numbers = {text for text in texts if read_number(text, "point") is not None}
        numbers |= {text for text in texts if read_number(text, "comma") is not None}
        return numbers != texts and all(text.isalpha() for text in numbers)  # such as "yes"

    def exact_texts(self, column: str) -> list[str | None]:
        """Return a column of text that will be stored, and so must be what its author meant.

        A cell that a spreadsheet or a guessed encoding may have changed gives a problem or a note.
        """
        texts = self.convert(column, self._exact_text)
        accented = next((text for text in texts if text and not text.isascii()), None)
        if self.guessed_encoding and accented:
            self.notes.append(
                f"The file does not name its encoding. It was read as Windows-1252, which gives "
                f"{quoted(accented)}; if that is wrong, state the encoding."
            )
        return texts

    def numbers(
        self, column: str, missing: Collection[str] = (), coded: bool = True
    ) -> list[float | None]:
        """Return a column as numbers, with None for a blank, an NA or a word in `missing`.

        The words in `missing` are in lower case. A column that is `coded` may also hold the user's
        codes for a missing value. One whose labels are yes and no is read by those, since its codes
        may be 1 and 2.
        """
        is_yes_or_no = _is_yes_or_no(set(self.columns[column]))

        @cache
        def read(cell: Cell) -> float | None:
            """Return one cell's number, or None if it is missing."""
            if coded and self._is_missing_code(cell):
                return None
            if is_yes_or_no and isinstance(cell, float):
                return _yes_or_no_by_label(cell)
            if isinstance(cell, float):
                return cell
            text = _text(cell)
            if text.lower() in _MISSING or text.lower() in missing:
                return None
            return self._number(text)

        return self.convert(column, read)

    def dates(
        self, column: str, order: DateOrder | None = None, alongside: Collection[str] = ()
    ) -> list[date | None]:
        """Return a column as dates, with None for a blank.

        Unless it is stated, the order of day and month is settled from the whole column and the
        date columns `alongside` it.
        """

        def read(cell: Cell) -> dict[DateOrder, date]:
            """Return one cell's date under each order of day and month that allows it."""
            if self.has_typed_dates and isinstance(cell, float) and len(_text(cell)) == 5:
                raise ValueError("is a number of days since an unknown date; give it a date format")
            return _date_readings(cell)

        readings_by_row = self.convert(column, cache(read))
        cells = [cell for name in {column, *alongside} for cell in self.columns[name]]
        orders = [order] if order else likeliest_orders(Counter(cells))
        order_names = [f"{ORDER_NAMES[likely]} ({likely})" for likely in orders]
        days: list[date | None] = []
        for position, options in enumerate(readings_by_row):
            meanings = (
                sorted({options[likely] for likely in orders if likely in options})
                if options
                else []
            )
            days.append(meanings[0] if len(meanings) == 1 else None)
            if options and len(meanings) != 1:
                cause = (
                    f"could be {' or '.join(map(str, meanings))}, and the column does not settle "
                    f"it; state the date order, {' or '.join(order_names)}"
                    if meanings
                    else f"is no date with the {ORDER_NAMES[orders[0]]}, as the column has it"
                )
                self.add_problem(
                    position, column, f"{quoted(self.columns[column][position])} {cause}"
                )
        return days

    @cached_property
    def _decimal_mark(self) -> DecimalMark | None:
        """The decimal mark that the user stated, or else the one that the table's numbers show."""
        texts = (cell for cell in chain(*self.columns.values()) if isinstance(cell, str))
        return self.stated_mark or settle_mark(texts)

    def _is_missing_code(self, cell: Cell) -> bool:
        """Whether the cell is one of the user's codes for a missing value, as text or a number."""
        if not self.missing_codes:
            return False
        text = _text(cell).lower()
        number = read_number(text, self._decimal_mark or "point")
        return any(
            text == code.lower() or (number is not None and number == read_number(code, "point"))
            for code in self.missing_codes
        )

    def _number(self, text: str) -> float:
        """Read a number by the table's decimal mark. Raise ValueError if it is none or unclear."""
        implies_point = self.comma_separated and "," not in text
        mark = self._decimal_mark or ("point" if implies_point else None)
        value = read_number(text, mark or "point")
        if mark is None and value != read_number(text, "comma"):
            raise ValueError("has a decimal mark or a thousands mark; state the decimal mark")
        if value is None:
            raise ValueError("is not a number" + (f" with a decimal {mark}" if mark else ""))
        return value

    def _exact_text(self, cell: Cell) -> str:
        """Return the cell's text. Raise ValueError if a spreadsheet or a code page spoilt it."""
        text = _text(cell)
        if isinstance(cell, datetime):
            raise ValueError("was made a date by a spreadsheet; format the column as text")
        rounded = isinstance(cell, float) and abs(cell) >= _EXACT_DIGITS
        if rounded or re.fullmatch(r"[0-9][.,][0-9]+E\+[0-9]+", text):
            raise ValueError("was rounded by a spreadsheet; format the column as text")
        if self.guessed_encoding and not looks_western(text[:1_000]):
            raise ValueError("is not UTF-8; save the file as UTF-8, or state its encoding")
        return text


def is_missing(cell: Cell) -> bool:
    """Whether the cell is blank, or a usual word for a missing value such as NA."""
    return _text(cell).lower() in _MISSING


def _is_yes_or_no(cells: set[Cell]) -> bool:
    """Whether the cells' labels include yes and no, and are no scale that rises from no to yes."""
    labelled = [cell for cell in cells if isinstance(cell, Labelled)]
    codes = {cell.yes_or_no: cell for cell in labelled}
    return codes.keys() >= {0, 1} and not any(codes[0] < cell < codes[1] for cell in labelled)


def _yes_or_no_by_label(cell: float) -> float:
    """Return 1 or 0 as the cell's label says yes or no. Raise ValueError if it says neither."""
    if isinstance(cell, Labelled) and cell.yes_or_no is not None:
        return cell.yes_or_no
    label = f" but {quoted(cell.label)}" if isinstance(cell, Labelled) else ""
    raise ValueError(
        f"is neither yes nor no{label}; if it stands for missing, add --missing {cell:g}"
    )


def _without_zero_decimals(text: str) -> str:
    """Cut decimals that are all zeros off a number's text, so that "101.00" becomes "101"."""
    return re.sub(r"(?<=[0-9])[.,]0+$", "", text)


def _text(cell: Cell) -> str:
    """Return a cell as text, with no ".0" after a whole number."""
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def _date_readings(cell: Cell) -> dict[DateOrder, date]:
    """Return the date that a cell means under each possible order; none for a missing cell."""
    if isinstance(cell, datetime):
        return dict.fromkeys(ORDERS, cell.date())
    return {} if is_missing(cell) else date_readings(_text(cell))


def likeliest_orders(cells: Counter[Cell]) -> list[DateOrder]:
    """Return the orders of day, month and year under which the most cells are valid dates."""
    # A two-digit year comes first only between dashes, as in 27-01-31.
    dashed = any(re.match("[0-9]{2}-[0-9]{2}-[0-9]{2}(?![0-9])", _text(cell)) for cell in cells)
    considered = ORDERS if dashed else ORDERS[:2]
    fits = Counter[DateOrder]()
    for cell, count in cells.items():
        with suppress(ValueError):
            fits.update(dict.fromkeys(_date_readings(cell), count))
    best = max(fits[order] for order in considered)
    return [order for order in considered if fits[order] == best]
