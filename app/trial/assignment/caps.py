"""Limits on messages. Each is named for its protocol key, and holds where that key is set.

They count the messages that stand, and the points that were lost. They look both ways, since a
later point may have been asked for first.
"""

from bisect import bisect_right
from collections import Counter
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from app.trial.participants.history import History
from app.trial.schedule.points import Point, Schedule

_WEEK = 7
BURST_MINUTES = 1 / 6  # events so near each other are probably one event


class Cap(NamedTuple):
    """Both functions take the key's value, and the schedule of the points that it counts."""

    forbids: Callable[[Any, Schedule, History, Point, datetime], bool]
    reach: Callable[[Any, Schedule], int]  # how many points away it looks for messages
    words: str  # why there was no message


def _messages(indices: range, schedule: Schedule, history: History) -> dict[int, datetime]:
    """Of the components that this cap counts."""
    found = history.messages_in(indices).items()
    return {at: time for at, time in found if schedule.is_scheduled(at, history.start_date)}


def _day_is_full(
    most: int, schedule: Schedule, history: History, point: Point, _: datetime
) -> bool:
    return len(_messages(schedule.on_days(point.day, point.day), schedule, history)) >= most


def _week_is_full(
    most: int, schedule: Schedule, history: History, point: Point, _: datetime
) -> bool:
    days = range(point.day - _WEEK + 1, point.day + _WEEK)
    messages = _messages(schedule.on_days(days[0], days[-1]), schedule, history)
    by_day = Counter(map(schedule.day_of, messages))
    counts = [by_day[day] for day in days]
    return any(sum(counts[first : first + _WEEK]) >= most for first in range(_WEEK))


def _too_few_points(
    gap: int, schedule: Schedule, history: History, point: Point, _: datetime
) -> bool:
    near = schedule.around(point.index, gap, history.start_date)
    return gap > 0 and bool(history.messages_in(near))


def _too_few_minutes(
    minutes: float, schedule: Schedule, history: History, point: Point, moment: datetime
) -> bool:
    reach, gap = _minutes_reach(minutes, schedule), timedelta(minutes=minutes)
    near = _messages(range(point.index - reach, point.index + reach + 1), schedule, history)
    return any(abs(time - moment) < gap for time in near.values())


def _minutes_reach(minutes: float, schedule: Schedule) -> int:
    return (int(minutes) // (24 * 60) + 3) * schedule.each_day  # a day's points may be asked late


def _leader_had_none(
    leader: str, _: Schedule, history: History, point: Point, moment: datetime
) -> bool:
    schedule = history.protocol.schedule
    so_far = range(schedule.last_sharing(point.index), 0, -1)
    latest_first = schedule.only(leader).scheduled(so_far, history.start_date)
    if point.component in schedule.triggered:
        latest_first = (at for at in latest_first if history.has_come(at, point, moment))
    return not history.had_message(next(latest_first, 0))


def event_is_near(minutes: float, history: History, point: Point, moment: datetime) -> bool:
    """Whether another available event of its component lies within so many minutes."""
    times, gap = history.event_times.get(point.component, []), timedelta(minutes=minutes)
    first = bisect_right(times, moment - gap)
    return first < len(times) and times[first] < moment + gap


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
        _leader_had_none,
        lambda _leader, schedule: (_WEEK + 1) * schedule.each_day,
        "The component that this one follows had no message at its latest point",
    ),
    "min_minutes_between_events": Cap(
        lambda minutes, _schedule, *event: event_is_near(minutes, *event),
        lambda _minutes, _schedule: 0,
        "Another event of the same component was too few minutes away",
    ),
}
