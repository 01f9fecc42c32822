"""A roster's phone numbers and names. No problem or note repeats one."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from app.service.participants.contacts import read_name
from app.tabular.decoding import looks_western
from app.tabular.table import Table, is_missing
from app.trial.participants.phone_numbers import read_country, read_from_table

_NAMES_THAT_LOOK_MISSING = ("Na", "Nan")


def phones_in(table: Table, stated_country: str | None) -> list[str | None]:
    """Return each row's number in E.164; None for a blank cell, or one that is a problem."""
    countries: Sequence[str | None] = [None] * len(table.rows)
    if "phone_country" in table.columns:
        countries = table.convert(
            "phone_country", lambda cell: read_country(str(cell)) if cell != "" else None
        )
    is_rounded = _has_single_precision(table)

    def read(position: int, text: str) -> str:
        """Return the number in one cell, by its row's country or else the stated one."""
        if is_rounded:
            raise ValueError("was rounded by being stored as a float; store the numbers as text")
        return read_from_table(text, countries[position] or stated_country)

    return _read_unquoted(table, "phone", read)


def names_in(table: Table) -> list[str | None]:
    """Return each row's name; None for a blank cell, or one that is a problem."""

    def read(_position: int, text: str) -> str:
        """Return the name in one cell, unless a wrong encoding has spoilt it."""
        if table.guessed_encoding and not looks_western(text[:1_000]):
            raise ValueError("is not UTF-8; save the file as UTF-8, or state its encoding")
        return read_name(text)

    names = _read_unquoted(table, "name", read)
    if table.guessed_encoding and not all(name.isascii() for name in names if name):
        table.notes.append(
            "The file does not name its encoding, so its names were read as Windows-1252. If "
            "their accents are wrong, state the encoding."
        )
    return names


def refuse_shared_numbers(table: Table, phones: dict[int, str]) -> None:
    """Make a problem of every row, by position, whose number another of these rows has too.

    The first is no likelier to be right than the others.
    """
    positions_by_phone = defaultdict(list)
    for position, phone in phones.items():
        positions_by_phone[phone].append(position)
    for first, *others in positions_by_phone.values():
        pairs = [(first, others[0]), *((other, first) for other in others)] if others else []
        for position, twin in pairs:
            cause = f"is also in row {table.rows[twin]}, and two people cannot share one"
            table.add_problem(position, "phone", cause)


def _read_unquoted(table: Table, column: str, read: Callable[[int, str], str]) -> list[str | None]:
    """Read each filled cell, given its position. Unlike `Table.convert`, no problem quotes it."""
    values: list[str | None] = [None] * len(table.rows)
    cells = zip(table.columns[column], table.categories(column), strict=True)
    for position, (cell, text) in enumerate(cells):
        if cell in _NAMES_THAT_LOOK_MISSING:
            text = str(cell)
        elif text is None or is_missing(cell):
            continue
        try:
            values[position] = read(position, text)
        except ValueError as error:
            table.add_problem(position, column, str(error))
    return values


def _has_single_precision(table: Table) -> bool:
    """Whether a statistics file holds the numbers as Stata's default float, of seven digits."""
    numbers = np.array([cell for cell in table.columns["phone"] if isinstance(cell, float)])
    long = numbers[(numbers > 2**27) & (numbers < 1e16)]
    return table.has_typed_dates and long.size > 0 and bool(np.all(long.astype("f4") == long))
