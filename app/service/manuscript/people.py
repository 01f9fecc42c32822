"""The primary outcome and the baseline's further columns, from a table of people."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple
from unicodedata import normalize

import numpy as np

from app.analysis.people_file import read_people_file
from app.service.manuscript.options import ManuscriptOptions
from app.tabular.far_values import far_values_note
from app.tabular.problems import BadTable, quoted
from app.tabular.reader import ReadOptions
from app.tabular.table import Table
from app.trial.errors import Invalid

_AS_CATEGORIES = re.compile(r"C\((.+)\)")
_MOST_CATEGORIES = 30

Value = float | str | None


class People(NamedTuple):
    """What the authors' own file says of the participants, by the service's ids."""

    with_outcome: Collection[str] | None = None  # None if no primary outcome was named
    columns: Mapping[str, Mapping[str, Value]] = MappingProxyType({})  # by heading, then by id
    warnings: Sequence[str] = ()  # they can name ids, so they go into no file


def check_file_is_used(has_file: bool, options: ManuscriptOptions) -> None:
    """Refuse a people file with no column to read, and columns with no file to read them from."""
    if has_file and not (options.outcome or options.columns):
        cause = "name the people file's primary outcome, its columns for the baseline, or both"
        raise Invalid("invalid_input", f"outcome: {cause}")
    if not has_file and (options.outcome or options.columns):
        name = "outcome" if options.outcome else "columns"
        raise Invalid("invalid_input", f"{name}: needs a people file, with a row for each person")


def read_people(content: bytes, options: ManuscriptOptions, ids: Sequence[str]) -> People:
    """Read the columns that the options name, for the participants with these ids."""
    is_categories = {
        _AS_CATEGORIES.sub(r"\1", name): bool(_AS_CATEGORIES.fullmatch(name))
        for name in options.columns
    }
    names = dict.fromkeys(filter(None, [options.outcome, *is_categories]))
    stated = ReadOptions(options.encoding, options.decimal, options.sheet, options.missing)
    match = read_people_file(content, names, ids, options.people_id, stated)
    columns = {
        name: _baseline_values(match.table, name, forced) for name, forced in is_categories.items()
    }
    # As numbers, since the analysis reads it so. A word such as "refused" is no outcome.
    outcomes = {options.outcome: match.table.numbers(options.outcome)} if options.outcome else {}
    match.table.raise_problems()
    with_outcome = None
    for values in outcomes.values():
        with_outcome = {who for who, value in zip(ids, values, strict=True) if value is not None}
    doubts = (
        doubt for name, values in {**columns, **outcomes}.items() for doubt in _doubts(name, values)
    )
    by_id = {name: dict(zip(ids, values, strict=True)) for name, values in columns.items()}
    return People(with_outcome, by_id, [*match.warnings, *doubts])


def _doubts(name: str, values: Sequence[Value]) -> Iterator[str]:
    """Warn of a number that may be a code for missing, and of one category in two spellings."""
    numbers = [value for value in values if isinstance(value, int | float)]
    yield from far_values_note(name, np.array(numbers, np.float64))
    spellings: dict[str, str] = {}
    for category in dict.fromkeys(value for value in values if isinstance(value, str)):
        loosely = re.sub(r"[.,]0*$", "", normalize("NFKC", category).casefold())
        if (first := spellings.setdefault(loosely, category)) != category:
            yield f"{name} has both {quoted(first)} and {quoted(category)}. They were kept apart."


def _baseline_values(table: Table, name: str, as_categories: bool) -> Sequence[Value]:
    """Read a column as measurements or as categories. Refuse one of names, dates or comments."""
    categories = table.categories(name)
    known = [cell for cell, text in zip(table.columns[name], categories, strict=True) if text]
    # A measurement in SPSS or Stata may have a label for one code, but not for each value.
    is_labelled = all(getattr(cell, "label", "") for cell in known)
    if not (as_categories or is_labelled or table.is_text(name)):
        return table.numbers(name)
    if (count := len(set(categories) - {None})) > _MOST_CATEGORIES:
        raise BadTable(
            f"{name} has {count:,} different values, and a baseline table lists at most "
            f"{_MOST_CATEGORIES} categories; group them first"
        )
    return categories
