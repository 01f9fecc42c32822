"""Stops, during which no message may go. They go by the study's clock and the zone on record."""

from datetime import datetime, timedelta
from typing import NamedTuple

from app.trial.errors import Conflict
from app.trial.participants.changes import ParticipantSettings, StudySettings
from app.trial.participants.plans import Plan
from app.trial.schedule.calendar import Calendar
from app.trial.schedule.points import Point, Schedule


class InForce(NamedTuple):
    """The settings that govern one participant."""

    study: StudySettings
    participant: ParticipantSettings
    schedule: Schedule

    @property
    def calendar(self) -> Calendar:
        return self.participant.calendar(self.schedule)

    def stop_at(self, moment: datetime) -> str | None:
        """The name of the stop that is in force at that moment, unless the settings change."""
        if self.study.status != "active":
            return f"study_{self.study.status}"
        status = self.participant.as_of(moment, self.schedule.day_starts_at).status
        if status != "active":
            return status
        calendar = self.calendar
        return "ended" if calendar.day_at(moment) > calendar.last_day else None

    def stop_of(self, point: Point, moment: datetime) -> str | None:
        """As `stop_at`. A point also stays stopped with its day, whenever it is asked for."""
        if stop := self.stop_at(moment):
            return stop
        calendar, until = self.calendar, self.participant.paused_until
        if self.participant.status == "paused" and until and calendar.date_of(point.day) < until:
            return "paused"
        if point.day > calendar.last_day:
            return "ended"
        return None if calendar.has_consent(point.day) else "outside_consent"

    def holds_back(self, plan: Plan, now: datetime) -> bool:
        """Whether a phone must not show a point decided ahead, though its plan lets it stand."""
        if plan.stage == "asked":
            return plan.withheld
        return self.stop_at(max(plan.moment, now)) is not None

    def has_closed(self, day: int, now: datetime) -> bool:
        """Whether the day's undecided points are missed. No later change opens them again."""
        calendar = self.calendar
        through, before = self.participant.closed_through, self.study.closed_before
        return (
            now >= calendar.closing_of(day)
            or (through is not None and calendar.date_of(day) <= through)
            or (before is not None and calendar.start_of(day + 1) <= before)
        )

    def last_closed_day(self, now: datetime) -> int:
        """Below 1 if no day has closed."""
        day = self.calendar.day_at(now) + 2  # a move westwards can repeat so many dates
        while not self.has_closed(day, now):
            day -= 1
        return day

    def check_not_closed(self, day: int, now: datetime) -> None:
        if self.has_closed(day, now):
            raise Conflict(
                "too_late",
                f"decisions for day {day} have closed, by the participant's time zone on record; "
                "send the report to /reports, and any new time zone to /amend",
            )


def closed_before(
    old: Schedule, new: Schedule, stored: datetime | None, now: datetime
) -> datetime | None:
    """The study's `closed_before` after an amendment, or None where none is needed."""

    def day_start(schedule: Schedule) -> timedelta:
        return timedelta(hours=schedule.day_starts_at.hour, minutes=schedule.day_starts_at.minute)

    latest_end = now - timedelta(hours=old.late_hours)
    latest_end = max(latest_end, stored or latest_end) + day_start(new) - day_start(old)
    would_reopen = latest_end + timedelta(hours=new.late_hours) > now
    return latest_end if would_reopen or (stored and stored > latest_end) else None
