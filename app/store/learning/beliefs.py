"""The posterior of a participant's advantage weights, which their decisions read."""

from sqlalchemy import Connection
from sqlalchemy.exc import DBAPIError

from app.bandit.model import Gaussian
from app.postgres.binary import read_array
from app.postgres.errors import describe
from app.store.decisions.participant_lock import LockedParticipantRow
from app.store.learning import policies
from app.store.learning.policies import Policy
from app.trial.learning.beliefs import Belief, later_costs, participant_belief, shared_belief
from app.trial.learning.reward_model import RewardModel

_CACHE_SIZE = 64


def current(
    db: Connection, study_id: str, standing: LockedParticipantRow, model: RewardModel
) -> Belief:
    """Return the participant's belief under the latest policy: their own, or a newcomer's.

    A policy that is malformed or cannot be read raises ValueError. The transaction can then go on.
    """
    version = standing.policy_version
    policy_fields = version, standing.participants_used, standing.noise_variance
    if standing.policy_failure:
        raise ValueError(standing.policy_failure)
    if not (standing.mean and standing.advantage_covariance):
        return Belief(*policy_fields, *_shared_beliefs(db, study_id, version, model))
    mean = read_array(standing.mean)
    covariance = read_array(standing.advantage_covariance)
    costs = _shared_beliefs(db, study_id, version, model)[1] if model.protocol.wear else None
    return Belief(*policy_fields, participant_belief(mean, covariance, model), costs)


def _shared_beliefs(
    db: Connection, study_id: str, version: int | None, model: RewardModel
) -> tuple[Gaussian, Gaussian | None]:
    """Return a policy version's belief about a newcomer's advantage, and about later costs.

    They are cached on the connection: a version never changes, and reading one takes longer than
    the rest of a decision.
    """
    cache: dict[object, tuple[Gaussian, Gaussian | None]] = db.info.setdefault("shared beliefs", {})
    if (study_id, version) not in cache:
        if len(cache) >= _CACHE_SIZE:
            cache.clear()
        policy = _read_policy(db, study_id, version)
        advantage = shared_belief(policy.population, policy.hyperparameters, model)
        cache[study_id, version] = advantage, later_costs(policy.population, policy.carryover)
    return cache[study_id, version]


def _read_policy(db: Connection, study_id: str, version: int | None) -> Policy:
    """Read the policy in a savepoint, so that a failure is a ValueError and ends no transaction."""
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
