"""When a trial's phones, staff and clock act. It is the same over HTTP and in memory."""

import math
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

import numpy as np

from app.trial.protocol.protocol import Protocol
from app.trial.schedule.calendar import Calendar
from app.trial.schedule.points import Point
from app.trial.schedule.windows import clock_time, windows_in
from simulator.trial import Trial, usual_time

_MINUTE = timedelta(minutes=1)
STATE_LEAD = _MINUTE  # by which a posted state comes before a dispatched point's earliest moment
_ANSWER_MINUTES = 15  # how long an answer takes
_MOST_MINUTES_BETWEEN_LOOKS = 120


def phone_streams(trial: Trial) -> list[np.random.Generator]:
    """Return a random stream for each phone, so that nothing depends on the order of threads."""
    return np.random.default_rng([trial.seed, 2]).spawn(len(trial.participants))


def one_at_a_time(
    protocol: Protocol, usual_moments: Iterable[tuple[Point, datetime]]
) -> Iterator[datetime]:
    """Yield when a phone reaches its points: at their usual moments, but a minute apart at least.

    Components can share a time of day, and after a long flight a usual time can have passed. For a
    point that the service makes, the phone only posts its state, a minute before that can come.
    """
    now = asked_at = datetime.min.replace(tzinfo=UTC)
    for point, usual_moment in usual_moments:
        if point.component in protocol.dispatched:
            now = max(usual_moment - STATE_LEAD, now)
        else:
            now = asked_at = max(usual_moment, asked_at + _MINUTE, now)
        yield now


class Looks(NamedTuple):
    """When someone looks at their phone for a dispatched point's message and question."""

    all: list[datetime]  # in order
    certain: datetime  # the one by which the point has come, whichever minute was drawn

    def first_from(self, moment: datetime) -> datetime | None:
        """Return the first look at this moment or after it, if there is one."""
        return next((look for look in self.all if look >= moment), None)


def looks_at(protocol: Protocol, point: Point, calendar: Calendar, prepared_at: datetime) -> Looks:
    """Return when someone looks for a dispatched point, after they have posted their state for it.

    One of the looks finds the question open, whichever minute was drawn. So they need not know the
    study's seed, and people in one zone look together.
    """
    keys = protocol.keys_for(None, point.component)
    assert keys.dispatch, "the service makes this point"
    spans = [
        _first_and_last(calendar, point.day, window)
        for window in windows_in(keys.dispatch.times[point.time_of_day])
    ]
    soonest = prepared_at + _MINUTE
    certain = max(soonest, *(last for _, last in spans))
    looks = {certain}
    if question := keys.question:
        delay = min(_ANSWER_MINUTES, question.open_minutes // 2) * _MINUTE
        gap = min(_MOST_MINUTES_BETWEEN_LOOKS, question.open_minutes) * _MINUTE
        for first, last in spans:
            first_look = first + question.after_minutes * _MINUTE + delay
            further = max(math.ceil((last - first - delay) / gap), 0)
            looks.update(max(first_look + number * gap, soonest) for number in range(further + 1))
    return Looks(sorted(looks), certain)


def _first_and_last(calendar: Calendar, day: int, window: range) -> tuple[datetime, datetime]:
    """Return the earliest and the latest instant of a window's minutes on a study day."""
    first, last = (calendar.moment_of(day, clock_time(window[place])) for place in (0, -1))
    if last - first == (len(window) - 1) * _MINUTE:
        return first, last
    moments = [calendar.moment_of(day, clock_time(minute)) for minute in window]  # clocks change
    return min(moments), max(moments)


def clock_moves(previous: datetime, now: datetime) -> list[datetime]:
    """Return the steps by which the clock reaches `now`, so that days off have their nights too."""
    return [*(previous + timedelta(days=days) for days in range(1, (now - previous).days)), now]


def stages_on_request(protocol: Protocol) -> list[str]:
    """Return the names of the stages that have no day, and are drawn when staff ask."""
    return [name for name, stage in protocol.stages.items() if stage.day is None]


def first_day_of_requests(protocol: Protocol) -> int:
    """Return the day in mid-trial on which staff ask for the stages that have no day."""
    return protocol.days // 2 + 1


def is_asked_for_stages(protocol: Protocol, number: int, day: int) -> bool:
    """Whether staff ask for this participant's stages by that day. They ask for every other one."""
    return number % 2 == 0 and day >= first_day_of_requests(protocol)


def notification_times(protocol: Protocol) -> dict[str, str] | None:
    """Return the times with which people are enrolled. Only deciding ahead needs them."""
    if not protocol.ahead_days:
        return None
    return {name: f"{usual_time(protocol, name):%H:%M}" for name in protocol.times_of_day}
