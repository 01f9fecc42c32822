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

from app.tabular.dates import ORDERS, DateOrder, readings
from app.tabular.decoding import looks_western
from app.tabular.grids import Cell, Labelled
from app.tabular.numbers import DecimalMark, read_number, settle_mark
from app.tabular.problems import BadTable, CellProblem, quoted

_MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "none", ".", "-", "\\n", "#null!"})
_MISSING |= {f".{letter}" for letter in ascii_lowercase + "_"}  # Stata's and SAS's kinds of missing
_DECIMAL_ID = re.compile(r"([0-9]+)[.,](0+)")
_NO_CATEGORY = _MISSING - {"none", "-"}
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_EXACT_DIGITS = 1e15  # a spreadsheet rounds longer numbers

_Value = TypeVar("_Value")
_Id = TypeVar("_Id", str, str | None)


@dataclass
class Table:
    rows: list[int]  # their numbers in the file
    columns: dict[str, list[Cell]]  # by the names that were asked for
    comma_separated: bool = False
    guessed_encoding: bool = False
    stated_mark: DecimalMark | None = None
    missing_codes: Collection[str] = ()
    has_repeats: bool = False  # it is REDCap's, with several rows for a person
    has_typed_dates: bool = False  # it is a statistics program's, where no plain number is a date
    exact_blanks: Collection[str] = ()  # if there are any, no other word is a missing category
    problems: list[CellProblem] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # assumptions that the user should see
    headings: dict[str, str] = field(default_factory=dict)  # as the file writes them
    called: dict[str, str] = field(default_factory=dict)  # as problems name them
    ignored: dict[str, list[Cell]] = field(default_factory=dict)  # other columns' first cells

    def complain(self, position: int, column: str, cause: str) -> None:
        self.problems.append(
            CellProblem(self.rows[position], self.called.get(column, column), cause)
        )

    def raise_problems(self) -> None:
        if self.problems:
            # A cell's first problem is the cause of any others.
            first = {problem[:2]: problem for problem in reversed(self.problems)}
            raise BadTable.listing(list(reversed(first.values())))

    def convert(self, column: str, read: Callable[[Cell], _Value]) -> list[_Value | None]:
        """None where `read` raises ValueError, whose words follow the cell's in the problem."""
        values: list[_Value | None] = []
        for position, cell in enumerate(self.columns[column]):
            try:
                values.append(read(cell))
            except ValueError as error:
                self.complain(position, column, f"{quoted(_text(cell))} {error}")
                values.append(None)
        return values

    def keep_rows(self, positions: Sequence[int]) -> None:
        self.rows = [self.rows[at] for at in positions]
        self.columns = {name: [own[at] for at in positions] for name, own in self.columns.items()}

    def labels(self, column: str) -> list[str]:
        """Text that only has to tell rows apart, so a wrongly guessed code page does no harm."""
        return [_text(cell) for cell in self.columns[column]]

    def categories(self, column: str) -> list[str | None]:
        """None for a blank or an NA. "none" and "-" can be categories."""
        if self.exact_blanks:
            cells = self.columns[column]
            return [
                None if _text(c) in self.exact_blanks or self._is_code(c) else _text(c)
                for c in cells
            ]
        return [
            None
            if _text(cell).lower() in _NO_CATEGORY or self._is_code(cell)
            else normalize("NFC", getattr(cell, "label", _text(cell)))
            for cell in self.columns[column]
        ]

    def choices(self, column: str, spell: Callable[[str], str]) -> list[str | None]:
        """`spell` gives the choice that a word or code means, or raises ValueError."""

        def read(cell: Cell) -> str | None:
            for text in (getattr(cell, "label", ""), _text(cell)):
                with suppress(ValueError):
                    return spell(_whole(text))
            return None if is_missing(cell) or self._is_code(cell) else spell(_text(cell))

        return self.convert(column, read)

    def whole_ids(self, ids: list[_Id]) -> list[_Id]:
        """Without the decimals in `101.00`, if every id is a whole number."""
        found = [one for text in set(ids) if text and (one := _DECIMAL_ID.fullmatch(text))]
        if not (found and all(_whole(text).isdigit() for text in set(ids) if text)):
            return ids
        first = min(one[0] for one in found)
        if all(len(one[2]) == 3 and len(one[1]) <= 3 for one in found):
            self.notes.append(
                f"The id {quoted(first)} may have decimals or thousands. It was kept."
            )
            return ids
        self.notes.append(f"The ids have decimals. {quoted(first)} was read as {_whole(first)}.")
        return [text and _whole(text) for text in ids]

    def is_text(self, column: str) -> bool:
        """Whether it has words and no digits alone. A column with both has a typing mistake."""
        if self.exact_blanks:  # there, no word is a mistake
            names = set(filter(None, self.categories(column)))
            values = [read_number(name, self._mark or "point") for name in names]
            return None in values or (
                len(set(values)) < len(values) and any(map(str.isalpha, names))
            )
        cells = set(self.columns[column])
        texts = {_text(cell) for cell in cells if not (is_missing(cell) or self._is_code(cell))}
        numbers = {t for t in texts if read_number(t, "point") is not None}
        numbers |= {t for t in texts if read_number(t, "comma") is not None}
        return numbers != texts and all(text.isalpha() for text in numbers)  # such as "yes"

    def exact_texts(self, column: str) -> list[str | None]:
        """Text that is stored, and must be what its author meant."""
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
        """None for a blank, an NA, or one of the lower-case words `missing`.

        A column that is `coded` may also hold the user's codes for a missing value. One whose
        labels are yes and no is read by those, since its codes may be 1 and 2.
        """
        is_yes_or_no = _is_yes_or_no(set(self.columns[column]))

        @cache
        def read(cell: Cell) -> float | None:
            if coded and self._is_code(cell):
                return None
            if is_yes_or_no and isinstance(cell, float):
                return _by_its_label(cell)
            if isinstance(cell, float):
                return cell
            text = _text(cell)
            return (
                None if text.lower() in _MISSING or text.lower() in missing else self._number(text)
            )

        return self.convert(column, read)

    def dates(
        self, column: str, order: DateOrder | None = None, alongside: Collection[str] = ()
    ) -> list[date | None]:
        """None for a blank. Unless it is stated, the order of day and month is settled from the
        whole column and the date columns `alongside` it."""

        def read(cell: Cell) -> dict[DateOrder, date]:
            if self.has_typed_dates and isinstance(cell, float) and len(_text(cell)) == 5:
                raise ValueError("is a number of days since an unknown date; give it a date format")
            return _date_readings(cell)

        found = self.convert(column, cache(read))
        cells = [cell for name in {column, *alongside} for cell in self.columns[name]]
        orders = [order] if order else _likeliest_orders(Counter(cells))
        named = [f"{_ORDER_NAMES[o]} ({o})" for o in orders]
        days: list[date | None] = []
        for position, options in enumerate(found):
            meanings = sorted({options[o] for o in orders if o in options}) if options else []
            days.append(meanings[0] if len(meanings) == 1 else None)
            if options and len(meanings) != 1:
                cause = (
                    f"could be {' or '.join(map(str, meanings))}, and the column does not settle "
                    f"it; state the date order, {' or '.join(named)}"
                    if meanings
                    else f"is no date with the {_ORDER_NAMES[orders[0]]}, as the column has it"
                )
                self.complain(position, column, f"{quoted(self.columns[column][position])} {cause}")
        return days

    @cached_property
    def _mark(self) -> DecimalMark | None:
        texts = (cell for cell in chain(*self.columns.values()) if isinstance(cell, str))
        return self.stated_mark or settle_mark(texts)

    def _is_code(self, cell: Cell) -> bool:
        if not self.missing_codes:
            return False
        text = _text(cell).lower()
        number = read_number(text, self._mark or "point")
        return any(
            text == code.lower() or (number is not None and number == read_number(code, "point"))
            for code in self.missing_codes
        )

    def _number(self, text: str) -> float:
        plain = self.comma_separated and "," not in text
        mark = self._mark or ("point" if plain else None)
        value = read_number(text, mark or "point")
        if mark is None and value != read_number(text, "comma"):
            raise ValueError("has a decimal mark or a thousands mark; state the decimal mark")
        if value is None:
            raise ValueError("is not a number" + (f" with a decimal {mark}" if mark else ""))
        return value

    def _exact_text(self, cell: Cell) -> str:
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
    return _text(cell).lower() in _MISSING


