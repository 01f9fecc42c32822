"""The posterior of a participant's advantage weights, which their decisions read."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError

from app.bandit.model import Gaussian, Hyperparameters
from app.bandit.posterior import newcomer
from app.postgres.binary import read_array
from app.postgres.errors import describe
from app.store.decisions.standings import Standing
from app.store.learning import policies
from app.store.learning.policies import Policy
from app.trial.reward_model import RewardModel

_SHARED_KEPT = 64


class Belief(NamedTuple):
    """All None where the policy could not be read."""

    version: int | None = None
    participants_used: int | None = None
    noise_variance: float | None = None
    advantage: Gaussian | None = None


def current(db: Connection, study_id: str, standing: Standing, model: RewardModel) -> Belief:
    """ValueError if the policy is malformed or cannot be read. The transaction can then go on."""
    version = standing.policy_version
    of_policy = version, standing.participants_used, standing.noise_variance
    if standing.policy_failure:
        raise ValueError(standing.policy_failure)
    if standing.mean and standing.advantage_covariance:
        mean, covariance = read_array(standing.mean), read_array(standing.advantage_covariance)
        return Belief(*of_policy, own_belief(mean, covariance, model))
    # A version never changes, and reading one takes longer than the rest of a decision.
    kept = db.info.setdefault("shared beliefs", {})
    if (study_id, version) not in kept:
        if len(kept) >= _SHARED_KEPT:
            kept.clear()
        policy = _read_policy(db, study_id, version)
        kept[study_id, version] = shared_belief(policy.population, policy.hyperparameters, model)
    return Belief(*of_policy, kept[study_id, version])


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


def _read_policy(db: Connection, study_id: str, version: int | None) -> Policy:
    try:
        with db.begin_nested():
            policy = policies.find(db, study_id, version)
    except DBAPIError as error:
        if db.invalidated:
            raise
        raise ValueError(describe(error)) from None
    if policy is None:
        raise ValueError("the study has no policy")
    return policy
