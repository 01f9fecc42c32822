"""The posterior of a participant's advantage weights, which their decisions read."""

from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError

from app.postgres.binary import read_array
from app.postgres.errors import describe
from app.store.decisions.standings import Standing
from app.store.learning import policies
from app.store.learning.policies import Policy
from app.trial.learning.beliefs import Belief, own_belief, shared_belief
from app.trial.learning.reward_model import RewardModel

_SHARED_KEPT = 64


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
