"""Smooth posterior sampling: the probability of acting, given a Gaussian advantage.

A simulation passes many cases at once, the service one. No result depends on the other cases.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import expit, ndtr

from app.bandit.model import Array

# Both integrands are analytic within π of the real line, so at this step the trapezoid rule's
# error is far below rounding. The ranges leave out less than 1e-16 of each density.
_STEP = 0.4
_NORMAL_NODES = _STEP * np.arange(-23, 24)
_NORMAL_WEIGHTS = _STEP * np.exp(-(_NORMAL_NODES**2) / 2.0) / math.sqrt(2.0 * math.pi)
_LOGISTIC_NODES = _STEP * np.arange(-95, 96)
_LOGISTIC_WEIGHTS = _STEP * expit(_LOGISTIC_NODES) * expit(-_LOGISTIC_NODES)

_ROUNDING = 1e-9

Moments = tuple[float, float]  # a mean and a variance


def advantages(features: Array, mean: Array, covariance: Array) -> list[Moments]:
    """Of featuresᵀ·weights, for each row of features. The weights are shared, or stacked by row.

    A variance that is truly negative stays so.
    """
    # BLAS rounds by memory layout, and stored weights must give the bits that computed ones give.
    mean, covariance = np.ascontiguousarray(mean), np.ascontiguousarray(covariance)
    with np.errstate(all="ignore"):
        means = np.vecdot(features, mean).tolist()
        variances = np.vecdot(features, np.matvec(covariance, features)).tolist()
    return [(m, 0.0 if -_ROUNDING < v < 0.0 else v) for m, v in zip(means, variances, strict=True)]


def probabilities(
    cases: Sequence[Moments],
    *,
    lower: float,
    upper: float,
    b: float,
    c: float,
    uncertainty: float = 1.0,
) -> list[float]:
    """E[lower + (upper − lower) / (1 + c·exp(−b·X))] for each X ~ N(mean, uncertainty·variance).

    NaN where that is no Gaussian.
    """
    # E[sigmoid(Y)] is P(logistic < Y). Integrating over the narrower of the two variables keeps
    # the integrand smooth at the fixed step, however steep the curve or wide Y.
    narrow: dict[int, tuple[float, float]] = {}
    wide: dict[int, tuple[float, float]] = {}
    for at, (mean, variance) in enumerate(cases):
        if math.isfinite(mean) and 0.0 <= variance < math.inf:
            centre, spread = b * mean - math.log(c), b * math.sqrt(uncertainty * variance)
            (narrow if spread <= 1.0 else wide)[at] = centre, spread
    found = [math.nan] * len(cases)
    over_narrow = _over_normal if uncertainty else _at_centre
    for group, integral in ((narrow, over_narrow), (wide, _over_logistic)):
        if group:
            rows = np.array(list(group.values()))
            for at, share in zip(group, integral(rows[:, :1], rows[:, 1:]).tolist(), strict=True):
                found[at] = min(lower + (upper - lower) * share, upper)
    return found


def _at_centre(centre: Array, spread: Array) -> Array:
    return np.asarray(expit(centre[:, 0]))


def _over_normal(centre: Array, spread: Array) -> Array:
    return np.asarray(np.vecdot(expit(centre + spread * _NORMAL_NODES), _NORMAL_WEIGHTS))


def _over_logistic(centre: Array, spread: Array) -> Array:
    return np.asarray(np.vecdot(ndtr((centre - _LOGISTIC_NODES) / spread), _LOGISTIC_WEIGHTS))
