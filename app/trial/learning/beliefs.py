"""What decisions read of a policy: above all, the posterior of the advantage weights."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from app.bandit.model import Gaussian, Hyperparameters
from app.bandit.posterior import newcomer_posterior
from app.trial.learning.carryover import Carryover
from app.trial.learning.reward_model import RewardModel


class Belief(NamedTuple):
    """What a decision reads of one policy version. All is None if the policy could not be read."""

    version: int | None = None
    participants_used: int | None = None  # how many the policy has learned from
    noise_variance: float | None = None
    advantage: Gaussian | None = None  # the posterior of the advantage weights
    costs: Gaussian | None = None  # from `later_costs`, for a protocol with `wear`

    def rests_on_fewer_than(self, participants: int) -> bool:
        """Whether the policy is known to have learned from fewer participants than this."""
        return self.participants_used is not None and self.participants_used < participants


def participant_belief(
    mean: ArrayLike, advantage_covariance: ArrayLike, model: RewardModel
) -> Gaussian:
    """Return a participant's posterior of the advantage weights, from their stored arrays.

    `mean` covers all weights. It raises ValueError if an array does not fit the model.
    """
    means = np.asarray(mean, np.float64)
    covariance = np.asarray(advantage_covariance, np.float64)
    advantage_size = len(model.advantage_weights)
    if means.shape != (model.size,) or covariance.shape != (advantage_size, advantage_size):
        raise ValueError("a posterior has arrays of the wrong size")
    return Gaussian(means[model.advantage_weights], covariance)


def shared_belief(
    population: Gaussian, hyperparameters: Hyperparameters, model: RewardModel
) -> Gaussian:
    """Return the advantage weights' distribution for those with no posterior of their own."""
    weights = newcomer_posterior(population, hyperparameters.random_effects_covariance)
    if weights.mean.shape != (model.size,) or weights.covariance.shape != (model.size, model.size):
        raise ValueError("the policy has arrays of the wrong size")
    return model.advantage_part(weights)


def later_costs(population: Gaussian, carryover: Carryover | None) -> Gaussian | None:
    """Return the carryover's costs, less the population's δ. None if there is no carryover.

    A decision adds the participant's δ from the main model, of which only their difference from the
    population should count.
    """
    if carryover is None:
        return None
    mean, covariance = carryover.costs()
    return Gaussian(mean - (population.mean[-1], 0.0, 0.0), covariance)
