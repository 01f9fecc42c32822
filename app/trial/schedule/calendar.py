"""When each of a participant's decision points can be decided or reported."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from app.trial.errors import Conflict
from app.trial.schedule.points import Point, Schedule


def local_instant(day: date, clock_time: time, zone: str) -> datetime:
    """In UTC. A repeated time is its first occurrence; a skipped one moves on with the clocks."""
    return datetime.combine(day, clock_time, ZoneInfo(zone)).astimezone(UTC)


def with_offset(at: datetime | None, seconds: int | None) -> datetime | None:
    """A stored time, as its phone's clock showed it."""
    return at and at.astimezone(timezone(timedelta(seconds=seconds or 0)))


def offset_of(at: datetime | None) -> int | None:
    """In seconds."""
    return int((at.utcoffset() or timedelta()).total_seconds()) if at else None


def hours_back(now: datetime, hours: float, weekdays: Collection[int], zone: str) -> datetime:
    """When it was so many hours ago, counting only those of these weekdays."""
    left, day = timedelta(hours=hours), now.astimezone(ZoneInfo(zone)).date()
    while True:
        midnight = local_instant(day, time(), zone)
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
    phone_zone: tzinfo | None = None  # where a request shows it, it counts and not `timezone`
    notification_times: Mapping[str, str] | None = None

    @property
    def last_day(self) -> int:
        """The protocol's last day, or the last day of consent if that comes first."""
        if self.consent_end_date is None:
            return self.schedule.days
        return min(self.schedule.days, (self.consent_end_date - self.start_date).days + 1)

    def notification_time(self, point: Point) -> datetime | None:
        """When the participant's phone is to show the point's message, if that is known."""
        written = (self.notification_times or {}).get(point.time_of_day)
        if written is None or point.component in self.schedule.triggered:
            return None
        return self.on_the_phone(self.moment_of(point.day, time.fromisoformat(written)))

    def on_the_phone(self, at: datetime) -> datetime:
        """With the phone's offset. A time in UTC may not be local, so it gets that on record."""
        if at.utcoffset():
            return at
        return at.astimezone(timezone(at.astimezone(self._zone).utcoffset() or timedelta()))

    def moment_of(self, day: int, clock_time: time) -> datetime:
        """A time before `day_starts_at` lies on the next date."""
        on = self.date_of(day + (clock_time < self.schedule.day_starts_at))
        return datetime.combine(on, clock_time, self._zone).astimezone(UTC)

    def check_decision(self, point: Point, now: datetime, however_late: bool = False) -> None:
        if point.index > self.schedule.last_index:
            raise Conflict(
                "past_last_day",
                f"day {point.day} is past the last day, {self.schedule.days}; "
                "the closing report goes to /reports",
            )
        self.check_begun(point, now)
        if now >= (closes := self.closing_of(point.day)) and not however_late:
            raise Conflict(
                "too_late",
                f"decisions for day {point.day} closed at {closes.isoformat()}; "
                "send the report to /reports",
            )
        if not self.has_consent(point.day):
            day = self.date_of(point.day)
            raise Conflict("outside_consent", f"{day} is outside the participant's consent dates")

    def check_ahead(self, point: Point, now: datetime, ahead_days: int) -> None:
        if not (ahead_days and 0 <= point.day - self.day_at(now) <= ahead_days):
            raise Conflict("too_early", f"day {point.day} is not within {ahead_days} days from now")
        self.check_decision(point, self.start_of(point.day))

    def check_report(self, point: Point, now: datetime, follows_a_decision: bool = False) -> None:
        """A decision can lie past the last day, if the trial was shortened. It gets its reward."""
        closing = self.schedule.closing(point.component)
        if point.index > closing.index and not follows_a_decision:
            raise Conflict(
                "past_last_day", f"the last report is day {closing.day}, {closing.time_of_day}"
            )
        self.check_begun(point, now)

    def was_open(self, point: Point, since: datetime, until: datetime) -> bool:
        """Whether it could be decided at some time between the two."""
        if point.index > self.schedule.last_index or not self.is_scheduled(point):
            return False
        return self.start_of(point.day) <= until and since < self.closing_of(point.day)

    def is_scheduled(self, point: Point) -> bool:
        return self.schedule.is_scheduled(point.index, self.start_date)

    def day_at(self, now: datetime) -> int:
        """Below 1 before the start date."""
        local = now.astimezone(self._zone)
        return (local.date() - self.start_date).days + (local.time() >= self.schedule.day_starts_at)

    def has_consent(self, day: int) -> bool:
        on = self.date_of(day)
        return (self.consent_start_date or on) <= on <= (self.consent_end_date or on)

    def check_begun(self, point: Point, now: datetime) -> None:
        opens = self.start_of(point.day)
        if now < opens:
            raise Conflict(
                "too_early",
                f"day {point.day} begins at {opens.isoformat()}, "
                f"and the study's clock reads {now.isoformat(timespec='seconds')}",
            )

    def closing_of(self, day: int) -> datetime:
        return self.start_of(day + 1) + timedelta(hours=self.schedule.late_hours)

    def date_of(self, day: int) -> date:
        return self.start_date + timedelta(days=day - 1)

    def start_of(self, day: int) -> datetime:
        return self.moment_of(day, self.schedule.day_starts_at)

    @property
    def _zone(self) -> tzinfo:
        return self.phone_zone or ZoneInfo(self.timezone)
