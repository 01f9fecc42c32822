"""Find times that put a component's points out of order, or leave two questions open at once."""

from collections.abc import Iterator, Mapping
from datetime import timedelta
from functools import lru_cache
from itertools import combinations_with_replacement, pairwise, product
from typing import NamedTuple

from app.trial.protocol.dispatch_tables import Question
from app.trial.protocol.protocol import Protocol
from app.trial.schedule.points import A_MONDAY, Rhythm, Slot
from app.trial.schedule.windows import DAY_MINUTES, windows_in_day


class TimedSlot(NamedTuple):
    """A dispatched slot of the day, with the minutes at which its point can fall."""

    slot: Slot
    written: str  # its times, as the protocol or the participant gives them
    windows: list[range]  # in minutes since the study day began
    question: Question | None


class Overlap(NamedTuple):
    """Two slots whose questions can be open together, the second so many days after the first."""

    first: TimedSlot
    second: TimedSlot
    days_apart: int


def timed_slots(protocol: Protocol, own_times: Mapping[str, str]) -> list[TimedSlot]:
    """Return the dispatched slots in their order. A participant's own times come first."""
    slots = []
    for slot, keys in zip(protocol.schedule.slots, protocol.keys_by_slot, strict=True):
        if keys.dispatch:
            written = own_times.get(slot.time_of_day) or keys.dispatch.times[slot.time_of_day]
            windows = windows_in_day(written, protocol.schedule.day_starts_at)
            slots.append(TimedSlot(slot, written, windows, keys.question))
    return slots


def out_of_order(slots: list[TimedSlot]) -> Iterator[tuple[TimedSlot, TimedSlot]]:
    """Yield each point and its component's next, unless the next always comes later."""
    for component in dict.fromkeys(timed.slot.component for timed in slots):
        for first, second in pairwise(s for s in slots if s.slot.component == component):
            latest = max(window[-1] for window in first.windows)
            if latest >= min(window[0] for window in second.windows):
                yield first, second


def overlaps(protocol: Protocol, slots: list[TimedSlot]) -> Iterator[Overlap]:
    """Yield each pair of slots whose questions can be open together, for someone in any arm."""
    asked = [(timed, timed.question) for timed in slots if timed.question]
    for (first, question), (second, other) in combinations_with_replacement(asked, 2):
        components = first.slot.component, second.slot.component
        if not any(
            all(protocol.exists_in(arm, component) for component in components)
            for arm in protocol.arms or [None]
        ):
            continue
        # The two overlap if the second's point follows the first's by one of these minutes.
        shift = question.after_minutes - other.after_minutes
        clashing = range(shift - other.open_minutes + 1, shift + question.open_minutes)
        for days in range(clashing[0] // DAY_MINUTES, clashing[-1] // DAY_MINUTES + 2):
            if first is second and days < 1:
                continue
            can_clash = any(
                gaps[0] <= clashing[-1] and clashing[0] <= gaps[-1]
                for gaps in _gaps(first, second, days)
            )
            if can_clash and _both_fall(first.slot.rhythm, second.slot.rhythm, days, protocol.days):
                yield Overlap(first, second, days) if days >= 0 else Overlap(second, first, -days)


def _gaps(first: TimedSlot, second: TimedSlot, days: int) -> Iterator[range]:
    """Yield the minutes by which the second's point, so many days on, can follow the first's."""
    if days == 0 and (first.slot.time_of_day, first.written) == (
        second.slot.time_of_day,
        second.written,
    ):
        yield range(1)  # components that share a time of day share its draw
        return
    for earlier, later in product(first.windows, second.windows):
        shift = days * DAY_MINUTES
        yield range(shift + later[0] - earlier[-1], shift + later[-1] - earlier[0] + 1)


@lru_cache(maxsize=4_096)
def _both_fall(first: Rhythm, second: Rhythm, days_apart: int, last_day: int) -> bool:
    """Whether, for some start date, a day of the second rhythm lies so far after the first's."""
    starts = [A_MONDAY + timedelta(days=weekday) for weekday in range(7)]
    return any(
        first.has(day, start) and second.has(day + days_apart, start)
        for day in range(first.first_day, min(last_day, last_day - days_apart) + 1)
        for start in starts
    )


def overlap_in_words(overlap: Overlap, names_components: bool) -> str:
    """Say which two questions can be open together."""
    first, second = (
        f"{timed.slot.time_of_day} ({timed.written})"
        + (f" in {timed.slot.component}" if names_components and timed.slot.component else "")
        for timed in (overlap.first, overlap.second)
    )
    later = {0: "", 1: " on the next day"}.get(overlap.days_apart, f" {overlap.days_apart} days on")
    return (
        f"the questions after {first} and after {second}{later} can be open at the same time, and "
        "a reply does not say which one it answers"
    )


def disorder_in_words(first: TimedSlot, second: TimedSlot, day_starts_at: str) -> str:
    """Say which two points are out of order."""
    return (
        f"{first.slot.time_of_day} ({first.written}) must come before {second.slot.time_of_day} "
        f"({second.written}), in a day that starts at {day_starts_at}"
    )
