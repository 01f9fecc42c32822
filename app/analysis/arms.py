"""Compare a trial's arms. The person is the unit, since arms are drawn for people."""

from collections import Counter
from collections.abc import Collection
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.analysis.long_table import Mask
from app.analysis.memory import check_design_fits
from app.analysis.people import People
from app.analysis.regression import Regression
from app.analysis.terms import Values, is_nan
from app.analysis.variables import design_of
from app.bandit.model import Array
from app.tabular.numbers import read_number
from app.tabular.problems import BadTable, quoted

_PERIOD = "allocation period"
_MOST_ARMS = 50
_MOST_STRATA = 1_000
_MOST_NUMBERED_STRATA = 10  # a column of numbers with more values is probably a measurement


class Arm(NamedTuple):
    """One arm's unadjusted mean outcome, with its standard error."""

    name: str
    participants: int
    mean: float  # the mean of each person's mean outcome
    se: float
    without_outcome: int  # the number of people who are left out for having no outcome
    without_control: int  # those who have one, and are left out for lacking a control


class Difference(NamedTuple):
    """One arm's mean less another's, adjusted, with its 95% interval."""

    arm: str
    versus: str
    estimate: float
    se: float
    lower: float
    upper: float
    p_value: float
    degrees_of_freedom: float  # Satterthwaite's


class Comparison(NamedTuple):
    """The result of comparing the arms: each one's mean, and the difference of each pair."""

    arms: list[Arm]
    differences: list[Difference]
    outcome: str
    adjusted_for: list[str]  # the strata, and then the controls
    controls: list[str]
    degrees_of_freedom: int  # of the residuals; the fewest, where each pair has a fit of its own
    warnings: list[str]


def compare_arms(people: People) -> Comparison:
    """Compare each pair of arms by least squares on the strata and controls, with HC2 errors."""
    return fit_arms(people)[0]


def fit_arms(people: People) -> tuple[Comparison, list["ArmsRegression"]]:
    """Return the comparison of the arms, and for each of its differences the fit that gave it."""
    warnings = list(people.warnings)
    used = np.isfinite(people.means)
    if lacking := int((~used).sum()) + len(people.absent):
        who = "participants have no outcome, and are"
        if lacking == 1:
            who = "participant has no outcome, and is"
        warnings.append(
            f"{lacking:,} {who} left out. That can bias the comparison, if it has to do with "
            "their arm."
        )
    for variable, values in people.values.items():
        if lacking := int((used & is_nan(values)).sum()):
            who = "participant has" if lacking == 1 else "participants have"
            verb = "is" if lacking == 1 else "are"
            warnings.append(f"{lacking:,} {who} no {variable.heading}, and {verb} left out.")
        used &= ~is_nan(values)
    if people.periods is None:
        summaries = _summarise_arms(people, used)
        fit = _fitted(people, used, [arm.name for arm in summaries], people.strata, warnings)
        pairs = combinations(range(len(summaries)), 2)
        fitted = [(fit, fit.difference(first, second)) for first, second in pairs]
        strata = list(people.strata)
    else:
        summaries = _summarise_arms(people, used, skipped=_tiny_arms(people, used, warnings))
        fitted = _within_periods(people, people.periods, used, summaries, warnings)
        strata = [_PERIOD, *people.strata]
    controls = list(dict.fromkeys(name for fit, _ in fitted for name in fit.controls))
    comparison = Comparison(
        arms=summaries,
        differences=[difference for _, difference in fitted],
        outcome=people.outcome,
        adjusted_for=[*strata, *controls],
        controls=controls,
        degrees_of_freedom=min(fit.degrees_of_freedom for fit, _ in fitted),
        warnings=list(dict.fromkeys(warnings)),
    )
    return comparison, [fit for fit, _ in fitted]


def _fitted(
    people: People, used: Mask, names: list[str], strata: dict[str, Values], warnings: list[str]
) -> "ArmsRegression":
    """Fit the `used` people's outcomes on the named arms, the strata and the controls."""
    stratum_numbers = _stratum_numbers(strata, used, warnings)
    used = used & (stratum_numbers >= 0)
    used_values = {variable: values[used] for variable, values in people.values.items()}
    controls = design_of(people.controls, used_values) if people.controls else {}
    arms = np.array(list(map(names.index, people.arms[used])), np.intp)
    check_design_fits(len(arms), 0, len(names) + stratum_numbers.max() + len(controls))
    return ArmsRegression(people.means, used, arms, names, stratum_numbers[used], controls)


