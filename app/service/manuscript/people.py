"""The primary outcome and the baseline's further columns, from a table of people."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from itertools import compress
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from app.analysis.missing_codes import raise_with_missing_advice
from app.analysis.people_file import read_people_file
from app.analysis.terms import Variable, code_warnings, is_nan, spelling_warnings
from app.analysis.variables import values_of
from app.bandit.model import Array
from app.service.manuscript.options import PeopleOptions
from app.tabular.far_values import far_values_note
from app.tabular.numbers import YES_OR_NO
from app.tabular.problems import BadTable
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
    without_control: Collection[str] = ()


def check_file_is_used(has_file: bool, options: PeopleOptions) -> None:
    """Refuse a people file with no column to read, and columns with no file to read them from."""
    given = [name for name in ("outcome", "controls", "columns") if getattr(options, name)]
    if has_file and not given:
        cause = "name the people file's primary outcome, further columns of it, or both"
        raise Invalid("invalid_input", f"outcome: {cause}")
    if given and not has_file:
        cause = "needs a people file, with a row for each person"
        raise Invalid("invalid_input", f"{given[0]}: {cause}")
    if options.controls and options.outcome in (None, *columns_in(options.controls)):
        raise Invalid("invalid_input", "controls: they need an outcome that is not among them")


def columns_in(terms: Iterable[str]) -> dict[str, bool]:
    """Return the columns that these terms name, each with whether any is written as C(column)."""
    is_categories: dict[str, bool] = {}
    for term in terms:
        coded = _AS_CATEGORIES.fullmatch(term)
        name = coded[1] if coded else term
        is_categories[name] = is_categories.get(name, False) or bool(coded)
    return is_categories


def read_people(content: bytes, options: PeopleOptions, ids: Sequence[str]) -> People:
    """Read the columns that the options name, for the participants with these ids."""
    baseline = columns_in([*options.columns, *options.controls])
    names = dict.fromkeys(filter(None, [options.outcome, *baseline]))
    match = read_people_file(content, names, ids, options.people_id, options.read_options())
    people = people_in(match.table, ids, options.outcome, columns_in(options.controls), baseline)
    return people._replace(warnings=[*match.warnings, *people.warnings])


def people_in(
    table: Table,
    ids: Sequence[str],
    outcome: str | None,
    controls: Mapping[str, bool],
    baseline: Mapping[str, bool],
) -> People:
    """Read a table that has a row for each of the ids. The columns are as `columns_in` has them."""
    columns = {name: _baseline_values(table, name, forced) for name, forced in baseline.items()}
    # As numbers, since the analysis reads it so. A word such as "refused" is no outcome.
    outcomes = {outcome: table.numbers(outcome)} if outcome else {}
    lacks_a_control = np.zeros(len(ids), bool)
    for name, forced in controls.items():
        lacks_a_control |= is_nan(values_of(table, Variable(name, forced), []))
    raise_with_missing_advice(table)
    with_outcome = None
    for values in outcomes.values():
        with_outcome = {who for who, value in zip(ids, values, strict=True) if value is not None}
    doubts = [
        doubt for name, values in {**columns, **outcomes}.items() for doubt in _doubts(name, values)
    ]
    for name, column in columns.items():
        doubts += code_warnings(name, _numbers_among(column))
    by_id = {name: dict(zip(ids, values, strict=True)) for name, values in columns.items()}
    return People(with_outcome, by_id, doubts, set(compress(ids, lacks_a_control)))


def _numbers_among(values: Sequence[Value]) -> Array:
    """Return those of the values that are numbers."""
    return np.array([value for value in values if isinstance(value, int | float)], np.float64)


def _doubts(name: str, values: Sequence[Value]) -> Iterator[str]:
    """Warn of a number that may be a code for missing, and of one category in two spellings."""
    yield from far_values_note(name, _numbers_among(values))
    yield from spelling_warnings(name, {value for value in values if isinstance(value, str)})


def _baseline_values(table: Table, name: str, as_categories: bool) -> Sequence[Value]:
    """Read a column as measurements or as categories. Refuse one of names, dates or comments."""
    categories = table.categories(name)
    known = [cell for cell, text in zip(table.columns[name], categories, strict=True) if text]
    # A measurement in SPSS or Stata may have a label for one code, but not for each value.
    is_labelled = all(getattr(cell, "label", "") for cell in known)
    if all(text.lower() in YES_OR_NO for text in categories if text):
        return [text and ("Yes" if YES_OR_NO[text.lower()] else "No") for text in categories]
    if not (as_categories or is_labelled or table.is_text(name)):
        return table.numbers(name)
    if (count := len(set(categories) - {None})) > _MOST_CATEGORIES:
        raise BadTable(
            f"{name} has {count:,} different values, and a baseline table lists at most "
            f"{_MOST_CATEGORIES} categories; group them first"
        )
    return categories
