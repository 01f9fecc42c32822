"""What decisions read of a policy: above all, the posterior of the advantage weights."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from app.bandit.model import Gaussian, Hyperparameters
from app.bandit.posterior import newcomer
from app.trial.learning.carryover import Carryover
from app.trial.learning.reward_model import RewardModel


class Belief(NamedTuple):
    """All None where the policy could not be read."""

    version: int | None = None
    participants_used: int | None = None
    noise_variance: float | None = None
    advantage: Gaussian | None = None
    costs: Gaussian | None = None  # from `later_costs`

    def rests_on_fewer_than(self, participants: int) -> bool:
        return self.participants_used is not None and self.participants_used < participants


def own_belief(mean: ArrayLike, advantage_covariance: ArrayLike, model: RewardModel) -> Gaussian:
    means, covariance = np.asarray(mean, np.float64), np.asarray(advantage_covariance, np.float64)
    if (means.shape, covariance.shape) != ((model.size,), (len(model.advantage_weights),) * 2):
        raise ValueError("a posterior has arrays of the wrong size")
    return Gaussian(means[model.advantage_weights], covariance)


def shared_belief(
    population: Gaussian, hyperparameters: Hyperparameters, model: RewardModel
) -> Gaussian:
    """For those who have no posterior of their own."""
    weights = newcomer(population, hyperparameters.random_effects_covariance)
    if (weights.mean.shape, weights.covariance.shape) != ((model.size,), (model.size,) * 2):
        raise ValueError("the policy has arrays of the wrong size")
    return model.advantage_part(weights)


def later_costs(population: Gaussian, carryover: Carryover | None) -> Gaussian | None:
    """The carryover's, less the population's δ: of the main model's δ, only the own part counts."""
    if carryover is None:
        return None
    mean, covariance = carryover.costs()
    return Gaussian(mean - (population.mean[-1], 0.0, 0.0), covariance)
