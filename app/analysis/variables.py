"""The values of the columns that controls and moderators name."""

from collections.abc import Mapping

import numpy as np

from app.analysis.long_table import LARGEST, numbers_in
from app.analysis.memory import check_design_fits
from app.analysis.terms import Formula, Values, Variable, spelling_warnings
from app.bandit.model import Array
from app.tabular.far_values import far_values_note
from app.tabular.grids import Labelled
from app.tabular.problems import BadTable
from app.tabular.table import Table


def values_of(table: Table, variable: Variable, warnings: list[str]) -> Values:
    """Return a variable's values by row: floats, or objects if they are categories.

    A missing value is NaN in both. Any doubts about the column are added to `warnings`.
    """
    name = variable.heading
    is_text = table.is_text(name)
    if variable.as_category and not (is_text and table.exact_blanks):
        first_new_problem = len(table.problems)
        numbers = numbers_in(table, name)
        is_labelled = any(isinstance(cell, Labelled) for cell in table.columns[name])
        if len(table.problems) == first_new_problem and not is_labelled:
            return numbers.astype(object)
        del table.problems[first_new_problem:]  # words among the numbers are categories too
    elif not is_text:
        numbers = numbers_in(table, name)
        warnings += far_values_note(table.headings[name], numbers)
        return numbers
    texts = table.categories(name)
    warnings += spelling_warnings(name, filter(None, set(texts)))
    return np.array([np.nan if text is None else text for text in texts], object)


def design_of(formula: Formula, values: Mapping[Variable, Values]) -> dict[str, Array]:
    """Return the formula's columns by name, from values of which none is missing."""
    formula.learn_levels(values)
    check_design_fits(max(map(len, values.values()), default=0), 0, formula.most_columns)
    columns = formula.columns(values)
    for name, column in columns.items():
        if not (np.abs(column) <= LARGEST).all():
            raise BadTable(f"the term {name!r} is too large; rescale its columns")
    return columns
