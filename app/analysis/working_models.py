"""Regressions that serve only to predict, so that their terms may overlap or be constant."""

from collections.abc import Iterable

import numpy as np

from app.bandit.model import Array

_NEGLIGIBLE = 1e-9  # a singular value, as a share of the largest


def predictors_of(columns: Iterable[Array], row_count: int) -> Array:
    """Return an intercept, and uncorrelated columns of variance 1 that span the given ones."""
    centred = np.column_stack([np.zeros(row_count), *(values - values[0] for values in columns)])
    centred -= centred.mean(axis=0)
    centred /= np.where(centred.any(axis=0), centred.std(axis=0), 1.0)
    basis, sizes, _ = np.linalg.svd(centred, full_matrices=False)
    spanning = basis[:, sizes > _NEGLIGIBLE * sizes[0]] * np.sqrt(row_count)
    return np.column_stack([np.ones(row_count), spanning])


def predictions(predictors: Array, outcomes: Array, weights: Array) -> Array:
    """Predict every row's outcome, by least squares on the rows that have a weight.

    Where those rows leave a predictor's coefficient open, it is 0.
    """
    counts = weights > 0
    centre = np.average(predictors[counts], axis=0, weights=weights[counts])
    level = np.average(outcomes[counts], weights=weights[counts])
    roots = np.sqrt(weights[counts])
    design = (predictors[counts] - centre) * roots[:, np.newaxis]
    size = np.linalg.norm(roots)  # of a predictor that varies as much here as in all rows
    left, sizes, right = np.linalg.svd(design, full_matrices=False)
    varies = sizes > _NEGLIGIBLE * size
    along = left[:, varies].T @ ((outcomes[counts] - level) * roots) / sizes[varies]
    predicted: Array = level + (predictors - centre) @ (right[varies].T @ along)
    return predicted
