"""Policy versions, and the posteriors that decisions read."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from sqlalchemy import (
    ColumnElement,
    Connection,
    RowMapping,
    cast,
    insert,
    literal,
    select,
)

from app.bandit.model import Array, Gaussian, Hyperparameters
from app.bandit.posterior import newcomer
from app.postgres.errors import StoreError
from app.store.tables import policies
from app.store.tables.columns import VECTOR
from app.trial.reward_model import RewardModel

_SHARED_KEPT = 64


class Belief(NamedTuple):
    version: int | None
    advantage: Gaussian | None


def find(db: Connection, study_id: str, version: int | None = None) -> RowMapping | None:
    """That version, or the latest."""
    query = select(policies).where(policies.c.study_id == study_id)
    if version is not None:
        query = query.where(policies.c.version == version)
    return db.execute(query.order_by(policies.c.version.desc()).limit(1)).mappings().one_or_none()


def latest(db: Connection, study_id: str) -> RowMapping:
    policy = find(db, study_id)
    if policy is None:
        raise StoreError("the study has lost its policies")
    return policy


def hyperparameters_of(policy: Mapping[Any, Any]) -> Hyperparameters:
    return Hyperparameters(policy["noise_variance"], _array(policy["random_effects_covariance"]))


def population_of(policy: Mapping[Any, Any]) -> Gaussian:
    return Gaussian(_array(policy["population_mean"]), _array(policy["population_covariance"]))


def belief(db: Connection, study_id: str, found: Mapping[str, Any], model: RewardModel) -> Belief:
    """The posterior of a participant's advantage weights, from the row that came with their lock.

    ValueError if it is malformed. A failure leaves the transaction usable.
    """
    if "policy_error" in found:
        raise ValueError(found["policy_error"])
    version = found["version"]
    if found["mean"] is not None:
        return Belief(version, own_belief(found["mean"], found["advantage_covariance"], model))
    # A version never changes, and reading one takes longer than the rest of a decision.
    kept = db.info.setdefault("shared beliefs", {})
    if (study_id, version) not in kept:
        if len(kept) >= _SHARED_KEPT:
            kept.clear()
        with db.begin_nested():
            kept[study_id, version] = _shared_belief(db, study_id, version, model)
    return Belief(version, kept[study_id, version])


def _shared_belief(db: Connection, study_id: str, version: int, model: RewardModel) -> Gaussian:
    policy = find(db, study_id, version)
    if policy is None:
        raise ValueError("the study has no policy")
    weights = newcomer(population_of(policy), hyperparameters_of(policy).random_effects_covariance)
    if (weights.mean.shape, weights.covariance.shape) != ((model.size,), (model.size,) * 2):
        raise ValueError("the policy has arrays of the wrong size")
    return model.advantage_part(weights)


def own_belief(mean: object, advantage_covariance: object, model: RewardModel) -> Gaussian:
    means, covariance = _array(mean), _array(advantage_covariance)
    if (means.shape, covariance.shape) != ((model.size,), (len(model.advantage_weights),) * 2):
        raise ValueError("a posterior has arrays of the wrong size")
    return Gaussian(means[model.advantage_weights], covariance)


def add(
    db: Connection, population: Gaussian, hyperparameters: Hyperparameters, **columns: object
) -> None:
    db.execute(
        insert(policies).values(
            noise_variance=float(hyperparameters.noise_variance),
            random_effects_covariance=_literal(hyperparameters.random_effects_covariance),
            population_mean=_literal(population.mean),
            population_covariance=_literal(population.covariance),
            **columns,
        )
    )


def _literal(values: Array) -> ColumnElement[Any]:
    """As one text, which PostgreSQL reads far quicker than an expression of many numbers."""
    return cast(literal(str(values.tolist()).replace("[", "{").replace("]", "}")), VECTOR)


def _array(values: object) -> Array:
    return np.array(values, dtype=np.float64)
