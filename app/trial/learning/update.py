"""One update of a learner's policy, from the statistics of all its rewards."""

from typing import NamedTuple

import numpy as np

from app.bandit import empirical_bayes
from app.bandit.empirical_bayes import Fit, Objective
from app.bandit.model import Hyperparameters, Statistics
from app.bandit.posterior import Posterior, posterior
from app.trial.learning.carryover import Carryover
from app.trial.learning.reward_model import RewardModel


class Learned(NamedTuple):
    """The result of one update."""

    hyperparameters: Hyperparameters
    # The participants' covariances cover only the advantage weights. Where everyone shares one
    # model, it has no participants.
    posterior: Posterior
    fit: Fit | None  # None unless the hyperparameters were fitted
    carryover: Carryover | None  # None unless the protocol has `wear`


def learn(model: RewardModel, whole: Statistics, in_force: Hyperparameters, refit: bool) -> Learned:
    """Compute the posterior, after fitting the hyperparameters anew if `refit` is set.

    `whole` has the statistics of all features, with the carryover's, and `in_force` the
    hyperparameters so far. It raises FloatingPointError if the result is not finite.
    """
    data = model.without_carryover(whole)
    if not model.personalised:
        data = data.pooled()
    fit = empirical_bayes.fit(objective(model, data), in_force) if refit else None
    hyperparameters = fit.hyperparameters if fit else in_force
    with np.errstate(all="ignore"):
        population, means, covariances = posterior(
            data, model.prior, hyperparameters, model.advantage_weights
        )
        noise = hyperparameters.noise_variance
        evidence = model.carryover_evidence(whole, noise) if model.keys.wear else None
        carryover = model.carryover_from(evidence, noise)
    arrays = (*population, means, covariances, *(carryover or ()))
    if not all(np.isfinite(array).all() for array in arrays):
        raise FloatingPointError("the posterior is not finite")
    if not model.personalised:  # the one pooled row is no participant's
        means = means[:0]
        covariances = covariances[:0]
    return Learned(hyperparameters, Posterior(population, means, covariances), fit, carryover)


def objective(model: RewardModel, data: Statistics) -> Objective:
    """Return what a fit of the hyperparameters minimises, with the protocol's shrinkage."""
    keys = model.keys
    starting_covariance = model.initial.random_effects_covariance
    return Objective(
        data=data,
        prior=model.prior,
        structure=keys.covariance if starting_covariance.any() else "none",
        shrinkage=keys.shrinkage,
        target=starting_covariance,
        target_noise=keys.noise_variance if keys.shrinkage_follows_noise else None,
    )
