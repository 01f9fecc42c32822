"""Lock a participant, and read where they stand: all that their next record depends on."""

from datetime import date, datetime
from typing import NamedTuple

from sqlalchemy import Connection

from app.postgres.functions import call
from app.store.participants import ParticipantKey, Status


class Standing(NamedTuple):
    """The columns of the function `lock_participant`, in its order."""

    status: Status
    start_date: date
    timezone: str
    consent_start_date: date | None
    consent_end_date: date | None
    simulated_now: datetime | None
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
    return None if row is None else Standing(*row)
