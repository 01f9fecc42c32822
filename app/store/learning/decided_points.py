"""A component's decisions with their rewards, as an evaluation of its learning reads them."""

from collections.abc import Sequence
from datetime import date
from typing import Any, NamedTuple

from sqlalchemy import Connection, text

from app.store.cancelled import HAS_COME
from app.store.id_ranges import IN_RANGE, IdRange
from app.store.learning.learner_key import LearnerKey
from app.store.rewards_in_force import IN_FORCE
from app.trial.participants.pacing import Pacing
from app.trial.states.design import State

_SAME_POINT = "(study_id, participant_id, index) = (d.study_id, d.participant_id, d.index)"
# Rewards and their uses are looked up by key: a join takes quadratic time when the planner's
# statistics do not know the study yet.
_POINTS = text(f"""
SELECT d.participant_id, p.start_date, p.arm, d.stages, d.index, d.day,
       d.available AND {HAS_COME}, d.unavailable_reason, d.protocol_version, d.policy_version,
       d.state, d.dosage, d.slow_dosage, d.send_rate, d.budget, d.fallback, d.probability, d.action,
       d.factors, w.reward, w.engineered_reward, w.reward_sd,
       (SELECT min(first_policy_version) FROM reward_uses WHERE {_SAME_POINT})
FROM (SELECT * FROM decisions WHERE {IN_RANGE} AND component IS NOT DISTINCT FROM :component) d
JOIN LATERAL (
    SELECT * FROM participants WHERE (study_id, id) = (d.study_id, d.participant_id) OFFSET 0
) p ON NOT p.excluded
LEFT JOIN LATERAL (
    SELECT * FROM rewards WHERE {_SAME_POINT} ORDER BY revision DESC LIMIT 1
) w ON true
ORDER BY d.participant_id, d.sequence
""")
_TOTALS = text(f"""
SELECT count(*), count(reward), coalesce(sum(reward), 0) FROM (
    SELECT (SELECT reward FROM rewards w WHERE {_SAME_POINT} AND {IN_FORCE}) FROM decisions d
    WHERE study_id = :study AND component IS NOT DISTINCT FROM :component
    AND participant_id NOT IN (SELECT id FROM participants WHERE study_id = :study AND excluded)
    OFFSET 0
) points
""")
_UPDATES = text("""
SELECT version, hyperparameter_fit IS NOT NULL, restarted, coalesce((
    SELECT max(CAST(after ->> 'protocol_version' AS int)) FROM staff_actions
    WHERE study_id = :study AND action = 'amend_protocol' AND after IS NOT NULL
      AND number <= p.log_position
), 1)
FROM policies p WHERE study_id = :study AND learner = :learner AND version > 0 ORDER BY version
""")


class DecidedPoint(NamedTuple):
    """A decision, with its participant's arm and its reward as that stands."""

    participant_id: str
    start_date: date
    arm: str | None
    stages: dict[str, str] | None
    point_index: int
    day: int
    counts: bool  # it was available, is not cancelled, and its time has come
    unavailable_reason: str | None
    protocol_version: int
    policy_version: int | None
    state: State
    dosage: float
    slow_dosage: float | None
    send_rate: float | None
    budget: Pacing | None
    fallback: bool
    probability: float
    action: int
    factors: dict[str, Any] | None
    reward: float | None
    engineered_reward: float | None
    reward_sd: float | None
    first_policy_version: int | None  # to learn from any revision of its reward


class Totals(NamedTuple):
    """How many decisions and rewards a component has, and what those rewards add up to."""

    decisions: int
    rewards: int
    reward_sum: float


class PublishedUpdate(NamedTuple):
    """How a policy version came about."""

    version: int
    refit: bool
    restarted: bool
    protocol_version: int


def in_range(db: Connection, ids: IdRange, component: str | None) -> Sequence[DecidedPoint]:
    """Return a range's decisions, by participant and in the order made, without the excluded."""
    rows = db.execute(_POINTS, ids.bounds | {"component": component})
    return [DecidedPoint(*row) for row in rows]


def totals(db: Connection, study_id: str, component: str | None) -> Totals:
    """Count and sum a component's decisions and rewards, without the excluded."""
    return Totals(*db.execute(_TOTALS, {"study": study_id, "component": component}).one())


def updates(db: Connection, key: LearnerKey) -> list[PublishedUpdate]:
    """Return how each of a model's policy versions after the prior came about, in order."""
    rows = db.execute(_UPDATES, {"study": key.study_id, "learner": key.learner})
    return [PublishedUpdate(*row) for row in rows]
