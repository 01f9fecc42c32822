"""Policy versions: what each update learned of the population."""

import json
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
from sqlalchemy import ColumnElement, Connection, Row, cast, insert, literal, select
from typing_extensions import TypedDict

from app.bandit.model import Array, Gaussian, Hyperparameters
from app.postgres.errors import StoreError
from app.store.tables import policies
from app.store.tables.columns import VECTOR
from app.trial.learning.carryover import Carryover
from app.trial.records import seals


class HyperparameterFit(TypedDict):
    accepted: bool
    converged: bool
    evaluations: int
    objective_before: float | None
    objective_after: float | None


@dataclass(frozen=True)
class Policy:
    study_id: str
    version: int
    job_id: int | None
    rewards_used: int
    participants_used: int
    population: Gaussian
    hyperparameters: Hyperparameters
    hyperparameter_fit: HyperparameterFit | None  # None where they were carried over
    software_version: str
    published_at: datetime
    log_position: int  # it says who was excluded, and which protocol version was in force
    restarted: bool = False  # from the protocol's hyperparameters, not the last version's
    carryover: Carryover | None = None
    seal: bytes | None = None  # `add` makes it

    @property
    def seal_inputs(self) -> seals.Inputs:
        return seals.POLICY + ("carryover",) * (self.carryover is not None)

    @property
    def sealed_fit(self) -> object:
        """JSONB returns 1e20 as a whole number, so the seal takes every number as a float."""
        return json.loads(json.dumps(self.hyperparameter_fit), parse_int=float)


def add(db: Connection, study_seed: str, policy: Policy) -> None:
    (mean, covariance), (noise, random_effects) = policy.population, policy.hyperparameters
    row = {name: value for name, value in vars(policy).items() if name in policies.c} | {
        "population_mean": _literal(mean),
        "population_covariance": _literal(covariance),
        "noise_variance": float(noise),
        "random_effects_covariance": _literal(random_effects),
        "carryover": policy.carryover.as_json() if policy.carryover else None,
        "seal": seals.seal(study_seed, policy, policy.seal_inputs),
    }
    db.execute(insert(policies).values(row))


def find(db: Connection, study_id: str, version: int | None = None) -> Policy | None:
    """That version, or the latest."""
    wanted = [] if version is None else [policies.c.version == version]
    return next(iter(_newest(db, study_id, 1, *wanted)), None)


def latest(db: Connection, study_id: str) -> Policy:
    policy = find(db, study_id)
    if policy is None:
        raise StoreError("the study has lost its policies")
    return policy


def sample(db: Connection, study_id: str, last: int, about: int) -> list[Policy]:
    """Evenly spaced versions in order, with the first and the last."""
    wanted = (policies.c.version % (last // about + 1) == 0) | (policies.c.version == last)
    return _newest(db, study_id, None, wanted)[::-1]


def fitted(db: Connection, study_id: str, limit: int) -> list[Policy]:
    """The prior, and the versions that fitted hyperparameters; the newest first."""
    wanted = policies.c.hyperparameter_fit.is_not(None) | (policies.c.version == 0)
    return _newest(db, study_id, limit, wanted)


def _newest(
    db: Connection, study_id: str, limit: int | None, *wanted: ColumnElement[bool]
) -> list[Policy]:
    query = select(policies).where(policies.c.study_id == study_id, *wanted)
    return list(map(_policy, db.execute(query.order_by(policies.c.version.desc()).limit(limit))))


def _policy(row: Row[*tuple[Any, ...]]) -> Policy:
    own = row._asdict()
    if own["carryover"] is not None:
        own["carryover"] = Carryover.from_json(own["carryover"])
    population = Gaussian(*(_array(own.pop(f"population_{part}")) for part in Gaussian._fields))
    noise, random_effects = own.pop("noise_variance"), _array(own.pop("random_effects_covariance"))
    return Policy(
        **own, population=population, hyperparameters=Hyperparameters(noise, random_effects)
    )


def _literal(values: Array) -> ColumnElement[Any]:
    """As one text, which PostgreSQL reads far quicker than an expression of many numbers."""
    return cast(literal(str(values.tolist()).replace("[", "{").replace("]", "}")), VECTOR)


def _array(values: object) -> Array:
    return np.array(values, dtype=np.float64)
