"""One update of a study's policy, from the statistics of all its rewards."""

from typing import NamedTuple

import numpy as np

from app.bandit import empirical_bayes
from app.bandit.empirical_bayes import Fit, Objective
from app.bandit.model import Hyperparameters, Statistics
from app.bandit.posterior import Posterior, posterior
from app.trial.learning.carryover import Carryover
from app.trial.learning.reward_model import RewardModel


class Learned(NamedTuple):
    hyperparameters: Hyperparameters
    # Its covariances are the advantage weights'. It has no participants where they share a policy.
    posterior: Posterior
    fit: Fit | None
    carryover: Carryover | None


def learn(model: RewardModel, whole: Statistics, in_force: Hyperparameters, refit: bool) -> Learned:
    data = model.own_part(whole)
    if not model.personalised:
        data = data.pooled()
    fit = empirical_bayes.fit(objective(model, data), in_force) if refit else None
    hyperparameters = fit.hyperparameters if fit else in_force
    with np.errstate(all="ignore"):
        population, means, covariances = posterior(
            data, model.prior, hyperparameters, model.advantage_weights
        )
        noise = hyperparameters.noise_variance
        evidence = model.carryover_evidence(whole, noise) if model.protocol.wear else None
        later = model.carryover_from(evidence, noise)
    if not all(
        np.isfinite(part).all() for part in (*population, means, covariances, *(later or ()))
    ):
        raise FloatingPointError("the posterior is not finite")
    kept = slice(None if model.personalised else 0)
    return Learned(
        hyperparameters, Posterior(population, means[kept], covariances[kept]), fit, later
    )


def objective(model: RewardModel, data: Statistics) -> Objective:
    return Objective(
        data,
        model.prior,
        model.protocol.covariance if model.initial.random_effects_covariance.any() else "none",
        model.protocol.shrinkage,
        model.initial.random_effects_covariance,
        model.protocol.noise_variance if model.protocol.shrinkage_follows_noise else None,
    )
