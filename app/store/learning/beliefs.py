"""The posterior of a participant's advantage weights, which their decisions read."""

from sqlalchemy import Connection, text
from sqlalchemy.exc import DBAPIError

from app.bandit.model import Gaussian
from app.postgres.binary import read_array
from app.postgres.errors import describe
from app.store.decisions.participant_lock import PolicyInForce
from app.store.learning import policies
from app.store.learning.learner_key import LearnerKey
from app.store.learning.policies import Policy
from app.trial.learning.beliefs import Belief, later_costs, participant_belief, shared_belief
from app.trial.learning.reward_model import RewardModel

_CACHE_SIZE = 64
_LATEST = text("""
SELECT version, participants_used, noise_variance,
       array_send(mean), array_send(advantage_covariance)
FROM (
    SELECT study_id, learner, version, participants_used, noise_variance FROM policies
    WHERE (study_id, learner) = (:study_id, :learner) ORDER BY version DESC LIMIT 1
) p LEFT JOIN participant_posteriors own
    ON (own.study_id, own.learner, own.policy_version, own.participant_id)
     = (p.study_id, p.learner, p.version, :participant_id)
""")


def latest_policy(db: Connection, key: LearnerKey, participant_id: str) -> PolicyInForce:
    """Read a model's latest policy for a participant, as their lock does for one model.

    If it cannot be read, the result says why, and the transaction can go on.
    """
    parameters = key._asdict() | {"participant_id": participant_id}
    try:
        with db.begin_nested():
            return PolicyInForce(*db.execute(_LATEST, parameters).first() or ())
    except DBAPIError as error:
        if db.invalidated:
            raise
        return PolicyInForce(failure=describe(error))


def current(db: Connection, key: LearnerKey, latest: PolicyInForce, model: RewardModel) -> Belief:
    """Return the participant's belief under the latest policy: their own, or a newcomer's.

    A policy that is malformed or cannot be read raises ValueError. The transaction can then go on.
    """
    version = latest.version
    policy_fields = version, latest.participants_used, latest.noise_variance
    if latest.failure:
        raise ValueError(latest.failure)
    if not (latest.mean and latest.advantage_covariance):
        return Belief(*policy_fields, *_shared_beliefs(db, key, version, model))
    mean = read_array(latest.mean)
    covariance = read_array(latest.advantage_covariance)
    costs = _shared_beliefs(db, key, version, model)[1] if model.keys.wear else None
    return Belief(*policy_fields, participant_belief(mean, covariance, model), costs)


def _shared_beliefs(
    db: Connection, key: LearnerKey, version: int | None, model: RewardModel
) -> tuple[Gaussian, Gaussian | None]:
    """Return a policy version's belief about a newcomer's advantage, and about later costs.

    They are cached on the connection: a version never changes, and reading one takes longer than
    the rest of a decision.
    """
    cache: dict[object, tuple[Gaussian, Gaussian | None]] = db.info.setdefault("shared beliefs", {})
    if (key, version) not in cache:
        if len(cache) >= _CACHE_SIZE:
            cache.clear()
        policy = _read_policy(db, key, version)
        advantage = shared_belief(policy.population, policy.hyperparameters, model)
        cache[key, version] = advantage, later_costs(policy.population, policy.carryover)
    return cache[key, version]


def _read_policy(db: Connection, key: LearnerKey, version: int | None) -> Policy:
    """Read the policy in a savepoint, so that a failure is a ValueError and ends no transaction."""
    try:
        with db.begin_nested():
            policy = policies.find(db, key, version)
    except DBAPIError as error:
        if db.invalidated:
            raise
        raise ValueError(describe(error)) from None
    if policy is None:
        raise ValueError("the study has no policy")
    return policy
