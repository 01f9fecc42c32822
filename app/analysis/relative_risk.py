"""The estimator of the marginal excursion effect on a yes/no outcome (Qian et al. 2021)."""

import numpy as np

from app.analysis import regression
from app.bandit.model import Array
from app.trial.errors import Invalid

_STEPS, _ACCURACY = 100, 1e-10
_LONGEST_STEP = 1.0  # in any row's log risk


def log_relative_risks(
    rows: regression.Rows, terms: list[str], treated: Array
) -> regression.Regression:
    """Solve Σ w·(Y·exp(−treated·β) − exp(controls·α))·design = 0 by Newton's method.

    `design` is the controls followed by `treated` centred.
    """
    freedom = regression.regress(
        [rows], terms
    ).degrees_of_freedom  # it refuses terms that cannot be estimated
    design, outcomes, weights, clusters = rows
    members, scale = regression.rows_by_cluster(clusters), np.sqrt(weights @ design**2)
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
                without = bread - regression.sums_by_cluster(weighted, slopes, members)
                covariance = regression.sandwich(without, weighted, residuals, members)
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
