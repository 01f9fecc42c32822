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

_WEEK_DAYS = 7
BURST_MINUTES = 1 / 6  # events so near each other are probably one event


class Cap(NamedTuple):
    """A kind of limit on messages.

    Both functions take the value of the cap's key, and the schedule of the points that it counts.
    """

    forbids: Callable[[Any, Schedule, History, Point, datetime], bool]
    reach: Callable[[Any, Schedule], int]  # how many points away the cap looks for messages
    words: str  # tells staff why there was no message


def _counted_messages(indices: range, schedule: Schedule, history: History) -> dict[int, datetime]:
    """Return the messages' times by point, for those of these points that the schedule has."""
    return {
        index: sent_at
        for index, sent_at in history.messages_in(indices).items()
        if schedule.is_scheduled(index, history.start_date)
    }


def _day_is_full(
    limit: int, schedule: Schedule, history: History, point: Point, _: datetime
) -> bool:
    """Whether the point's day already has `limit` messages."""
    return (
        len(_counted_messages(schedule.on_days(point.day, point.day), schedule, history)) >= limit
    )


def _week_is_full(
    limit: int, schedule: Schedule, history: History, point: Point, _: datetime
) -> bool:
    """Whether any seven days running that include the point's day already have `limit` messages."""
    days = range(point.day - _WEEK_DAYS + 1, point.day + _WEEK_DAYS)
    messages = _counted_messages(schedule.on_days(days[0], days[-1]), schedule, history)
    by_day = Counter(map(schedule.day_of, messages))
    counts = [by_day[day] for day in days]
    return any(sum(counts[first : first + _WEEK_DAYS]) >= limit for first in range(_WEEK_DAYS))


def _too_few_points(
    gap: int, schedule: Schedule, history: History, point: Point, _: datetime
) -> bool:
    """Whether a message lies within `gap` scheduled times of day before or after the point."""
    near = schedule.around(point.index, gap, history.start_date)
    return gap > 0 and bool(history.messages_in(near))


def _too_few_minutes(
    minutes: float, schedule: Schedule, history: History, point: Point, moment: datetime
) -> bool:
    """Whether a message lies less than so many minutes before or after the moment."""
    reach = _minutes_reach(minutes, schedule)
    gap = timedelta(minutes=minutes)
    near = _counted_messages(range(point.index - reach, point.index + reach + 1), schedule, history)
    return any(abs(sent_at - moment) < gap for sent_at in near.values())


def _minutes_reach(minutes: float, schedule: Schedule) -> int:
    """Return how many points away a message can be, and still lie within so many minutes."""
    return (
        int(minutes) // (24 * 60) + 3
    ) * schedule.slots_per_day  # a day's points may be asked late


def _leader_had_no_message(
    leader: str, _: Schedule, history: History, point: Point, moment: datetime
) -> bool:
    """Whether the component named by `only_after` had no message at its latest point."""
    schedule = history.protocol.schedule
    so_far = range(schedule.last_sharing(point.index), 0, -1)
    latest_first = schedule.only(leader).scheduled(so_far, history.start_date)
    if point.component in schedule.triggered:
        latest_first = (index for index in latest_first if history.has_come(index, point, moment))
    return not history.had_message(next(latest_first, 0))


def leader_days(schedule: Schedule) -> int:
    """Return within how many days any component's latest point lies."""
    return 1 + max(_WEEK_DAYS, schedule.longest_gap)


def event_is_near(minutes: float, history: History, point: Point, moment: datetime) -> bool:
    """Whether another available event of the point's component lies within so many minutes."""
    times = history.event_times.get(point.component, [])
    gap = timedelta(minutes=minutes)
    first = bisect_right(times, moment - gap)
    return first < len(times) and times[first] < moment + gap


# The first that forbids a message is the reason that is recorded, so add new ones at the end.
CAPS = {
    "max_messages_per_day": Cap(
        forbids=_day_is_full,
        reach=lambda _limit, schedule: schedule.slots_per_day,
        words="The participant had had the most messages that a day allows",
    ),
    "min_points_between_messages": Cap(
        forbids=_too_few_points,
        reach=lambda gap, schedule: schedule.span(gap),
        words="The last message was too recent",
    ),
    "min_minutes_between_messages": Cap(
        forbids=_too_few_minutes,
        reach=_minutes_reach,
        words="Another message was too few minutes away",
    ),
    "max_messages_per_week": Cap(
        forbids=_week_is_full,
        reach=lambda _limit, schedule: _WEEK_DAYS * schedule.slots_per_day,
        words="The participant had had the most messages that seven days allow",
    ),
    "only_after": Cap(
        forbids=_leader_had_no_message,
        reach=lambda _leader, schedule: leader_days(schedule) * schedule.slots_per_day,
        words="The component that this one follows had no message at its latest point",
    ),
    "min_minutes_between_events": Cap(
        forbids=lambda minutes, _schedule, history, point, moment: event_is_near(
            minutes, history, point, moment
        ),
        reach=lambda _minutes, _schedule: 0,
        words="Another event of the same component was too few minutes away",
    ),
}
