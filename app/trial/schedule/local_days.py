"""When a local date begins and ends. The database keeps these instants, and knows no time zone."""

from calendar import monthrange
from datetime import date, datetime, time, timedelta
from typing import NamedTuple

from app.trial.schedule.calendar import local_instant

# No clock is this far from UTC. So where a zone's today is not kept, any date near it will do.
_MARGIN = timedelta(days=2)

DayKey = tuple[str, time, date]


class LocalDay(NamedTuple):
    """When one date begins and ends in a time zone, for days that start at a given time."""

    timezone: str
    day_starts_at: time
    date: date
    begins: datetime
    ends: datetime

    @property
    def key(self) -> DayKey:
        """The zone, the starting time and the date, which together identify this day."""
        return self.timezone, self.day_starts_at, self.date


class LocalMonth(NamedTuple):
    """A month of local days. They are kept by the month, so most enrolments add none."""

    timezone: str
    day_starts_at: time
    first: date  # the first of the month

    @property
    def length(self) -> int:
        """How many days the month has."""
        return monthrange(self.first.year, self.first.month)[1]

    def days(self) -> list[LocalDay]:
        """Work out when each day of the month begins and ends."""
        dates = [self.first + timedelta(days=number) for number in range(self.length + 1)]
        starts = [local_instant(day, self.day_starts_at, self.timezone) for day in dates]
        return [
            LocalDay(self.timezone, self.day_starts_at, day, begins, ends)
            for day, begins, ends in zip(dates, starts, starts[1:], strict=False)
        ]


class ParticipantDates(NamedTuple):
    """The settings of a participant that say which local days matter to them."""

    timezone: str
    start_date: date
    paused_until: date | None

    def months(self, days: int, day_starts_at: time) -> set[LocalMonth]:
        """Return the months around the participant's days in the trial, and their pause's end."""
        firsts = _firsts_around(self.start_date, self.start_date + timedelta(days=days))
        if self.paused_until:
            firsts += _firsts_around(self.paused_until, self.paused_until)
        return {LocalMonth(self.timezone, day_starts_at, first) for first in firsts}


def _firsts_around(earliest: date, latest: date) -> list[date]:
    """Return the first of each month from shortly before `earliest` to shortly after `latest`."""
    months = range(_month_number(earliest - _MARGIN), _month_number(latest + _MARGIN) + 1)
    return [date(month // 12, month % 12 + 1, 1) for month in months]


def _month_number(day: date) -> int:
    """Count the months from January of the year 0 to this date's month."""
    return 12 * day.year + day.month - 1
