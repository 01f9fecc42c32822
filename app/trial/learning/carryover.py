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
from app.trial.participants.history import Situation
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.protocol.tables import Wear

TERMS = ("intercept", "message", "time", "dosage", "slow_dosage", "message:slow_dosage")
_COSTS, _SLOW = slice(3, None), slice(4, None)
# Random effects' variances, in σ². They are not fitted: only the population's weights are used.
# The first is large, so that people are compared with themselves more than with each other.
_BETWEEN_PEOPLE = (1.0, 0.05, 0.01, 0.04, 0.0, 0.0)
_FIRST_SDS = (10.0, 1.0, 0.5)  # the priors of the first three terms, in σ


class Carryover(NamedTuple):
    """The population's weights, in the order of `TERMS`."""

    mean: Array
    covariance: Array
    presence: Array  # of the two slow terms: the probability that each is there at all

    def as_json(self) -> dict[str, Any]:
        return {"terms": list(TERMS)} | {name: v.tolist() for name, v in self._asdict().items()}

    @classmethod
    def from_json(cls, stored: Any) -> "Carryover":
        """What is malformed becomes NaN, so that decisions fall back and `verify` names it."""
        size = len(TERMS)
        shapes = {"mean": (size,), "covariance": (size, size), "presence": (2,)}
        with suppress(KeyError, TypeError, ValueError):
            found = cls(*(np.array(stored[n], np.float64).reshape(s) for n, s in shapes.items()))
            if stored.keys() == {"terms", *shapes} and stored["terms"] == list(TERMS):
                return found
        return cls(*(np.full(shape, np.nan) for shape in shapes.values()))

    def costs(self) -> Gaussian:
        """Of the last three terms, averaged over their being there or not."""
        share = np.append(1.0, self.presence)
        mean, covariance = self.mean[_COSTS], self.covariance[_COSTS, _COSTS]
        of_presence = np.diag(share * (1 - share) * (np.diagonal(covariance) + mean**2))
        return Gaussian(share * mean, np.outer(share, share) * covariance + of_presence)


def features(wear: Wear, situation: Situation, action: int) -> list[float]:
    slow, time = situation.slow_dosage or 0.0, (situation.point - 1) / wear.window
    return [1.0, float(action), time, situation.dosage, slow, action * slow]


def exposure(wear: Wear, situation: Situation) -> list[float]:
    """What a message now adds to the last three terms, summed over the points left."""
    slow, rate = situation.future_slow_dosage, situation.send_rate or 0.0
    return [situation.future_dosage, slow, slow * rate * wear.caution]


def evidence(data: Statistics, noise_variance: float) -> Evidence:
    between = np.diag(_BETWEEN_PEOPLE) * noise_variance
    return posterior.evidence(data, Hyperparameters(noise_variance, between))


def estimate(keys: ResolvedKeys, wear: Wear, total: Evidence, noise_variance: float) -> Carryover:
    sigma, middle = math.sqrt(noise_variance), (keys.reward.min + keys.reward.max) / 2
    means = np.array([middle, 0.0, 0.0, 0.0, 0.0, wear.mean * sigma])
    sds = sigma * np.array([*_FIRST_SDS, wear.dosage_sd, wear.dosage_sd, wear.sd])
    mean, covariance = posterior.population(Gaussian(means, np.diag(sds**2)), total)
    # Savage and Dickey: the odds of a term are its prior density at 0 over its posterior one.
    now = _log_density_at_zero(mean, np.sqrt(np.diagonal(covariance)))
    return Carryover(mean, covariance, expit(_log_density_at_zero(means, sds) - now)[_SLOW])


def _log_density_at_zero(means: Array, sds: Array) -> Array:
    return np.asarray(-np.log(sds) - (means / sds) ** 2 / 2)
