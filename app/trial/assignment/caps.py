"""Limits on messages. Each is named for its protocol key, and holds where that key is set."""

from collections.abc import Callable
from typing import NamedTuple

from app.trial.participants.history import History
from app.trial.schedule.points import Point, Schedule


class Cap(NamedTuple):
    """Both functions take the key's value, and the schedule of the points that it counts."""

    forbids: Callable[[int, Schedule, History, Point], bool]
    reach: Callable[[int, Schedule], int]  # how many points away it looks
    words: str  # why there was no message


def _day_is_full(most: int, schedule: Schedule, history: History, point: Point) -> bool:
    day = range((point.day - 1) * schedule.each_day + 1, point.day * schedule.each_day + 1)
    return history.messages_at(schedule.scheduled(day, history.start_date)) >= most


def _too_soon(gap: int, schedule: Schedule, history: History, point: Point) -> bool:
    """It looks ahead too, since another component may have been asked first."""
    return (
        gap > 0 and history.messages_at(schedule.around(point.index, gap, history.start_date)) > 0
    )


# The first that forbids a message is the reason that is recorded, so add new ones at the end.
CAPS = {
    "max_messages_per_day": Cap(
        _day_is_full,
        lambda _most, schedule: schedule.each_day,
        "The participant had had the most messages that a day allows",
    ),
    "min_points_between_messages": Cap(
        _too_soon, lambda gap, schedule: schedule.span(gap), "The last message was too recent"
    ),
}
