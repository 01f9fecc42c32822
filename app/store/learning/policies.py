"""Policy versions: what each update learned of the population."""

import json
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
from sqlalchemy import ColumnElement, Connection, Row, cast, func, insert, literal, select
from typing_extensions import TypedDict

from app.bandit.model import Array, Gaussian, Hyperparameters
from app.postgres.errors import StoreError
from app.store.learning.learner_key import FIRST_LEARNER, LearnerKey
from app.store.tables import policies
from app.store.tables.columns import VECTOR
from app.trial.learning.carryover import Carryover
from app.trial.records import seals


class HyperparameterFit(TypedDict):
    """How a fit of the hyperparameters went, and whether its result was accepted."""

    accepted: bool
    converged: bool
    evaluations: int
    objective_before: float | None
    objective_after: float | None


@dataclass(frozen=True)
class Policy:
    """One version of a model's policy: the population's posterior, and its hyperparameters."""

    study_id: str
    version: int
    job_id: int | None
    rewards_used: int
    participants_used: int
    population: Gaussian
    hyperparameters: Hyperparameters
    hyperparameter_fit: HyperparameterFit | None  # None if they were carried over, not fitted
    software_version: str
    published_at: datetime
    log_position: int  # tells who was excluded, and which protocol version was in force
    restarted: bool = False  # began from the protocol's hyperparameters, not the last version's
    carryover: Carryover | None = None
    learner: str = FIRST_LEARNER
    seal: bytes | None = None  # set by `add`

    @property
    def seal_inputs(self) -> seals.SealedFields:
        """The names of the fields that the policy's seal covers."""
        inputs = seals.POLICY if self.carryover is None else (*seals.POLICY, "carryover")
        return inputs if self.learner == FIRST_LEARNER else (*inputs, "learner")

    @property
    def sealed_fit(self) -> object:
        """The hyperparameter fit as the seal takes it, with every number as a float.

        JSONB would otherwise break the seal, since it returns 1e20 as a whole number.
        """
        return json.loads(json.dumps(self.hyperparameter_fit), parse_int=float)


def add(db: Connection, study_seed: str, policy: Policy) -> None:
    """Seal and store a new policy version."""
    mean, covariance = policy.population
    noise, random_effects = policy.hyperparameters
    row = {name: value for name, value in vars(policy).items() if name in policies.c} | {
        "population_mean": _array_literal(mean),
        "population_covariance": _array_literal(covariance),
        "noise_variance": float(noise),
        "random_effects_covariance": _array_literal(random_effects),
        "carryover": policy.carryover.as_json() if policy.carryover else None,
        "seal": seals.seal(study_seed, policy, policy.seal_inputs),
    }
    db.execute(insert(policies).values(row))


def find(db: Connection, key: LearnerKey, version: int | None = None) -> Policy | None:
    """Return that version of the model's policy, by default the latest; None if it is missing."""
    conditions = [] if version is None else [policies.c.version == version]
    newest = _newest(db, key, 1, *conditions)
    return newest[0] if newest else None


def latest(db: Connection, key: LearnerKey) -> Policy:
    """Return the model's latest policy, or raise StoreError if it has none."""
    policy = find(db, key)
    if policy is None:
        raise StoreError("the study has lost its policies")
    return policy


def latest_versions(db: Connection, study_id: str) -> dict[str, int]:
    """Return the number of the latest version of each model that has any, by its `learner`."""
    query = select(policies.c.learner, func.max(policies.c.version)).filter_by(study_id=study_id)
    return {row[0]: row[1] for row in db.execute(query.group_by(policies.c.learner))}


def sample(db: Connection, key: LearnerKey, last: int, about: int) -> list[Policy]:
    """Return roughly `about` evenly spaced versions in order, including 0 and `last`."""
    step = last // about + 1
    is_sampled = (policies.c.version % step == 0) | (policies.c.version == last)
    return _newest(db, key, None, is_sampled)[::-1]


def fitted(db: Connection, key: LearnerKey, limit: int) -> list[Policy]:
    """Return the versions that fitted hyperparameters, and the prior, newest first."""
    is_fit_or_prior = policies.c.hyperparameter_fit.is_not(None) | (policies.c.version == 0)
    return _newest(db, key, limit, is_fit_or_prior)


def _newest(
    db: Connection, key: LearnerKey, limit: int | None, *conditions: ColumnElement[bool]
) -> list[Policy]:
    """Return at most `limit` of the model's policies that meet the conditions, newest first."""
    query = select(policies).filter_by(**key._asdict()).where(*conditions)
    return list(
        map(_policy_from_row, db.execute(query.order_by(policies.c.version.desc()).limit(limit)))
    )


def _policy_from_row(row: Row[*tuple[Any, ...]]) -> Policy:
    """Build a `Policy`, with NumPy arrays, from a row of `policies`."""
    values = row._asdict()
    if values["carryover"] is not None:
        values["carryover"] = Carryover.from_json(values["carryover"])
    mean = _float_array(values.pop("population_mean"))
    covariance = _float_array(values.pop("population_covariance"))
    noise = values.pop("noise_variance")
    random_effects = _float_array(values.pop("random_effects_covariance"))
    return Policy(
        **values,
        population=Gaussian(mean, covariance),
        hyperparameters=Hyperparameters(noise, random_effects),
    )


def _array_literal(values: Array) -> ColumnElement[Any]:
    """Return the array as one SQL text, which is read far quicker than many separate numbers."""
    return cast(literal(str(values.tolist()).replace("[", "{").replace("]", "}")), VECTOR)


def _float_array(values: object) -> Array:
    return np.array(values, dtype=np.float64)
