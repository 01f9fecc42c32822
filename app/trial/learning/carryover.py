"""What messages do to later points, from a second regression that has no states.

A state that messages change, such as recent rewards, soaks up their cost in the main model.
"""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from app.bandit import posterior
from app.bandit.model import Array, Gaussian, Hyperparameters, Statistics
from app.bandit.posterior import Evidence
from app.trial.learning.terms import Dosages
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.protocol.tables import Wear

TERMS = ("intercept", "message", "time", "dosage", "slow_dosage", "message:slow_dosage")
_COSTS = slice(3, None)  # the three terms with a dosage
_SLOW = slice(4, None)  # the two terms with the slow dosage
# Random effects' variances, in σ². They are not fitted: only the population's weights are used.
# The first is large, so that people are compared with themselves more than with each other.
_BETWEEN_PEOPLE = (1.0, 0.05, 0.01, 0.04, 0.0, 0.0)
_FIRST_SDS = (10.0, 1.0, 0.5)  # the priors of the first three terms, in σ


class Carryover(NamedTuple):
    """The posterior of the population's weights in this regression, in the order of `TERMS`."""

    mean: Array
    covariance: Array
    presence: Array  # for each of the two slow terms, the probability that it is there at all

    def as_json(self) -> dict[str, Any]:
        """Return the form in which it is stored: the terms' names, and each array as lists."""
        return {"terms": list(TERMS)} | {
            name: array.tolist() for name, array in self._asdict().items()
        }

    @classmethod
    def from_json(cls, stored: Any) -> "Carryover":
        """Read the stored form.

        A malformed one becomes all NaN, so that decisions fall back and `verify` names it.
        """
        size = len(TERMS)
        shapes = {"mean": (size,), "covariance": (size, size), "presence": (2,)}
        with suppress(KeyError, TypeError, ValueError):
            arrays = [
                np.array(stored[name], np.float64).reshape(shape) for name, shape in shapes.items()
            ]
            if stored.keys() == {"terms", *shapes} and stored["terms"] == list(TERMS):
                return cls(*arrays)
        return cls(*(np.full(shape, np.nan) for shape in shapes.values()))

    def costs(self) -> Gaussian:
        """Return the three dosage terms' weights, averaged over their being there or not."""
        presence = np.append(1.0, self.presence)
        mean = self.mean[_COSTS]
        covariance = self.covariance[_COSTS, _COSTS]
        variance_from_presence = np.diag(
            presence * (1 - presence) * (np.diagonal(covariance) + mean**2)
        )
        return Gaussian(
            presence * mean, np.outer(presence, presence) * covariance + variance_from_presence
        )


def features(wear: Wear, dosages: Dosages, actions: Array) -> Array:
    """Return each decision's row in this regression, in the order of `TERMS`."""
    slow = dosages.slow_dosage
    time = (dosages.point - 1) / wear.window
    return np.array([np.ones(len(actions)), actions, time, dosages.dosage, slow, actions * slow]).T


def exposure(wear: Wear, dosages: Dosages) -> Array:
    """Return what a message now adds to the three dosage terms, summed over the points left.

    There is a row for each situation. The last term is multiplied by the protocol's `caution`.
    """
    slow = dosages.future_slow_dosage
    return np.array([dosages.future_dosage, slow, slow * dosages.send_rate * wear.caution]).T


def evidence(data: Statistics, noise_variance: float) -> Evidence:
    """Return what these participants' statistics say about the population's weights."""
    between = np.diag(_BETWEEN_PEOPLE) * noise_variance
    return posterior.evidence(data, Hyperparameters(noise_variance, between))


def estimate(keys: ResolvedKeys, wear: Wear, total: Evidence, noise_variance: float) -> Carryover:
    """Return the posterior from the priors in `wear` and the summed evidence of everyone."""
    sigma = math.sqrt(noise_variance)
    middle = (keys.reward.min + keys.reward.max) / 2
    prior_means = np.array([middle, 0.0, 0.0, 0.0, 0.0, wear.mean * sigma])
    prior_sds = sigma * np.array([*_FIRST_SDS, wear.dosage_sd, wear.dosage_sd, wear.sd])
    mean, covariance = posterior.population(Gaussian(prior_means, np.diag(prior_sds**2)), total)
    # Savage and Dickey: the odds of a term are its prior density at 0 over its posterior one.
    log_prior = _log_density_at_zero(prior_means, prior_sds)
    log_posterior = _log_density_at_zero(mean, np.sqrt(np.diagonal(covariance)))
    return Carryover(mean, covariance, presence=expit(log_prior - log_posterior)[_SLOW])


def _log_density_at_zero(means: Array, sds: Array) -> Array:
    """Return each normal distribution's log density at 0, without the constant they share."""
    return np.asarray(-np.log(sds) - (means / sds) ** 2 / 2)
