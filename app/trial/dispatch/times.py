"""The moment at which the service makes a point."""

from collections.abc import Mapping
from datetime import datetime, time, timedelta

from app.trial.assignment.draw import uniform_for
from app.trial.errors import Invalid
from app.trial.protocol.dispatch_timing import (
    disorder_in_words,
    out_of_order,
    overlap_in_words,
    overlaps,
    timed_slots,
)
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.schedule.calendar import Calendar
from app.trial.schedule.points import Point
from app.trial.schedule.windows import drawn_time


def moment_of(
    seed: str, participant_id: str, point: Point, calendar: Calendar, keys: ResolvedKeys
) -> datetime:
    """Return a dispatched point's moment, with the participant's offset from UTC.

    Their own time comes first, and then the protocol's, from which a minute may be drawn. Points
    of a day that share a time of day share that draw, so `only_after` works between them.
    """
    if keys.dispatch is None:
        raise ValueError("the service does not keep this point's time")
    times = {**keys.dispatch.times, **(calendar.notification_times or {})}

    def clock_time_at(time_of_day: str) -> time:
        uniform = uniform_for(seed, participant_id, point.day, f"time:{time_of_day}")
        return drawn_time(times[time_of_day], uniform)

    clock_time = clock_time_at(point.time_of_day)
    moment = calendar.moment_of(point.day, clock_time)
    if calendar.on_the_phone(moment).time() != clock_time:
        # A time that the clocks skip moves on with them, but not past a later point or its day.
        names = calendar.schedule.only(point.component).times_of_day
        later_times = map(clock_time_at, names[names.index(point.time_of_day) + 1 :])
        last_minute = calendar.start_of(point.day + 1) - timedelta(minutes=1)
        moment = min(moment, last_minute, *(calendar.moment_of(point.day, t) for t in later_times))
    return calendar.on_the_phone(max(moment, calendar.start_of(point.day)))


def check_notification_times(protocol: Protocol, times: Mapping[str, str] | None) -> None:
    """Refuse a participant's own times if they put points out of order, or questions together.

    The answer is the same in every arm, and names no component, so blinded staff may read it.
    """
    if not (times and protocol.dispatched):
        return
    slots = timed_slots(protocol, times)
    for first, second in out_of_order(slots):
        cause = disorder_in_words(first, second, protocol.day_starts_at)
        raise Invalid("invalid_input", f"notification_times: {cause}")
    for overlap in overlaps(protocol, slots):
        cause = overlap_in_words(overlap, names_components=False)
        raise Invalid("invalid_input", f"notification_times: {cause}; move the times apart")