def _is_yes_or_no(cells: set[Cell]) -> bool:
    """Whether its labels say both, and it is no scale that rises from no to yes."""
    labelled = [cell for cell in cells if isinstance(cell, Labelled)]
    codes = {cell.yes_or_no: cell for cell in labelled}
    return codes.keys() >= {0, 1} and not any(codes[0] < cell < codes[1] for cell in labelled)


def _by_its_label(cell: float) -> float:
    if isinstance(cell, Labelled) and cell.yes_or_no is not None:
        return cell.yes_or_no
    label = f" but {quoted(cell.label)}" if isinstance(cell, Labelled) else ""
    raise ValueError(
        f"is neither yes nor no{label}; if it stands for missing, add --missing {cell:g}"
    )


def _whole(text: str) -> str:
    return re.sub(r"(?<=[0-9])[.,]0+$", "", text)


def _text(cell: Cell) -> str:
    return str(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def _date_readings(cell: Cell) -> dict[DateOrder, date]:
    if isinstance(cell, datetime):
        return dict.fromkeys(ORDERS, cell.date())
    return {} if is_missing(cell) else readings(_text(cell))


def _likeliest_orders(cells: Counter[Cell]) -> list[DateOrder]:
    # A two-digit year comes first only between dashes, as in 27-01-31.
    dashed = any(re.match("[0-9]{2}-[0-9]{2}-[0-9]{2}(?![0-9])", _text(cell)) for cell in cells)
    considered, fits = ORDERS if dashed else ORDERS[:2], Counter[DateOrder]()
    for cell, count in cells.items():
        with suppress(ValueError):
            fits.update(dict.fromkeys(_date_readings(cell), count))
    best = max(fits[order] for order in considered)
    return [order for order in considered if fits[order] == best]
