"""When a simulated participant's points come: at their usual times, or as events happen."""

from datetime import date, time
from typing import NamedTuple

import numpy as np

from app.trial.protocol.protocol import Protocol
from app.trial.schedule.points import Point
from simulator.alone import usual_events
from simulator.trial import clock_time_of, usual_time

_FEWEST_CHECKS = 25  # events come at a day's evenly spread checks, so phones share their moments


class Planned(NamedTuple):
    point: Point  # an event's number is a guess: the service gives it when it arrives
    clock_time: time


def plan(protocol: Protocol, start: date, rng: np.random.Generator) -> list[Planned]:
    """In their order, and after them the closing reports."""
    schedule, due = protocol.schedule, protocol.schedule.due
    indices = [*due.scheduled(range(1, due.last_index + 1), start)]
    indices += [schedule.closing(name).index for name in due.components]
    planned = [
        Planned(point, usual_time(protocol, point.time_of_day)) for point in map(due.point, indices)
    ]
    for name in schedule.triggered:
        planned += _events(protocol, name, start, rng)

    def order(one: Planned) -> tuple[int, bool, time, int]:
        after_midnight = one.clock_time < schedule.day_starts_at
        return one.point.day, after_midnight, one.clock_time, one.point.index

    return sorted(planned, key=order)


def _events(
    protocol: Protocol, component: str | None, start: date, rng: np.random.Generator
) -> list[Planned]:
    """A day has from one to nearly twice the usual number, at random times.

    A modelled life has only so many points, so the days never run ahead of the usual number.
    """
    schedule, usual = protocol.schedule, usual_events(protocol, component)
    events: list[Planned] = []
    checks, allowed = max(2 * usual, _FEWEST_CHECKS), 0
    for day in range(1, schedule.days + 1):
        slots = schedule.event_slots(day, component)
        if schedule.is_scheduled(slots[0], start):
            allowed += usual
            count = min(int(rng.integers(1, 2 * usual)), allowed - len(events))
            shares = np.sort(rng.choice(checks, count, replace=False)) / (checks - 1)
            times = (clock_time_of(protocol, share) for share in shares)
            events += map(Planned, map(schedule.point, slots), times)
    return events
