"""How a difference between two arms depends on the outcomes of the people who were lost."""

import numpy as np

from app.analysis.arms import ArmsRegression, Difference
from app.analysis.long_table import Mask
from app.analysis.people import People
from app.analysis.terms import is_nan
from app.analysis.tipping import Sensitivity, Side, sensitivity_of
from app.analysis.variables import design_of
from app.analysis.working_models import predictions, predictors_of
from app.bandit.model import Array


def arms_sensitivities(
    people: People, differences: list[Difference], fits: list[ArmsRegression]
) -> list[Sensitivity]:
    """Return each difference's sensitivity. Everyone who is lost counts, with controls or not."""
    expected = _expected_outcomes(people)
    return [
        _sensitivity(people, pair, fit, expected)
        for pair, fit in zip(differences, fits, strict=True)
    ]


def _sensitivity(
    people: People, pair: Difference, fit: ArmsRegression, expected: Array
) -> Sensitivity:
    """Return the sensitivity of one pair's difference."""
    is_lost = np.isnan(people.means)
    names = pair.arm, pair.versus
    all_weights = _weights_by_period(people, [people.arms == name for name in names], fit.used)
    sides = []
    estimates = [pair.estimate]
    influences = [fit.influences(*names)]
    for name, weights in zip(names, all_weights, strict=True):
        counts = weights > 0
        lost = counts & is_lost
        share = weights @ is_lost
        typical = lost if lost.any() else counts
        assumed_mean = float(np.average(expected[typical], weights=weights[typical]))
        sides.append(Side(name, int(lost.sum()), int(counts.sum()), assumed_mean))
        estimates.append(share)
        influences.append(weights * (is_lost - share))
    known = people.means[np.any(all_weights, axis=0) & ~is_lost]
    return sensitivity_of(
        (sides[0], sides[1]),
        np.array(estimates),
        np.column_stack(influences),
        pair.degrees_of_freedom,
        known,
    )


def _weights_by_period(people: People, arms: list[Mask], used: Mask) -> Array:
    """Return, for each of two arms, each person's weight in its mean. Each arm's sum to 1.

    An allocation period weighs as it does in the regression, which is nothing if it lacks an arm.
    """
    labels = np.zeros(len(used)) if people.periods is None else people.periods
    _, periods = np.unique(labels, return_inverse=True)
    first, second = (np.bincount(periods, members & used) for members in arms)
    period_weights = first * second / np.maximum(first + second, 1)
    period_weights /= period_weights.sum()
    sizes = [np.maximum(np.bincount(periods, members), 1) for members in arms]
    return np.array(
        [
            members * (period_weights / size)[periods]
            for members, size in zip(arms, sizes, strict=True)
        ]
    )


def _expected_outcomes(people: People) -> Array:
    """Predict everyone's outcome from their arm, strata and controls, as the main analysis would.

    Someone who lacks a control gets their arm's mean prediction.
    """
    is_complete = np.ones(len(people.means), bool)
    for values in people.values.values():
        is_complete &= ~is_nan(values)
    values_of_complete = {
        variable: values[is_complete] for variable, values in people.values.items()
    }
    columns = (
        list(design_of(people.controls, values_of_complete).values()) if people.controls else []
    )
    strata = [*people.strata.values(), *([] if people.periods is None else [people.periods])]
    cells = np.array(list(map(repr, zip(*strata, strict=True))) or [""] * len(is_complete))
    for labels in (people.arms[is_complete], cells[is_complete]):
        columns += [(labels == label).astype(np.float64) for label in np.unique(labels)]
    outcomes = people.means[is_complete]
    predictors = predictors_of(columns, len(outcomes))
    expected = np.zeros(len(is_complete))
    expected[is_complete] = predictions(predictors, outcomes, np.isfinite(outcomes) * 1.0)
    for name in set(people.arms[is_complete]):
        members = people.arms == name
        expected[members & ~is_complete] = expected[members & is_complete].mean()
    return expected
