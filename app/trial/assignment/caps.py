"""Limits on messages. Each is named for its protocol key, and holds where that key is set.

They look ahead too: a later point may have been asked for first, or decided ahead.
"""

from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from app.trial.participants.history import History
from app.trial.schedule.points import Point, Schedule

_WEEK = 7


class Cap(NamedTuple):
    """Both functions take the key's value, and the schedule of the points that it counts."""

    forbids: Callable[[Any, Schedule, History, Point, datetime], bool]
    reach: Callable[[Any, Schedule], int]  # how many points away it looks for messages
    words: str  # why there was no message


def _messages_on(day: int, schedule: Schedule, history: History) -> int:
    return history.messages_at(schedule.scheduled(schedule.on_days(day, day), history.start_date))


def _day_is_full(
    most: int, schedule: Schedule, history: History, point: Point, _: datetime
) -> bool:
    return _messages_on(point.day, schedule, history) >= most


def _week_is_full(
    most: int, schedule: Schedule, history: History, point: Point, _: datetime
) -> bool:
    days = range(point.day - _WEEK + 1, point.day + _WEEK)
    counts = [_messages_on(day, schedule, history) for day in days]
    return any(sum(counts[first : first + _WEEK]) >= most for first in range(_WEEK))


def _too_few_points(
    gap: int, schedule: Schedule, history: History, point: Point, _: datetime
) -> bool:
    return (
        gap > 0 and history.messages_at(schedule.around(point.index, gap, history.start_date)) > 0
    )


def _too_few_minutes(
    minutes: float, schedule: Schedule, history: History, point: Point, moment: datetime
) -> bool:
    reach, gap = _minutes_reach(minutes, schedule), timedelta(minutes=minutes)
    near = history.sent_at.keys() & range(point.index - reach, point.index + reach + 1)
    return any(
        abs(history.sent_at[at] - moment) < gap and schedule.is_scheduled(at, history.start_date)
        for at in near
    )


def _minutes_reach(minutes: float, schedule: Schedule) -> int:
    return (int(minutes) // (24 * 60) + 3) * schedule.each_day  # a day's points may be asked late


def _had_none(other: str, _: Schedule, history: History, point: Point, __: datetime) -> bool:
    own = history.protocol.schedule.only(other)
    latest = next(own.scheduled(range(point.index - 1, 0, -1), history.start_date), 0)
    return not history.actions.get(latest)


# The first that forbids a message is the reason that is recorded, so add new ones at the end.
CAPS = {
    "max_messages_per_day": Cap(
        _day_is_full,
        lambda _most, schedule: schedule.each_day,
        "The participant had had the most messages that a day allows",
    ),
    "min_points_between_messages": Cap(
        _too_few_points, lambda gap, schedule: schedule.span(gap), "The last message was too recent"
    ),
    "min_minutes_between_messages": Cap(
        _too_few_minutes, _minutes_reach, "Another message was too few minutes away"
    ),
    "max_messages_per_week": Cap(
        _week_is_full,
        lambda _most, schedule: _WEEK * schedule.each_day,
        "The participant had had the most messages that seven days allow",
    ),
    "only_after": Cap(
        _had_none,
        lambda _other, schedule: _WEEK * schedule.each_day,
        "The component that this one follows had no message at its latest point",
    ),
}
