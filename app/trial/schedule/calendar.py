"""When each of a participant's decision points can be decided or reported."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

from app.trial.errors import Conflict
from app.trial.schedule.points import Point, Schedule


def local_instant(day: date, clock_time: time, timezone: str) -> datetime:
    """In UTC. A repeated time is its first occurrence; a skipped one moves on with the clocks."""
    return datetime.combine(day, clock_time, ZoneInfo(timezone)).astimezone(UTC)


def hours_back(now: datetime, hours: float, weekdays: Collection[int], timezone: str) -> datetime:
    """When it was so many hours ago, counting only those of these weekdays."""
    left, day = timedelta(hours=hours), now.astimezone(ZoneInfo(timezone)).date()
    while True:
        midnight = local_instant(day, time(), timezone)
        if day.weekday() in weekdays:
            if now - midnight >= left:
                return now - left
            left -= now - midnight
        now, day = midnight, day - timedelta(days=1)


@dataclass(frozen=True)
class Calendar:
    """One participant's days."""

    schedule: Schedule
    start_date: date
    timezone: str
    consent_start_date: date | None = None
    consent_end_date: date | None = None

    def check_decision(self, point: Point, now: datetime, however_late: bool = False) -> None:
        if point.index > self.schedule.last_index:
            raise Conflict(
                "past_last_day",
                f"day {point.day} is past the last day, {self.schedule.days}; "
                "the closing report goes to /reports",
            )
        self._check_begun(point, now)
        if now >= (closes := self._closing_of(point.day)) and not however_late:
            raise Conflict(
                "too_late",
                f"decisions for day {point.day} closed at {closes.isoformat()}; "
                "send the report to /reports",
            )
        if not self.has_consent(point.day):
            day = self._date_of(point.day)
            raise Conflict("outside_consent", f"{day} is outside the participant's consent dates")

    def check_report(self, point: Point, now: datetime, follows_a_decision: bool = False) -> None:
        """A decision can lie past the last day, if the trial was shortened. It gets its reward."""
        closing = self.schedule.closing(point.component)
        if point.index > closing.index and not follows_a_decision:
            raise Conflict(
                "past_last_day", f"the last report is day {closing.day}, {closing.time_of_day}"
            )
        self._check_begun(point, now)

    def was_open(self, point: Point, since: datetime, until: datetime) -> bool:
        """Whether it could be decided at some time between the two."""
        if point.index > self.schedule.last_index or not self.is_scheduled(point):
            return False
        return self._midnight_before(point.day) <= until and since < self._closing_of(point.day)

    def is_scheduled(self, point: Point) -> bool:
        return self.schedule.is_scheduled(point.index, self.start_date)

    def day_at(self, now: datetime) -> int:
        """Below 1 before the start date."""
        return (now.astimezone(ZoneInfo(self.timezone)).date() - self.start_date).days + 1

    def has_consent(self, day: int) -> bool:
        on = self._date_of(day)
        return (self.consent_start_date or on) <= on <= (self.consent_end_date or on)

    def _check_begun(self, point: Point, now: datetime) -> None:
        opens = self._midnight_before(point.day)
        if now < opens:
            raise Conflict(
                "too_early",
                f"day {point.day} begins at {opens.isoformat()}, "
                f"and the study's clock reads {now.isoformat(timespec='seconds')}",
            )

    def _closing_of(self, day: int) -> datetime:
        return self._midnight_before(day + 1) + timedelta(hours=self.schedule.late_hours)

    def _date_of(self, day: int) -> date:
        return self.start_date + timedelta(days=day - 1)

    def _midnight_before(self, day: int) -> datetime:
        return local_instant(self._date_of(day), time(), self.timezone)
