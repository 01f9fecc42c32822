"""Compare a trial's arms. The person is the unit, since arms are drawn for people."""

from collections import Counter
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.analysis.components import design_columns, keep_component
from app.analysis.long_table import (
    WRITTEN_ID,
    Roles,
    id_columns,
    numbers_in,
    people_in,
    role_column,
)
from app.analysis.regression import Regression
from app.bandit.model import Array
from app.tabular.far_values import far_values_note
from app.tabular.header import Column
from app.tabular.problems import BadTable, quoted
from app.tabular.reader import Stated, TableFile
from app.tabular.table import Table

_ARM = Column("arm", "arm", ("study arm", "trial arm", "treatment arm", "group"))
_MOST_ARMS, _MOST_STRATA = 50, 1_000


class Arm(NamedTuple):
    name: str
    participants: int
    mean: float  # of its people's mean outcomes
    se: float
    without_outcome: int  # people who are left out


class Difference(NamedTuple):
    arm: str
    versus: str
    estimate: float
    se: float
    lower: float
    upper: float
    p_value: float


class Comparison(NamedTuple):
    arms: list[Arm]
    differences: list[Difference]
    outcome: str
    adjusted_for: list[str]
    degrees_of_freedom: int
    warnings: list[str]


def compare_arms(content: bytes, roles: Roles, strata: list[str], stated: Stated) -> Comparison:
    """Without `strata`, an export's own are used."""
    file = TableFile(content, [role_column(roles, "id"), role_column(roles, "outcome")], stated)
    optional = [*id_columns(roles), *design_columns(file.header, roles.component), "stratum"]
    table = file.read([_ARM, *strata], [*optional, "excluded"], untrimmed=[WRITTEN_ID])
    keep_component(table, roles.component)
    strata = strata or ["stratum"] * ("stratum" in table.columns)
    outcomes, (people, warnings) = numbers_in(table, "--outcome"), people_in(table)
    arms, *levels = (_of_each(table, people, name) for name in ("arm", *strata))
    table.raise_problems()

    known = np.isfinite(outcomes)
    counts = np.bincount(people, known)
    used = counts > 0
    means = np.bincount(people, np.where(known, outcomes, 0.0))[used] / counts[used]
    summaries = _summaries(arms, used, means)
    cells = list(zip(*(own[used].tolist() for own in levels), strict=True)) or [()] * len(means)
    fitted = _fit(means, [arms[used] == arm.name for arm in summaries], cells)

    outcome = table.headings["--outcome"]
    warnings += table.notes + far_values_note(outcome, outcomes)
    if lacking := int((~used).sum()):
        warnings.append(
            f"{lacking:,} participants have no outcome, and are left out. That can bias the "
            "comparison, if it has to do with their arm."
        )
    if "excluded" in table.columns and "1" in table.labels("excluded"):
        warnings.append("Rows with excluded = 1 are in the table, and were analysed too.")
    differences = _differences(fitted, [arm.name for arm in summaries])
    return Comparison(summaries, differences, outcome, strata, fitted.degrees_of_freedom, warnings)


def _of_each(table: Table, people: NDArray[np.intp], column: str) -> NDArray[np.object_]:
    """By person. One of their rows must give it, and no other may differ."""
    found: dict[int, str] = {}
    texts = table.categories(column)
    for position, (person, text) in enumerate(zip(people.tolist(), texts, strict=True)):
        if text and found.setdefault(person, text) != text:
            table.complain(position, column, f"this participant also has {quoted(found[person])}")
    for person, position in zip(*np.unique(people, return_index=True), strict=True):
        if person not in found:
            table.complain(int(position), column, "must not be empty")
    return np.array([found.get(person, "") for person in range(people.max() + 1)], object)


def _summaries(arms: NDArray[np.object_], used: NDArray[np.bool_], means: Array) -> list[Arm]:
    names = sorted(set(arms))
    if not 2 <= len(names) <= _MOST_ARMS:
        raise BadTable(f"--arms needs 2 to {_MOST_ARMS} arms, and the table has {len(names):,}")
    summaries = []
    for name in names:
        if len(own := means[arms[used] == name]) < 2:
            raise BadTable(f"the arm {quoted(name)} needs two people or more with an outcome")
        error = float(own.std(ddof=1) / np.sqrt(len(own)))
        lacking = int((arms[~used] == name).sum())
        summaries.append(Arm(name, len(own), float(own.mean()), error, lacking))
    return summaries


def _fit(means: Array, arms: list[NDArray[np.bool_]], strata: list[tuple[str, ...]]) -> Regression:
    """Each later arm against the first, by least squares with HC2 errors."""
    sizes = Counter(strata)
    numbers = {cell: n for n, cell in enumerate(cell for cell in sizes if sizes[cell] > 1)}
    if len(numbers) > _MOST_STRATA:
        raise BadTable(f"there are over {_MOST_STRATA:,} strata")
    cells = np.array([numbers.get(cell, -1) for cell in strata])
    shared = cells >= 0  # someone alone in a stratum tells nothing of a difference
    design = np.column_stack([*arms[1:], *(cells == n for n in numbers.values())])[shared] * 1.0
    freedom = len(design) - design.shape[1]
    if freedom < 1 or np.linalg.matrix_rank(design) < design.shape[1]:
        raise BadTable("the strata leave too few people to tell the arms apart")
    solver, size = np.linalg.pinv(design), len(arms) - 1
    estimates = solver @ means[shared]
    leverages = np.einsum("ij,ji->i", design, solver)
    squares = (means[shared] - design @ estimates) ** 2 / np.maximum(1 - leverages, 1e-9)
    return Regression(estimates[:size], solver[:size] * squares @ solver[:size].T, freedom)


def _differences(fitted: Regression, names: list[str]) -> list[Difference]:
    picks = np.eye(len(names))[:, 1:]
    return [
        Difference(
            names[second], names[first], *fitted.combination("", picks[second] - picks[first])[1:]
        )
        for first, second in combinations(range(len(names)), 2)
    ]
