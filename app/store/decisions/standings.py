"""Lock a participant, and read where they stand: all that their next record depends on."""

from dataclasses import fields
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection

from app.postgres.functions import call
from app.store.participants import ParticipantKey
from app.trial.assignment.rules import Reach
from app.trial.participants.changes import ParticipantSettings, StudySettings
from app.trial.participants.history import Spread
from app.trial.states.design import State

_STUDY_AT = len(fields(ParticipantSettings))
_SPREAD_AT = _STUDY_AT + len(fields(StudySettings))
_REST_AT = _SPREAD_AT + len(Spread._fields)
LARGEST = 2**31 - 1


class Standing(NamedTuple):
    """The columns of the function `lock_participant`, in its order."""

    settings: ParticipantSettings
    study: StudySettings
    spread: Spread
    log_position: int
    simulated_now: datetime | None
    real_now: datetime  # by the database's clock, which all instances share
    attributes: State | None
    plan_count: int | None  # None if nothing was ever decided ahead for them
    plans_reviewed: int | None  # the log position that their coming points heed, if they have any
    arm: str | None
    last_sequence: int
    last_reported: int  # the component's latest point that has a report, or 0
    point_reported: bool
    decided: list[int]  # the points within reach that have a decision,
    actions: list[int]  # and their actions
    sent: list[int] | None  # the messages that a cap may count,
    sent_at: list[datetime] | None  # and their times
    rewarded: list[int]  # those that have a reward,
    rewards: list[float | None]  # and their newest rewards; None if that is retracted
    policy_version: int | None  # the latest
    participants_used: int | None
    noise_variance: float | None
    # Their own posterior in that version, if they have one, in the binary format.
    mean: memoryview | None
    advantage_covariance: memoryview | None
    policy_failure: str | None  # why the policy could not be read


def lock(
    db: Connection,
    key: ParticipantKey,
    point: int,
    component: str | None,
    reach: Reach,
    read_whole: int | None,
) -> Standing | None:
    """Until the transaction ends. It reads what a `History` needs at that point.

    It reads all rewards if there are at most `read_whole`; with None, only those within reach.
    """
    where = min(point, LARGEST - max(reach)), component, reach.points, reach.messages
    row = call(db, "lock_participant", *key, *where, read_whole)
    if row is None:
        return None
    return Standing(
        ParticipantSettings(*row[:_STUDY_AT]),
        StudySettings(*row[_STUDY_AT:_SPREAD_AT]),
        Spread(*row[_SPREAD_AT:_REST_AT]),
        *row[_REST_AT:],
    )
