"""Compare a trial's arms. The person is the unit, since arms are drawn for people."""

from collections import Counter
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.analysis.long_table import Mask
from app.analysis.people import People
from app.analysis.regression import Regression
from app.analysis.terms import Values
from app.analysis.variables import design_of
from app.bandit.model import Array
from app.tabular.numbers import read_number
from app.tabular.problems import BadTable, quoted

_MOST_ARMS, _MOST_STRATA = 50, 1_000
_MOST_NUMBERED_STRATA = 10  # a column of numbers with more values is probably a measurement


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
    degrees_of_freedom: float  # Satterthwaite's


class Comparison(NamedTuple):
    arms: list[Arm]
    differences: list[Difference]
    outcome: str
    adjusted_for: list[str]  # the strata, and then the controls
    controls: list[str]
    degrees_of_freedom: int  # of the residuals
    warnings: list[str]


def compare_arms(people: People) -> Comparison:
    """By least squares on the arms, the strata and the controls, with HC2 errors."""
    warnings, used = list(people.warnings), np.isfinite(people.means)
    if lacking := int((~used).sum()):
        warnings.append(
            f"{lacking:,} participants have no outcome, and are left out. That can bias the "
            "comparison, if it has to do with their arm."
        )
    for variable, values in people.values.items():
        if lacking := int((used & (values != values)).sum()):
            warnings.append(
                f"{lacking:,} participants have no {variable.heading}, and are left out."
            )
        used &= values == values
    summaries = _summaries(people, used)
    strata = _stratum_numbers(people.strata, used, warnings)
    used &= strata >= 0
    controls = design_of(people.controls, {v: own[used] for v, own in people.values.items()})
    names = [arm.name for arm in summaries]
    arms = np.array(list(map(names.index, people.arms[used])), np.intp)
    fit = _Fit(people.means[used], arms, len(names), strata[used], controls)
    differences = [
        Difference(names[second], names[first], *fit.difference(first, second))
        for first, second in combinations(range(len(names)), 2)
    ]
    adjusted_for = [*people.strata, *controls]
    return Comparison(
        summaries, differences, people.outcome, adjusted_for, [*controls], fit.freedom, warnings
    )


def _summaries(people: People, used: Mask) -> list[Arm]:
    names = sorted(set(people.arms))
    if not 2 <= len(names) <= _MOST_ARMS:
        raise BadTable(f"--arms needs 2 to {_MOST_ARMS} arms, and the table has {len(names):,}")
    summaries = []
    for name in names:
        if len(means := people.means[used & (people.arms == name)]) < 2:
            raise BadTable(f"the arm {quoted(name)} needs two people or more with an outcome")
        error = float(means.std(ddof=1) / np.sqrt(len(means)))
        lacking = int(np.isnan(people.means[people.arms == name]).sum())
        summaries.append(Arm(name, len(means), float(means.mean()), error, lacking))
    return summaries


def _stratum_numbers(
    strata: dict[str, Values], used: Mask, warnings: list[str]
) -> NDArray[np.intp]:
    """By person. It is -1 for someone alone in a stratum, who tells nothing of a difference."""
    for heading, values in strata.items():
        distinct = set(values[used])
        are_numbers = all(read_number(text, "point") is not None for text in distinct)
        if are_numbers and len(distinct) > _MOST_NUMBERED_STRATA:
            warnings.append(
                f"Each of the {len(distinct):,} values of {heading} was taken for a category of "
                f"its own. If it is a measurement, give --controls {heading} in place of --strata."
            )
    cells = list(zip(*strata.values(), strict=True)) or [()] * len(used)
    sizes = Counter(cell for cell, is_used in zip(cells, used, strict=True) if is_used)
    numbers = {cell: n for n, cell in enumerate(cell for cell in sizes if sizes[cell] > 1)}
    if len(numbers) > _MOST_STRATA:
        raise BadTable(f"there are over {_MOST_STRATA:,} strata; for a measurement, use --controls")
    if alone := len(sizes) - len(numbers):
        warnings.append(
            f"{alone:,} participants are alone in their stratum, and add nothing to a difference."
        )
    return np.array([numbers.get(cell, -1) for cell in cells], np.intp)


class _Fit:
    def __init__(
        self,
        means: Array,
        arms: NDArray[np.intp],
        arm_count: int,
        strata: NDArray[np.intp],
        controls: dict[str, Array],
    ) -> None:
        columns = [arms == number for number in range(1, arm_count)]
        columns += [strata == number for number in np.unique(strata)]
        design = _checked(np.column_stack(columns) * 1.0, controls)
        self.freedom = len(design) - design.shape[1]
        self._basis = np.linalg.qr(design).Q
        self._left = np.maximum(1 - (self._basis**2).sum(axis=1), 1e-9)  # 1 less the leverage
        # By arm, each person's weight in its difference from the first arm.
        self._weights = np.vstack([np.zeros(len(means)), np.linalg.pinv(design)[: arm_count - 1]])
        residuals = means - self._basis @ (self._basis.T @ means)
        self._means, self._squares = means, residuals**2 / self._left
        self._variances = (np.bincount(arms, self._squares) / np.bincount(arms))[arms]

    def difference(
        self, first: int, second: int
    ) -> tuple[float, float, float, float, float, float]:
        """Its estimate, standard error, interval, p-value and degrees of freedom."""
        weights = self._weights[second] - self._weights[first]
        freedom = self._satterthwaite(weights**2 / self._left)
        estimate, variance = weights @ self._means, weights**2 @ self._squares
        fitted = Regression(np.array([estimate]), np.array([[variance]]), freedom)
        return *fitted.coefficients([""])[0][1:], freedom

    def _satterthwaite(self, shares: Array) -> float:
        """For the variance Σ shares·residual², if each arm has a variance of its own.

        With no strata and no controls, these are the degrees of freedom of Welch's test.
        """
        basis, variances = self._basis, self._variances
        # The residuals' covariance is diag(variances) + sides·middle·sidesᵀ, which is never formed.
        sides = np.hstack([basis, variances[:, np.newaxis] * basis])
        identity = np.eye(basis.shape[1])
        middle = np.block([[basis.T * variances @ basis, -identity], [-identity, 0 * identity]])
        diagonal = ((sides @ middle) * sides).sum(axis=1)
        product = middle @ (sides.T * shares @ sides)
        spread = shares**2 @ (variances * (variances + 2 * diagonal)) + (product * product.T).sum()
        mean = shares @ (variances + diagonal)
        return float(np.clip(mean**2 / spread, 1, self.freedom)) if spread > 0 else self.freedom


def _checked(design: Array, controls: dict[str, Array]) -> Array:
    """The design with the controls added, if all its terms can be told apart."""
    if len(design) <= design.shape[1] or np.linalg.matrix_rank(design) < design.shape[1]:
        raise BadTable(
            "the strata leave too few people to tell the arms apart; for a measurement, such as "
            "a baseline value, use --controls"
        )
    for name, values in controls.items():
        design = np.column_stack([design, (values - values.mean()) / (values.std() or 1.0)])
        if len(design) <= design.shape[1]:
            raise BadTable(f"there are too few people for the control {name!r}")
        if np.linalg.matrix_rank(design) < design.shape[1]:
            raise BadTable(f"the control {name!r} is constant, or follows from the other terms")
    return design
