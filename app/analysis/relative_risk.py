"""The estimator of the marginal excursion effect on a yes/no outcome (Qian et al. 2021)."""

import math

import numpy as np

from app.analysis import regression
from app.bandit.model import Array
from app.trial.errors import Invalid

_MOST_STEPS = 100
_ACCURACY = 1e-10  # the search ends when no row's log risk moves by this much
_LONGEST_STEP = 1.0  # the most that one step may change any row's log risk
_LARGEST_LOG = 700.0  # the exponential of much more would overflow


def ratio_of(log_ratio: float) -> float:
    """Return the ratio that has this logarithm, or a very large one where that would overflow."""
    return math.exp(min(log_ratio, _LARGEST_LOG))


def log_relative_risks(
    rows: regression.Rows, terms: list[str], treated: Array
) -> regression.Regression:
    """Estimate the controls' coefficients α, followed by the log relative risks β.

    Newton's method solves Σ w·(Y·exp(−treated·β) − exp(controls·α))·design = 0, where `design` is
    the controls followed by `treated` centred.
    """
    # Least squares comes first, since it refuses terms that cannot be estimated.
    freedom = regression.regress([rows], terms).degrees_of_freedom
    design, outcomes, weights, clusters = rows
    members = regression.rows_by_cluster(clusters)
    scale = np.sqrt(weights @ design**2)
    first_effect = design.shape[1] - treated.shape[1]
    linear = (
        np.hstack([design[:, :first_effect], treated]) / scale
    )  # times the estimates: log risks
    weighted = design / scale * weights[:, np.newaxis]
    estimates = np.zeros(len(terms))
    for _ in range(_MOST_STEPS):
        untreated = np.exp(linear[:, :first_effect] @ estimates[:first_effect])
        effect_removed = outcomes * np.exp(-linear[:, first_effect:] @ estimates[first_effect:])
        factors = np.where(
            np.arange(len(terms)) < first_effect, untreated[:, None], effect_removed[:, None]
        )
        bread = weighted.T @ (linear * factors)
        residuals = effect_removed - untreated
        try:
            step = np.linalg.solve(bread, weighted.T @ residuals)
            length = np.abs(linear @ step).max()
            if length < _ACCURACY:
                slopes = linear * untreated[:, np.newaxis]
                breads_without = bread - regression.sums_by_cluster(weighted, slopes, members)
                covariance = regression.sandwich(breads_without, weighted, residuals, members)
                return regression.Regression(
                    estimates / scale, covariance / np.outer(scale, scale), freedom
                )
        except np.linalg.LinAlgError:
            break
        estimates += step * min(1.0, _LONGEST_STEP / length)
    raise Invalid(
        "not_estimable",
        "no relative risk fits: the outcome must sometimes be 1 with and without a message, in "
        "every category of the terms",
    )
