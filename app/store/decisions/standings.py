"""Lock a participant, and read where they stand: all that their next record depends on."""

from dataclasses import fields
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection

from app.postgres.functions import call
from app.store.participants import ParticipantKey
from app.trial.changes import ParticipantSettings, StudySettings

_STUDY_AT = len(fields(ParticipantSettings))
_REST_AT = _STUDY_AT + len(fields(StudySettings))


class Standing(NamedTuple):
    """The columns of the function `lock_participant`, in its order."""

    settings: ParticipantSettings
    study: StudySettings
    log_position: int
    simulated_now: datetime | None
    real_now: datetime  # by the database's clock, which all instances share
    reported: list[int]  # the points that have a report
    decided: list[int]  # those that have a decision,
    actions: list[int]  # and their actions
    rewarded: list[int]  # those that have a reward,
    rewards: list[float]  # and their rewards
    policy_version: int | None  # the latest
    # Their own posterior in that version, if they have one, in the binary format.
    mean: memoryview | None
    advantage_covariance: memoryview | None
    policy_failure: str | None  # why the three above could not be read


def lock(db: Connection, key: ParticipantKey) -> Standing | None:
    """Until the transaction ends."""
    row = call(db, "lock_participant", *key)
    if row is None:
        return None
    study = StudySettings(*row[_STUDY_AT:_REST_AT])
    return Standing(ParticipantSettings(*row[:_STUDY_AT]), study, *row[_REST_AT:])
