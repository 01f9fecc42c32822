"""When a local date begins and ends. The database keeps these instants, and knows no time zone."""

from calendar import monthrange
from datetime import date, datetime, time, timedelta
from typing import NamedTuple

from app.trial.schedule.calendar import local_instant

# No clock is this far from UTC. So where a zone's today is not kept, any date near it will do.
_MARGIN = timedelta(days=2)

DayKey = tuple[str, time, date]


class LocalDay(NamedTuple):
    timezone: str
    day_starts_at: time
    date: date
    begins: datetime
    ends: datetime

    @property
    def key(self) -> DayKey:
        return self.timezone, self.day_starts_at, self.date


class LocalMonth(NamedTuple):
    """Days are kept by the month, so that most enrolments find theirs already there."""

    timezone: str
    day_starts_at: time
    first: date

    @property
    def length(self) -> int:
        return monthrange(self.first.year, self.first.month)[1]

    def days(self) -> list[LocalDay]:
        dates = [self.first + timedelta(days=number) for number in range(self.length + 1)]
        starts = [local_instant(day, self.day_starts_at, self.timezone) for day in dates]
        return [
            LocalDay(self.timezone, self.day_starts_at, day, begins, ends)
            for day, begins, ends in zip(dates, starts, starts[1:], strict=False)
        ]


class Dates(NamedTuple):
    """The settings of a participant that say which local days matter to them."""

    timezone: str
    start_date: date
    paused_until: date | None

    def months(self, days: int, day_starts_at: time) -> set[LocalMonth]:
        """The months around their days in the trial, and around the end of their pause."""
        firsts = _firsts_around(self.start_date, self.start_date + timedelta(days=days))
        if self.paused_until:
            firsts += _firsts_around(self.paused_until, self.paused_until)
        return {LocalMonth(self.timezone, day_starts_at, first) for first in firsts}


def _firsts_around(earliest: date, latest: date) -> list[date]:
    first, last = (12 * day.year + day.month - 1 for day in (earliest - _MARGIN, latest + _MARGIN))
    return [date(month // 12, month % 12 + 1, 1) for month in range(first, last + 1)]
