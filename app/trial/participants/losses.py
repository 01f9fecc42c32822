"""The points whose decisions may have been lost with the database."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

from app.trial.schedule.calendar import Calendar
from app.trial.schedule.points import Point


class Loss(NamedTuple):
    """One restore after a loss, as it bears on one participant."""

    log_number: int  # of the restore's entry
    since: datetime  # when the backup was taken
    restored_at: datetime
    until: datetime  # later than the restore, where phones may hold decisions
    calendars: Sequence[
        Calendar
    ]  # all that the participant has had since the backup, today's first

    def covers(self, point: Point, phone_calendar: Calendar | None = None) -> bool:
        """Whether the point could be decided in the time that was lost."""
        calendars = [*self.calendars, phone_calendar] if phone_calendar else self.calendars
        is_event = point.component in calendars[0].schedule.triggered
        until = self.restored_at if is_event else self.until  # no event is decided ahead
        return any(calendar.was_open(point, self.since, until) for calendar in calendars)

    @property
    def indices(self) -> range:
        """A range of indices that includes every point which the loss covers."""
        first = min(calendar.day_at(self.since) for calendar in self.calendars) - 1
        last = max(calendar.day_at(self.until) for calendar in self.calendars)
        return self.calendars[0].schedule.on_days(first, last)

    def messages(
        self, decided: Collection[int], reported: Collection[int]
    ) -> Iterator[tuple[int, datetime]]:
        """Yield each point that may have had a lost message, and the latest time for that message.

        `decided` and `reported` are the points that the backup has a decision or a report for.
        """
        calendar = self.calendars[0]
        schedule = calendar.schedule
        last_reported: Mapping[str | None, int] = {
            schedule.component_of(index): index for index in sorted(reported)
        }
        for point in map(schedule.point, self.indices):
            is_event = point.component in schedule.triggered
            was_passed = not is_event and point.index < last_reported.get(point.component, 0)
            if point.index in decided or was_passed or not self.covers(point):
                continue
            asked_by = min(self.restored_at, calendar.closing_of(point.day))
            planned = calendar.notification_time(point) if self.until > self.restored_at else None
            yield point.index, max(asked_by, planned or asked_by)
