"""Smooth posterior sampling: the probability of acting, given a Gaussian advantage.

A simulation passes many cases at once, the service one. No result depends on the other cases.
"""

import math
from typing import NamedTuple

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

_ROUNDING = 1e-9  # a variance that is negative by less than this counts as 0


class Moments(NamedTuple):
    """The mean and the variance of each of several Gaussian variables."""

    means: Array
    variances: Array


def advantages(features: Array, mean: Array, covariance: Array) -> Moments:
    """Return the mean and variance of featuresᵀ·weights, for each row of features.

    The weights' mean and covariance are shared, or stacked by row. A variance that is truly
    negative stays so.
    """
    # BLAS rounds by memory layout, and stored weights must give the bits that computed ones give.
    features, mean, covariance = map(np.ascontiguousarray, (features, mean, covariance))
    with np.errstate(all="ignore"):
        means = np.vecdot(features, mean)
        variances = np.vecdot(features, np.matvec(covariance, features))
    variances[(variances > -_ROUNDING) & (variances < 0.0)] = 0.0
    return Moments(means, variances)


def probabilities(
    advantage: Moments, *, lower: float, upper: float, b: float, c: float, uncertainty: float = 1.0
) -> Array:
    """Return the probability of acting for each mean and variance of the advantage.

    It is E[lower + (upper − lower) / (1 + c·exp(−b·X))] for X ~ N(mean, uncertainty·variance), and
    NaN where that is no Gaussian.
    """
    means, variances = advantage
    is_gaussian = np.isfinite(means) & np.isfinite(variances) & (variances >= 0.0)
    shares = np.full(len(means), math.nan)
    with np.errstate(all="ignore"):
        centres = b * means - math.log(c)
        spreads = b * np.sqrt(uncertainty * variances)
        # E[sigmoid(Y)] is P(logistic < Y). Integrating over the narrower of the two variables keeps
        # the integrand smooth at the fixed step, however steep the curve or wide Y.
        is_narrow = spreads <= 1.0
        over_narrow = _over_normal if uncertainty else _at_centre
        for group, integral in ((is_narrow, over_narrow), (~is_narrow, _over_logistic)):
            (rows,) = np.nonzero(group & is_gaussian)
            if len(rows):
                shares[rows] = integral(centres[rows, np.newaxis], spreads[rows, np.newaxis])
    return np.asarray(np.minimum(lower + (upper - lower) * shares, upper))


def _at_centre(centre: Array, spread: Array) -> Array:
    """Return sigmoid(centre), which is E[sigmoid(Y)] where Y has no spread."""
    return np.asarray(expit(centre[:, 0]))


def _over_normal(centre: Array, spread: Array) -> Array:
    """Return E[sigmoid(Y)] for Y ~ N(centre, spread²), integrating over Y. It suits a narrow Y."""
    return np.asarray(np.vecdot(expit(centre + spread * _NORMAL_NODES), _NORMAL_WEIGHTS))


def _over_logistic(centre: Array, spread: Array) -> Array:
    """Return E[sigmoid(Y)] for a wide Y ~ N(centre, spread²), integrating over the logistic."""
    return np.asarray(np.vecdot(ndtr((centre - _LOGISTIC_NODES) / spread), _LOGISTIC_WEIGHTS))
