"""Lock a participant, and read where they stand: all that their next record depends on."""

from dataclasses import fields
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection

from app.postgres.functions import call
from app.store.learning.learner_key import FIRST_LEARNER
from app.store.participants import ParticipantKey
from app.trial.assignment.rules import Reach
from app.trial.participants.changes import ParticipantSettings, StudySettings
from app.trial.participants.history import RunningVariance
from app.trial.states.design import State

# The column at which each group of fields begins, in a row from `lock_participant`.
_STUDY_AT = len(fields(ParticipantSettings))
_SPREAD_AT = _STUDY_AT + len(fields(StudySettings))
_REST_AT = _SPREAD_AT + len(RunningVariance._fields)
MAX_SQL_INTEGER = 2**31 - 1  # PostgreSQL's largest integer, and so the highest index of a point


class PolicyInForce(NamedTuple):
    """A model's latest policy version, as one participant's decisions read it."""

    version: int | None = None
    participants_used: int | None = None
    noise_variance: float | None = None
    # The participant's posterior in that version, if they have one, in the binary format.
    mean: memoryview | None = None
    advantage_covariance: memoryview | None = None
    failure: str | None = None  # why the policy could not be read


_POLICY_AT = -len(PolicyInForce._fields)


class LockedParticipantRow(NamedTuple):
    """All that a locked participant's next record depends on.

    The fields are the columns of the function `lock_participant`, in its order.
    """

    settings: ParticipantSettings
    study: StudySettings
    spread: RunningVariance
    log_position: int
    simulated_now: datetime | None
    real_now: datetime  # by the database's clock, which all instances share
    attributes: State | None
    plan_count: int | None  # None if nothing was ever decided ahead for them
    plans_reviewed: int | None  # the log position that their coming points heed, if they have any
    arm: str | None
    stages: dict[str, str | None] | None
    last_sequence: int
    last_reported: int  # the component's latest point that has a report, or 0
    point_reported: bool
    decided: list[int]  # the points within reach that have a decision,
    actions: list[int]  # and their actions
    sent: list[int] | None  # the messages that a cap may count,
    sent_at: list[datetime] | None  # and their times
    rewarded: list[int]  # the points that have a reward,
    rewards: list[float | None]  # and each one's newest reward; None if that is retracted
    other_reward_sums: dict[str, list[float]] | None  # as `spread`, for each further model
    policy: PolicyInForce  # of the model that the lock was asked for


def lock(
    db: Connection,
    key: ParticipantKey,
    point: int,
    component: str | None,
    reach: Reach,
    read_whole: int | None,
    learner: str = FIRST_LEARNER,
) -> LockedParticipantRow | None:
    """Lock the participant until the transaction ends, and read their history around `point`.

    Return None if they are not enrolled. All their rewards are read if there are at most
    `read_whole`; with None, only the rewards within reach are. The policy is `learner`'s.
    """
    safe_point = min(point, MAX_SQL_INTEGER - max(reach))  # adding the reach must not overflow
    row = call(
        db,
        "lock_participant",
        *key,
        safe_point,
        component,
        reach.points,
        reach.messages,
        read_whole,
        learner,
    )
    if row is None:
        return None
    return LockedParticipantRow._make(
        (
            ParticipantSettings(*row[:_STUDY_AT]),
            StudySettings(*row[_STUDY_AT:_SPREAD_AT]),
            RunningVariance(*row[_SPREAD_AT:_REST_AT]),
            *row[_REST_AT:_POLICY_AT],
            PolicyInForce(*row[_POLICY_AT:]),
        )
    )
