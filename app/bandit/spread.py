"""How much people differ in an effect, by the data alone, with an interval.

The fitted Σu is held near its start, so it shows a spread even where there is none. Here each
posterior's shrinkage is undone, and the results are treated as the studies of a meta-analysis: the
estimate is Paule and Mandel's, and the interval is Viechtbauer's (2007) Q-profile.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from app.bandit.linalg import block
from app.bandit.model import Array, Gaussian

_FEWEST_PEOPLE = 3
_LEAST_INFORMATION = 1e-6  # the least weight that a person's own data must have in their posterior


class Spread(NamedTuple):
    """Standard deviations between people, with a 95% interval. `high` is None without data."""

    estimate: float = 0.0
    low: float = 0.0
    high: float | None = None


class Deviations(NamedTuple):
    """How far people's posterior means lie from the population's, in the weights that vary.

    They are in units in which the model's covariance between people is the identity.
    """

    varying: NDArray[np.intp]  # the positions of those weights
    factor: Array  # it turns these units into the weights' own
    means: Array  # a row for each person
    gains: Array  # a matrix for each: how much of a true deviation their own data let through


def deviations_of(people: Gaussian, population: Gaussian, between_people: Array) -> Deviations:
    """Work out how far each of the stacked posteriors of `people` was shrunk.

    `between_people` is the covariance of the random effects that the model used.
    """
    varying = np.flatnonzero(np.diagonal(between_people))
    variances, axes = np.linalg.eigh(block(between_people, varying))
    kept = variances > _LEAST_INFORMATION * variances.max(initial=0.0)
    factor = axes[:, kept] * np.sqrt(variances[kept])
    to_units = (axes[:, kept] / np.sqrt(variances[kept])).T

    def in_units(covariance: Array) -> Array:
        """Return the covariance of the varying weights, were the others known."""
        precision = np.asarray(np.linalg.inv(covariance), np.float64)
        given_the_others = np.linalg.inv(block(precision, varying))
        return np.asarray(to_units @ given_the_others @ to_units.T)

    # A person's covariance is V + V·S·V, where S is the population's and V what would be left if
    # that were known. With R the root of S, R·V·R solves a quadratic equation.
    root = _of_eigenvalues(np.sqrt, in_units(population.covariance))
    scaled = _of_eigenvalues(
        lambda values: 2 * values / (1 + np.sqrt(1 + 4 * values)),
        root @ in_units(people.covariance) @ root,
    )
    inverse_root = np.linalg.inv(root)
    gains = _of_eigenvalues(
        lambda left: 1 - left.clip(max=1.0), inverse_root @ scaled @ inverse_root
    )
    means = (people.mean - population.mean)[:, varying] @ to_units.T
    return Deviations(varying, factor, means, gains)


def _of_eigenvalues(function: Callable[[Array], Array], matrices: Array) -> Array:
    """Apply a function to positive semi-definite matrices, through their eigenvalues."""
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors * function(values.clip(0.0))[..., np.newaxis, :] @ vectors.mT)


def spread_of(deviations: Deviations, direction: Array) -> Spread:
    """Estimate the standard deviation between people of the weights combined in this direction.

    The data decide its size. How it divides between the weights is taken from the model.
    """
    from scipy.optimize import brentq  # 25 MB that most workers never need

    along = direction[deviations.varying] @ deviations.factor
    assumed = float(along @ along)
    passed = deviations.gains @ along
    signal = np.vecdot(passed, passed)  # the part of a mean's variance that is true differences
    has_data = signal > _LEAST_INFORMATION**2 * assumed
    if assumed <= 0 or has_data.sum() < _FEWEST_PEOPLE:
        return Spread()
    data_weight = np.sqrt(signal[has_data] / assumed)
    effects = deviations.means[has_data] @ along / data_weight
    noise = (passed @ along - signal)[has_data].clip(
        _LEAST_INFORMATION**2 * assumed
    ) / data_weight**2

    def cochrans_q(variance: float) -> float:
        """Return the heterogeneity statistic Q, if this is the variance between people."""
        weights = 1 / (noise + variance)
        return float(weights @ (effects - np.average(effects, weights=weights)) ** 2)

    def sd_where_q_is(level: float) -> float:
        """Return the standard deviation between people at which Q falls to this level."""
        if cochrans_q(0) <= level:
            return 0.0
        upper_bound = 2 * float(effects @ effects) / level
        return float(np.sqrt(brentq(lambda variance: cochrans_q(variance) - level, 0, upper_bound)))

    freedom = len(effects) - 1
    levels = freedom, chdtri(freedom, 0.025), chdtri(freedom, 0.975)
    return Spread(*(sd_where_q_is(float(level)) for level in levels))
