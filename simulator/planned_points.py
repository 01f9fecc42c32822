"""When a simulated participant's points come: at their usual times, or as events happen."""

from datetime import date, time
from typing import NamedTuple

import numpy as np

from app.trial.protocol.protocol import Protocol
from app.trial.schedule import windows
from app.trial.schedule.points import Point
from simulator.modelled_protocol import usual_events_per_day
from simulator.trial import clock_time_of, usual_time

# Events come only at a day's evenly spread sensor checks, so that phones share their moments.
_FEWEST_CHECKS_PER_DAY = 25


class PlannedPoint(NamedTuple):
    """A point, and the local time at which the participant will reach it."""

    point: Point  # an event's index is a guess: the service numbers events as they arrive
    clock_time: time  # of a dispatched point, the earliest that can be drawn


def plan_points(
    protocol: Protocol, start: date, rng: np.random.Generator | None = None
) -> list[PlannedPoint]:
    """Return one participant's decision points in order of time, and then the closing reports.

    A closing report comes after the last day, and brings a component's last reward; a dispatched
    component has none. Only events need the random stream.
    """
    schedule = protocol.schedule
    without_events = schedule.due
    indices = list(without_events.scheduled(range(1, without_events.last_index + 1), start))
    asking = [name for name in without_events.components if name not in protocol.dispatched]
    indices += [schedule.closing(name).index for name in asking]
    points = [without_events.point(index) for index in indices]
    planned = [PlannedPoint(point, first_time_of(protocol, point)) for point in points]
    for component in schedule.triggered:
        assert rng, "events are drawn"
        planned += _draw_events(protocol, component, start, rng)

    def time_order(entry: PlannedPoint) -> tuple[int, bool, time, int, int, int]:
        """Return a sort key by time in the study day, with a component before its followers.

        States are posted before phones ask, and a learner's last, since only the latest counts.
        """
        point, clock_time = entry
        after_midnight = clock_time < schedule.day_starts_at
        leaders = protocol.leaders.get(point.component, 0)
        rank = 2
        if point.component in protocol.dispatched:
            rank = int(point.component in protocol.learning_components)
        return point.day, after_midnight, clock_time, rank, leaders, point.index

    return sorted(planned, key=time_order)


def first_time_of(protocol: Protocol, point: Point) -> time:
    """Return a scheduled point's usual local time or, if it is dispatched, its earliest."""
    if point.component not in protocol.dispatched:
        return usual_time(protocol, point.time_of_day)
    dispatch = protocol.keys_for(None, point.component).dispatch
    assert dispatch, "its component is dispatched"
    day_starts_at = protocol.schedule.day_starts_at
    parts = windows.windows_in(dispatch.times[point.time_of_day])
    starts = (windows.clock_time(window[0]) for window in parts)
    return min(starts, key=lambda start: (start < day_starts_at, start))


def _draw_events(
    protocol: Protocol, component: str | None, start: date, rng: np.random.Generator
) -> list[PlannedPoint]:
    """Draw a triggered component's events: each day, from one to nearly twice the usual number.

    A modelled participant has only so many points, so the running total never exceeds what the
    usual number a day would give.
    """
    schedule = protocol.schedule
    usual = usual_events_per_day(protocol, component)
    checks = max(2 * usual, _FEWEST_CHECKS_PER_DAY)
    events: list[PlannedPoint] = []
    allowed_so_far = 0
    for day in range(1, schedule.days + 1):
        slots = schedule.event_slots(day, component)
        if not schedule.is_scheduled(slots[0], start):
            continue
        allowed_so_far += usual
        count = min(int(rng.integers(1, 2 * usual)), allowed_so_far - len(events))
        shares_of_day = np.sort(rng.choice(checks, count, replace=False)) / (checks - 1)
        for index, share in zip(slots, shares_of_day, strict=False):
            events.append(PlannedPoint(schedule.point(index), clock_time_of(protocol, share)))
    return events
