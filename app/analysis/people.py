"""From any table to one row for each person: their mean outcome, arm, strata and controls."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.analysis.long_table import (
    TIMING_HEADINGS,
    WRITTEN_ID,
    Roles,
    id_columns,
    outcomes_in,
    people_in,
    role_column,
)
from app.analysis.terms import Formula, Values, Variable, listed_names
from app.analysis.trial_file import TrialFile, keep_component
from app.analysis.variables import values_of
from app.bandit.model import Array
from app.tabular.header import Column
from app.tabular.problems import quoted
from app.tabular.reader import Stated
from app.tabular.table import Table

_ARM = Column("--arm", "arm", ("study arm", "trial arm", "treatment arm", "group"), "--arm")
_ONE_ROW_EACH = 2 / 3  # where more of the ids than this have one row, each should


class ArmsQuestion(NamedTuple):
    roles: Roles = Roles()
    arm: str | None = None  # its column's heading, if that is not a usual one
    strata: Sequence[str] = ()  # by default, an export's own
    controls: Sequence[str] = ()


class People(NamedTuple):
    outcome: str  # its column's heading
    means: Array  # NaN for someone without an outcome
    arms: Values
    strata: dict[str, Values]  # by heading
    controls: Formula
    values: dict[Variable, Values]  # of the controls; NaN where they are missing
    warnings: list[str]


def read_people(content: bytes, question: ArmsQuestion, stated: Stated | None = None) -> People:
    roles = question.roles
    file = TrialFile(content, [role_column(roles, "id"), role_column(roles, "outcome")], stated)
    strata = [name for text in question.strata for name in listed_names(text, file.header)]
    controls = Formula(question.controls, file.header)
    arm = [Column(_ARM.name, question.arm)] if question.arm else file.design_column(_ARM)
    optional = [
        *id_columns(roles),
        *file.component_columns(roles.component),
        *file.design_columns("stratum", "excluded"),
    ]
    required: list[Column | str] = [
        *(arm or [_ARM]),
        *strata,
        *(variable.heading for variable in controls.variables),
    ]
    table = file.read(required, optional, untrimmed=[WRITTEN_ID])
    keep_component(table, roles.component)
    people, warnings = people_in(table)
    outcomes = outcomes_in(table, warnings)
    if not (table.has_repeats or any(map(file.header.has, TIMING_HEADINGS))):
        _check_one_row_each(table, people)
    strata = strata or ["--stratum"] * ("--stratum" in table.columns)
    arms, *levels = (_category_of_each(table, people, name) for name in (_ARM.name, *strata))
    values = {
        variable: _value_of_each(
            table, people, variable.heading, values_of(table, variable, warnings)
        )
        for variable in controls.variables
    }
    table.raise_problems()
    if "--excluded" in table.columns and "1" in table.labels("--excluded"):
        warnings.append("Rows with excluded = 1 are in the table, and were analysed too.")
    known = np.isfinite(outcomes)
    with np.errstate(invalid="ignore"):
        means = np.bincount(people, np.where(known, outcomes, 0.0)) / np.bincount(people, known)
    by_heading = {name.removeprefix("--"): own for name, own in zip(strata, levels, strict=True)}
    outcome = table.headings["--outcome"]
    return People(outcome, means, arms, by_heading, controls, values, warnings + table.notes)


def _check_one_row_each(table: Table, people: NDArray[np.intp]) -> None:
    """In a table with a row for each person, an id that comes twice is probably two people."""
    if (np.bincount(people) == 1).mean() <= _ONE_ROW_EACH:
        return
    first_row: dict[int, int] = {}
    for position, person in enumerate(people.tolist()):
        if (first := first_row.setdefault(person, position)) != position:
            cause = f"row {table.rows[first]} has this id too, though most people have one row"
            table.complain(position, "--id", f"{cause}; give each person an id of their own")


def _category_of_each(table: Table, people: NDArray[np.intp], column: str) -> Values:
    """One of a person's rows must give it."""
    texts = np.array([text or np.nan for text in table.categories(column)], object)
    found = _value_of_each(table, people, column, texts)
    for position in np.unique(people, return_index=True)[1][found != found]:
        table.complain(int(position), column, "must not be empty")
    return found


def _value_of_each(table: Table, people: NDArray[np.intp], column: str, values: Values) -> Values:
    """NaN where none of a person's rows gives it. No two of their rows may differ."""
    found = np.full(people.max() + 1, np.nan, values.dtype)
    for position in np.flatnonzero(values == values).tolist():
        person = people[position]
        if found[person] != found[person]:
            found[person] = values[position]
        elif found[person] != values[position]:
            table.complain(position, column, f"this participant also has {quoted(found[person])}")
    return found
