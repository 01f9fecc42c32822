"""The estimator of the marginal excursion effect on a yes/no outcome (Qian et al. 2021)."""

import numpy as np
from numpy.typing import NDArray

from app.analysis.regression import Regression, checked_design, sandwich
from app.bandit.model import Array
from app.trial.errors import Invalid

_STEPS, _ACCURACY = 100, 1e-10
_LONGEST_STEP = 1.0  # in any row's log risk


def log_relative_risks(
    design: Array,
    outcomes: Array,
    weights: Array,
    clusters: NDArray[np.intp],
    terms: list[str],
    treated: Array,
) -> Regression:
    """Solve Σ w·(Y·exp(−treated·β) − exp(controls·α))·design = 0 by Newton's method.

    `design` is the controls followed by `treated` centred.
    """
    members, scale = checked_design(design, weights, clusters, terms)
    first = design.shape[1] - treated.shape[1]
    linear = np.hstack([design[:, :first], treated]) / scale  # gives the log risk
    weighted = design / scale * weights[:, np.newaxis]
    estimates = np.zeros(len(terms))
    for _ in range(_STEPS):
        untreated = np.exp(linear[:, :first] @ estimates[:first])
        undone = outcomes * np.exp(-linear[:, first:] @ estimates[first:])
        factors = np.where(np.arange(len(terms)) < first, untreated[:, None], undone[:, None])
        bread, residuals = weighted.T @ (linear * factors), undone - untreated
        try:
            step = np.linalg.solve(bread, weighted.T @ residuals)
            if (length := np.abs(linear @ step).max()) < _ACCURACY:
                slopes = linear * untreated[:, np.newaxis]
                covariance = sandwich(bread, weighted, slopes, residuals, members)
                freedom = len(members) - len(terms)
                return Regression(estimates / scale, covariance / np.outer(scale, scale), freedom)
        except np.linalg.LinAlgError:
            break
        estimates += step * min(1.0, _LONGEST_STEP / length)
    raise Invalid(
        "not_estimable",
        "no relative risk fits: the outcome must sometimes be 1 with and without a message, in "
        "every category of the terms",
    )