def _within_periods(
    people: People, periods: Values, used: Mask, arms: list[Arm], warnings: list[str]
) -> list[tuple["ArmsRegression", Difference]]:
    """Compare each pair of arms by itself, among the people of the periods that both arms have.

    A fit of all arms together would compare two arms of different periods through a third.
    """
    warnings.append(
        "The arms' shares changed during the trial. Each difference compares only people of the "
        "same allocation period, so it need not be the difference of the arms' means."
    )
    fitted = []
    for pair in combinations([arm.name for arm in arms], 2):
        first, second = (used & (people.arms == name) for name in pair)
        shared = set(periods[first]) & set(periods[second])
        is_concurrent = (first | second) & np.array([period in shared for period in periods])
        try:
            if min((first & is_concurrent).sum(), (second & is_concurrent).sum()) < 2:
                raise BadTable("each needs two people from periods that they share")
            strata = {_PERIOD: periods, **people.strata}
            fit = _fitted(people, is_concurrent, list(pair), strata, warnings)
            fitted.append((fit, fit.difference(0, 1)))
        except BadTable as refusal:
            names = " and ".join(map(quoted, pair))
            warnings.append(f"The arms {names} cannot be compared: {refusal.detail}.")
    if not fitted:
        raise BadTable("no two arms have enough people of the same allocation period")
    return fitted


def _tiny_arms(people: People, used: Mask, warnings: list[str]) -> set[str]:
    """Return the arms with under two people who count, as a new one may have, and warn of them."""
    tiny = {name for name in set(people.arms) if (used & (people.arms == name)).sum() < 2}
    warnings += [
        f"The arm {quoted(name)} is left out: it needs two people with an outcome."
        for name in sorted(tiny)
    ]
    return tiny


def _summarise_arms(people: People, used: Mask, skipped: Collection[str] = ()) -> list[Arm]:
    """Return each arm's mean over its `used` people. Refuse too few or many arms, or a tiny one."""
    names = sorted(set(people.arms).difference(skipped))
    if people.versus not in (None, *names):
        raise BadTable(f"--versus: must be one of {', '.join(map(quoted, names[:_MOST_ARMS]))}")
    names.sort(key=lambda name: name != people.versus)
    if not 2 <= len(names) <= _MOST_ARMS:
        raise BadTable(f"--arms needs 2 to {_MOST_ARMS} arms, and the table has {len(names):,}")
    summaries = []
    for name in names:
        means = people.means[used & (people.arms == name)]
        if len(means) < 2:
            raise BadTable(f"the arm {quoted(name)} needs two people or more with an outcome")
        error = float(means.std(ddof=1) / np.sqrt(len(means)))
        members = people.means[people.arms == name]
        with_outcome = int(np.isfinite(members).sum())
        without_outcome = len(members) - with_outcome + people.absent.count(name)
        without_control = with_outcome - len(means)
        summaries.append(
            Arm(name, len(means), float(means.mean()), error, without_outcome, without_control)
        )
    return summaries


def _stratum_numbers(
    strata: dict[str, Values], used: Mask, warnings: list[str]
) -> NDArray[np.intp]:
    """Number each person's combination of strata from 0, and add any doubts to `warnings`.

    Someone who is alone in a stratum tells nothing of a difference, and gets -1.
    """
    for heading, values in strata.items():
        distinct = set(values[used])
        are_numbers = all(read_number(text, "point") is not None for text in distinct)
        if heading != _PERIOD and are_numbers and len(distinct) > _MOST_NUMBERED_STRATA:
            warnings.append(
                f"Each of the {len(distinct):,} values of {heading} was taken for a category of "
                f"its own. If it is a measurement, give --controls {heading} in place of --strata."
            )
    cells = list(zip(*strata.values(), strict=True)) or [()] * len(used)
    sizes = Counter(cell for cell, is_used in zip(cells, used, strict=True) if is_used)
    shared_cells = [cell for cell in sizes if sizes[cell] > 1]
    numbers = {cell: number for number, cell in enumerate(shared_cells)}
    if len(numbers) > _MOST_STRATA:
        raise BadTable(f"there are over {_MOST_STRATA:,} strata; for a measurement, use --controls")
    if alone := len(sizes) - len(numbers):
        warnings.append(
            f"{alone:,} participants are alone in their stratum, and add nothing to a difference."
            if alone > 1
            else "1 participant is alone in their stratum, and adds nothing to a difference."
        )
    return np.array([numbers.get(cell, -1) for cell in cells], np.intp)


