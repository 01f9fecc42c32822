"""Which nightly update is due. A night is named by its local date, so each exists once."""

from datetime import date, datetime, time, timedelta
from typing import Literal, NamedTuple
from zoneinfo import ZoneInfo

from app.trial.calendar import local_instant
from app.trial.protocol import Protocol

UpdateKind = Literal["posterior", "hyperparameters"]


class DueUpdate(NamedTuple):
    night: date
    kind: UpdateKind


def due_update(
    protocol: Protocol, starts_at: datetime, last_done: date | None, now: datetime
) -> DueUpdate | None:
    """The one run that covers every night after `last_done`, or None if there is no such night."""
    done = last_done or _latest_night(protocol, starts_at)
    first_date = _local_date(protocol, starts_at)
    night = _scheduled_by(protocol, first_date, _latest_night(protocol, now))
    if night <= done:
        return None
    periods_done, periods_due = (
        max((day - first_date).days, 0) // protocol.hyperparameter_every_days
        for day in (done, night)
    )
    return DueUpdate(night, "hyperparameters" if periods_due > periods_done else "posterior")


def next_update(protocol: Protocol, starts_at: datetime, last_done: date | None) -> datetime:
    done = last_done or _latest_night(protocol, starts_at)
    period = timedelta(days=protocol.update_every_days)
    night = _scheduled_by(protocol, _local_date(protocol, starts_at), done) + period
    return local_instant(night, time.fromisoformat(protocol.update_time), protocol.timezone)


def _scheduled_by(protocol: Protocol, first_date: date, night: date) -> date:
    """The last night with an update, up to this one."""
    return night - timedelta(days=(night - first_date).days % protocol.update_every_days)


def _latest_night(protocol: Protocol, moment: datetime) -> date:
    update_time = time.fromisoformat(protocol.update_time)
    # Begin with tomorrow: where clocks go back across midnight, the local date steps back too.
    night = _local_date(protocol, moment) + timedelta(days=1)
    while local_instant(night, update_time, protocol.timezone) > moment:
        night -= timedelta(days=1)
    return night


def _local_date(protocol: Protocol, moment: datetime) -> date:
    return moment.astimezone(ZoneInfo(protocol.timezone)).date()
