"""Smooth posterior sampling: the probability of acting, given a Gaussian advantage."""

import math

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


def advantage(features: Array, mean: Array, covariance: Array) -> tuple[float, float]:
    """The mean and variance of featuresᵀ·weights. A variance that is truly negative stays so."""
    # BLAS rounds by memory layout, and stored weights must give the bits that computed ones give.
    mean, covariance = np.ascontiguousarray(mean), np.ascontiguousarray(covariance)
    with np.errstate(all="ignore"):
        variance = float(np.vecdot(features, np.matvec(covariance, features)))
        return float(np.vecdot(features, mean)), 0.0 if -_ROUNDING < variance < 0.0 else variance


def probability(
    mean: float, variance: float, *, lower: float, upper: float, b: float, c: float
) -> float:
    """E[lower + (upper − lower) / (1 + c·exp(−b·X))] for X ~ N(mean, variance).

    NaN where that is no Gaussian.
    """
    if not (math.isfinite(mean) and 0.0 <= variance < math.inf):
        return math.nan
    centre, spread = b * mean - math.log(c), b * math.sqrt(variance)
    # E[sigmoid(Y)] is P(logistic < Y). Integrating over the narrower of the two variables keeps
    # the integrand smooth at the fixed step, however steep the curve or wide Y.
    if spread <= 1.0:
        share = np.vecdot(expit(centre + spread * _NORMAL_NODES), _NORMAL_WEIGHTS)
    else:
        share = np.vecdot(ndtr((centre - _LOGISTIC_NODES) / spread), _LOGISTIC_WEIGHTS)
    return min(lower + (upper - lower) * float(share), upper)