class ArmsRegression:
    """The least-squares fit of people's mean outcomes on their arms, strata and controls.

    `used` marks the people of the fit among all, and the arrays after it have only those people.
    """

    def __init__(
        self,
        all_means: Array,
        used: Mask,
        arms: NDArray[np.intp],
        names: list[str],
        strata: NDArray[np.intp],
        controls: dict[str, Array],
    ) -> None:
        means = all_means[used]
        self.used = used
        self._names = names
        self.controls = list(controls)
        arm_count = len(names)
        columns = [arms == number for number in range(1, arm_count)]
        columns += [strata == number for number in np.unique(strata)]
        design = _with_controls(np.column_stack(columns).astype(np.float64), controls)
        self.design = design
        self.degrees_of_freedom: int = len(design) - design.shape[1]
        self._basis = np.linalg.qr(design).Q
        self._one_minus_leverage = np.maximum(1 - (self._basis**2).sum(axis=1), 1e-9)
        # By arm, each person's weight in its difference from the first arm.
        self._weights = np.vstack([np.zeros(len(means)), np.linalg.pinv(design)[: arm_count - 1]])
        residuals = means - self._basis @ (self._basis.T @ means)
        self._means = means
        self._residuals = residuals / np.sqrt(self._one_minus_leverage)  # as HC2 inflates them
        self._squared_residuals = self._residuals**2
        self._variances = (np.bincount(arms, self._squared_residuals) / np.bincount(arms))[arms]

    def difference(self, first: int, second: int) -> Difference:
        """Estimate the mean of the arm numbered `second` less that of the arm numbered `first`."""
        weights = self._weights[second] - self._weights[first]
        freedom = self._satterthwaite(weights**2 / self._one_minus_leverage)
        estimate = weights @ self._means
        variance = weights**2 @ self._squared_residuals
        fitted = Regression(np.array([estimate]), np.array([[variance]]), freedom)
        (coefficient,) = fitted.coefficients([""])
        return Difference(
            arm=self._names[second],
            versus=self._names[first],
            estimate=coefficient.estimate,
            se=coefficient.standard_error,
            lower=coefficient.ci_low,
            upper=coefficient.ci_high,
            p_value=coefficient.p_value,
            degrees_of_freedom=freedom,
        )

    def contrast(self, arm: str, versus: str) -> Array:
        """Return the weights of the design's coefficients that give one arm less another."""
        by_arm = np.eye(len(self._names), self.design.shape[1], k=-1)
        weights: Array = by_arm[self._names.index(arm)] - by_arm[self._names.index(versus)]
        return weights

    def influences(self, arm: str, versus: str) -> Array:
        """Return everyone's part in a difference's error. The squares sum to its variance."""
        weights = self._weights[self._names.index(arm)] - self._weights[self._names.index(versus)]
        influences = np.zeros(len(self.used))
        influences[self.used] = weights * self._residuals
        return influences

    def _satterthwaite(self, shares: Array) -> float:
        """Return Satterthwaite's degrees of freedom for the variance Σ shares·residual².

        Each arm has a variance of its own. With no strata and no controls, these are the degrees of
        freedom of Welch's test.
        """
        basis = self._basis
        variances = self._variances
        # The residuals' covariance is diag(variances) + sides·middle·sidesᵀ, which is never formed.
        sides = np.hstack([basis, variances[:, np.newaxis] * basis])
        identity = np.eye(basis.shape[1])
        middle = np.block([[basis.T * variances @ basis, -identity], [-identity, 0 * identity]])
        diagonal = ((sides @ middle) * sides).sum(axis=1)
        product = middle @ (sides.T * shares @ sides)
        spread = shares**2 @ (variances * (variances + 2 * diagonal)) + (product * product.T).sum()
        mean = shares @ (variances + diagonal)
        if spread > 0:
            return float(np.clip(mean**2 / spread, 1, self.degrees_of_freedom))
        return self.degrees_of_freedom


def _with_controls(design: Array, controls: dict[str, Array]) -> Array:
    """Add the standardised controls to the design. Refuse terms that cannot be told apart."""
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
            raise BadTable(
                f"the control {name!r} is constant, or follows from the other terms, which include "
                "the arms and the strata"
            )
    return design
