"""When each of a participant's decision points can be decided or reported."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

from app.trial.errors import Conflict
from app.trial.schedule.points import Point, Schedule


def local_instant(day: date, clock_time: time, zone: str) -> datetime:
    """Return the instant, in UTC, at which a zone's clocks show this date and time.

    A repeated time is its first occurrence, and a skipped one moves on with the clocks.
    """
    return datetime.combine(day, clock_time, ZoneInfo(zone)).astimezone(UTC)


def with_offset(at: datetime | None, seconds: int | None) -> datetime | None:
    """Return a stored time as its phone's clock showed it, so many seconds ahead of UTC."""
    return at and at.astimezone(timezone(timedelta(seconds=seconds or 0)))


def offset_of(at: datetime | None) -> int | None:
    """Return a time's offset from UTC in seconds, or None if there is no time."""
    return int((at.utcoffset() or timedelta()).total_seconds()) if at else None


def hours_back(now: datetime, hours: float, weekdays: Collection[int], zone: str) -> datetime:
    """Return the time so many hours before `now`, counting only the hours of these weekdays."""
    remaining = timedelta(hours=hours)
    day = now.astimezone(ZoneInfo(zone)).date()
    end = now
    while True:
        midnight = local_instant(day, time(), zone)
        if day.weekday() in weekdays:
            if end - midnight >= remaining:
                return end - remaining
            remaining -= end - midnight
        end = midnight
        day -= timedelta(days=1)


@dataclass(frozen=True)
class Calendar:
    """The dates and times of one participant's study days, which count from 1."""

    schedule: Schedule
    start_date: date
    timezone: str
    consent_start_date: date | None = None
    consent_end_date: date | None = None
    phone_zone: tzinfo | None = None  # a request's own offset, which overrides `timezone`
    notification_times: Mapping[str, str] | None = None  # "HH:MM", by time of day

    @property
    def last_day(self) -> int:
        """The protocol's last day, or the last day of consent if that comes first."""
        if self.consent_end_date is None:
            return self.schedule.days
        return min(self.schedule.days, (self.consent_end_date - self.start_date).days + 1)

    def notification_time(self, point: Point) -> datetime | None:
        """Return when the phone is to show the point's message, or None if that is unknown."""
        written = (self.notification_times or {}).get(point.time_of_day)
        if written is None or point.component in self.schedule.triggered:
            return None
        return self.on_the_phone(self.moment_of(point.day, time.fromisoformat(written)))

    def on_the_phone(self, at: datetime) -> datetime:
        """Return a time with the phone's offset.

        A time in UTC may not be local, so it gets the offset of the zone on record.
        """
        if at.utcoffset():
            return at
        return at.astimezone(timezone(at.astimezone(self._zone).utcoffset() or timedelta()))

    def moment_of(self, day: int, clock_time: time) -> datetime:
        """Return the instant, in UTC, of a local time on a study day.

        A time before `day_starts_at` lies on the next date.
        """
        is_after_midnight = clock_time < self.schedule.day_starts_at
        local_date = self.date_of(day + 1 if is_after_midnight else day)
        return datetime.combine(local_date, clock_time, self._zone).astimezone(UTC)

    def check_decision(self, point: Point, now: datetime, however_late: bool = False) -> None:
        """Refuse a decision unless its day is in the trial, is open now, and has consent.

        With `however_late`, a day that has closed is allowed.
        """
        if point.index > self.schedule.last_index:
            raise Conflict(
                "past_last_day",
                f"day {point.day} is past the last day, {self.schedule.days}; "
                "the closing report goes to /reports",
            )
        self.check_begun(point, now)
        closes = self.closing_of(point.day)
        if now >= closes and not however_late:
            raise Conflict(
                "too_late",
                f"decisions for day {point.day} closed at {closes.isoformat()}; "
                "send the report to /reports",
            )
        if not self.has_consent(point.day):
            day = self.date_of(point.day)
            raise Conflict("outside_consent", f"{day} is outside the participant's consent dates")

    def check_ahead(self, point: Point, now: datetime, ahead_days: int) -> None:
        """Refuse to decide ahead, unless the point is within `ahead_days` and can be decided."""
        if not (ahead_days and 0 <= point.day - self.day_at(now) <= ahead_days):
            raise Conflict("too_early", f"day {point.day} is not within {ahead_days} days from now")
        self.check_decision(point, self.start_of(point.day))

    def check_report(self, point: Point, now: datetime, follows_a_decision: bool = False) -> None:
        """Refuse a report that comes before its day, or for a point past the closing report.

        A decision can lie past the last day, if the trial was shortened. The report that follows it
        is taken, so that it gets its reward.
        """
        closing = self.schedule.closing(point.component)
        if point.index > closing.index and not follows_a_decision:
            raise Conflict(
                "past_last_day", f"the last report is day {closing.day}, {closing.time_of_day}"
            )
        self.check_begun(point, now)

    def was_open(self, point: Point, since: datetime, until: datetime) -> bool:
        """Whether the point could be decided at some time between `since` and `until`."""
        if point.index > self.schedule.last_index or not self.is_scheduled(point):
            return False
        return self.start_of(point.day) <= until and since < self.closing_of(point.day)

    def is_scheduled(self, point: Point) -> bool:
        """Whether the protocol has this point on the day on which it falls."""
        return self.schedule.is_scheduled(point.index, self.start_date)

    def day_at(self, now: datetime) -> int:
        """Return the study day on which a moment falls. It is below 1 before the start date."""
        local = now.astimezone(self._zone)
        days_since_start = (local.date() - self.start_date).days
        has_begun = local.time() >= self.schedule.day_starts_at
        return days_since_start + 1 if has_begun else days_since_start

    def has_consent(self, day: int) -> bool:
        """Whether a study day lies within the participant's consent dates."""
        local_date = self.date_of(day)
        return (
            (self.consent_start_date or local_date)
            <= local_date
            <= (self.consent_end_date or local_date)
        )

    def check_begun(self, point: Point, now: datetime) -> None:
        """Refuse the request if the point's day has not begun."""
        opens = self.start_of(point.day)
        if now < opens:
            raise Conflict(
                "too_early",
                f"day {point.day} begins at {opens.isoformat()}, "
                f"and the study's clock reads {now.isoformat(timespec='seconds')}",
            )

    def closing_of(self, day: int) -> datetime:
        """Return when a day's decisions close, which is `late_hours` after its end."""
        return self.start_of(day + 1) + timedelta(hours=self.schedule.late_hours)

    def date_of(self, day: int) -> date:
        """Return the local date on which a study day begins."""
        return self.start_date + timedelta(days=day - 1)

    def start_of(self, day: int) -> datetime:
        """Return the instant, in UTC, at which a study day begins."""
        return self.moment_of(day, self.schedule.day_starts_at)

    @property
    def _zone(self) -> tzinfo:
        """The zone that the days go by: the phone's if it is known, or else that on record."""
        return self.phone_zone or ZoneInfo(self.timezone)
