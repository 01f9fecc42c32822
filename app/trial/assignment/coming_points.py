"""Which points a phone gets when it asks to decide the coming days ahead."""

from collections.abc import Iterator, Mapping
from datetime import datetime

from app.trial.participants.stops import SettingsInForce
from app.trial.schedule.points import Point, Schedule

REPORTS_SEARCHED = 50  # how many recent reports are searched for each state's last value


def coming_points(
    arm_schedule: Schedule,
    in_force: SettingsInForce,
    now: datetime,
    days: int,
    last_reported: Mapping[str | None, int],
) -> Iterator[Point]:
    """Yield the scheduled points of the next `days` days that can still be decided ahead.

    The days count from the first point that is neither past nor reported. Events are left out.
    `last_reported` has the index of each component's last reported point.
    """
    calendar = in_force.calendar
    schedule = arm_schedule.due
    today = calendar.day_at(now)
    end_index = None
    first_open = max(today, in_force.last_closed_day(now) + 1)
    for index in schedule.on_days(first_open, min(today + days, schedule.days)):
        point = schedule.point(index)
        if point.component in schedule.triggered:
            continue
        at = calendar.notification_time(point)
        if index <= last_reported.get(point.component, 0) or (at and at < now):
            continue
        end_index = end_index or index + days * schedule.slots_per_day
        if index >= end_index:
            return
        if schedule.is_scheduled(index, calendar.start_date) and calendar.has_consent(point.day):
            yield point
