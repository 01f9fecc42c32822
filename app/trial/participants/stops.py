"""Stops, during which no message may go. They go by the study's clock and the zone on record."""

from datetime import datetime, timedelta
from typing import NamedTuple

from app.trial.errors import Conflict
from app.trial.participants.changes import ParticipantSettings, StudySettings
from app.trial.participants.plans import PlannedPoint
from app.trial.schedule.calendar import Calendar
from app.trial.schedule.points import Point, Schedule


class SettingsInForce(NamedTuple):
    """The settings that govern one participant."""

    study: StudySettings
    participant: ParticipantSettings
    schedule: Schedule
    stages_with_rules: frozenset[str] = frozenset()  # those in which their arm has keys of its own

    @property
    def calendar(self) -> Calendar:
        """The participant's calendar, in the time zone on record."""
        return self.participant.calendar(self.schedule)

    def stop_at(self, moment: datetime) -> str | None:
        """Return the name of the stop in force at that moment, if any, by today's settings."""
        if self.study.status != "active":
            return f"study_{self.study.status}"
        status = self.participant.as_of(moment, self.schedule.day_starts_at).status
        if self.participant.opted_out and status != "withdrawn":
            return "opted_out"
        if status != "active":
            return status
        calendar = self.calendar
        return "ended" if calendar.day_at(moment) > calendar.last_day else None

    def stop_of(self, point: Point, moment: datetime) -> str | None:
        """Return the stop in force at that moment, or else the one that covers the point's day.

        So a point stays stopped with its day, whenever it is asked for.
        """
        if stop := self.stop_at(moment):
            return stop
        calendar = self.calendar
        until = self.participant.paused_until
        if self.participant.status == "paused" and until and calendar.date_of(point.day) < until:
            return "paused"
        if point.day > calendar.last_day:
            return "ended"
        return None if calendar.has_consent(point.day) else "outside_consent"

    def supersedes(self, planned: PlannedPoint) -> bool:
        """Whether a stage has changed the participant's rules since this point was drawn."""
        return not self.stages_with_rules.issubset(planned.stages)

    def holds_back(self, planned: PlannedPoint, now: datetime) -> bool:
        """Whether a phone must not show a point decided ahead, though its plan lets it stand."""
        plan = planned.plan
        if plan.stage == "asked":
            return plan.withheld
        return self.supersedes(planned) or self.stop_at(max(plan.moment, now)) is not None

    def has_closed(self, day: int, now: datetime) -> bool:
        """Whether the day's undecided points are missed. No later change opens them again."""
        calendar = self.calendar
        last_closed_date = self.participant.closed_through
        latest_closed_end = self.study.closed_before
        return (
            now >= calendar.closing_of(day)
            or (last_closed_date is not None and calendar.date_of(day) <= last_closed_date)
            or (latest_closed_end is not None and calendar.start_of(day + 1) <= latest_closed_end)
        )

    def last_closed_day(self, now: datetime) -> int:
        """Return the last day that has closed, or a number below 1 if none has."""
        day = self.calendar.day_at(now) + 2  # a move westwards can repeat so many dates
        while not self.has_closed(day, now):
            day -= 1
        return day

    def check_not_closed(self, day: int, now: datetime) -> None:
        """Refuse a decision for a day that has closed."""
        if self.has_closed(day, now):
            raise Conflict(
                "too_late",
                f"decisions for day {day} have closed, by the participant's time zone on record; "
                "send the report to /reports, and any new time zone to /amend",
            )


def closed_before(
    old: Schedule, new: Schedule, stored: datetime | None, now: datetime
) -> datetime | None:
    """Return the study's `closed_before` after an amendment, or None where none is needed.

    Days that ended by then stay closed, though the new schedule would close them later. `stored` is
    the setting's value before the amendment.
    """

    def start_after_midnight(schedule: Schedule) -> timedelta:
        return timedelta(hours=schedule.day_starts_at.hour, minutes=schedule.day_starts_at.minute)

    latest_end = now - timedelta(hours=old.late_hours)
    latest_end = (
        max(latest_end, stored or latest_end)
        + start_after_midnight(new)
        - start_after_midnight(old)
    )
    would_reopen = latest_end + timedelta(hours=new.late_hours) > now
    return latest_end if would_reopen or (stored and stored > latest_end) else None
