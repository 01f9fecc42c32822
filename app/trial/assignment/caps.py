"""Limits on messages. Each is named for its protocol key, and holds where that key is set."""

from collections.abc import Callable
from typing import NamedTuple

from app.trial.participants.history import History
from app.trial.schedule.calendar import Point, Schedule


class Cap(NamedTuple):
    """Both functions take the key's value first."""

    forbids: Callable[[int, Schedule, History, Point], bool]
    reach: Callable[[int, Schedule], int]  # how many points back it looks
    words: str  # why there was no message


def _day_is_full(most: int, schedule: Schedule, history: History, point: Point) -> bool:
    return history.messages_before(point, (point.index - 1) % len(schedule.times_of_day)) >= most


def _too_soon(gap: int, _schedule: Schedule, history: History, point: Point) -> bool:
    return history.messages_before(point, gap) > 0


# The first that forbids a message is the reason that is recorded, so add new ones at the end.
CAPS = {
    "max_messages_per_day": Cap(
        _day_is_full,
        lambda _most, schedule: len(schedule.times_of_day),
        "The participant had had the most messages that a day allows",
    ),
    "min_points_between_messages": Cap(
        _too_soon, lambda gap, _schedule: gap, "The last message was too recent"
    ),
}
