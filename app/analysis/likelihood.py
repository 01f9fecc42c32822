"""Logistic and Poisson regression, for their fitted means.

Where a category has no events, its coefficient has no finite estimate. The means still converge,
so those are what is returned.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from app.bandit.model import Array

_MOST_STEPS = 100
_ACCURACY = 1e-11  # the search ends when no row's mean moves by this much
_LARGEST_LOG = 50.0  # a trial step may overshoot, and must not overflow
_ROUNDING = 1e-9  # a likelihood that falls by less has not fallen


def fitted_chances(design: Array, outcomes: Array) -> Array:
    """Return each row's chance of a 1, by logistic regression."""

    def moments(linear: Array) -> tuple[Array, Array, Array]:
        return np.logaddexp(0.0, linear), expit(linear), expit(linear) * expit(-linear)

    return _fitted_means(design, outcomes, moments)


def fitted_rates(design: Array, outcomes: Array) -> Array:
    """Return each row's mean, by Poisson regression with a log link."""

    def moments(linear: Array) -> tuple[Array, Array, Array]:
        rates = np.exp(np.minimum(linear, _LARGEST_LOG))
        return rates, rates, rates

    return _fitted_means(design, outcomes, moments)


def _fitted_means(
    design: Array, outcomes: Array, moments: Callable[[Array], tuple[Array, Array, Array]]
) -> Array:
    """Maximise the likelihood by Newton's method, halving any step that would lower it.

    `moments` gives each row's cumulant, mean and variance from its linear predictor.
    """

    def log_likelihood(linear: Array) -> float:
        return float(np.mean(outcomes * linear - moments(linear)[0]))

    linear = np.zeros(len(outcomes))
    _, means, variances = moments(linear)
    for _ in range(_MOST_STEPS):
        information = design.T * variances @ design
        step = design @ np.linalg.lstsq(information, design.T @ (outcomes - means))[0]
        while log_likelihood(linear + step) < log_likelihood(linear) - _ROUNDING:
            step /= 2
        linear += step
        earlier_means = means
        _, means, variances = moments(linear)
        if np.abs(means - earlier_means).max() < _ACCURACY:
            break
    return means
