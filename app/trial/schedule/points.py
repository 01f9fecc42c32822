"""The decision points that each participant has, and their numbers.

A day has a slot for each component and time of day. Points are numbered through all slots of all
days, scheduled or not. So a number never depends on a start date, and names one component.
After those come the slots of each triggered component, which its events take as they arrive.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import date, time
from functools import cached_property
from itertools import accumulate
from typing import Literal, NamedTuple, get_args

from app.trial.errors import Invalid

Weekday = Literal["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
WEEKDAYS: tuple[Weekday, ...] = get_args(Weekday)
EVERY_DAY = frozenset(range(7))
A_MONDAY = date(2027, 1, 4)
EVENT, MOST_EVENTS = "event", 288  # a triggered point's `time_of_day`; how many a day can have
# Usual names for times of day, in their order.
USUAL_TIMES = (
    "am", "morning", "noon", "midday", "lunch", "afternoon", "pm", "evening", "night", "bedtime",
)  # fmt: skip


@dataclass(frozen=True)
class Point:
    day: int
    time_of_day: str
    index: int
    component: str | None = None


class Slot(NamedTuple):
    time_of_day: str
    component: str | None = None
    weekdays: frozenset[int] = EVERY_DAY  # on which it is scheduled; 0 is Monday
    is_event: bool = False


@dataclass(frozen=True)
class Schedule:
    """Where a method takes `start`, that is the participant's start date."""

    days: int
    slots: tuple[Slot, ...]  # by time of day, and then by the component's name
    late_hours: float
    day_starts_at: time = time()

    @cached_property
    def each_day(self) -> int:
        return len(self.slots)

    @cached_property
    def last_index(self) -> int:
        return self.days * self.each_day

    @cached_property
    def is_plain(self) -> bool:
        """Whether every point is scheduled, and follows the one before."""
        return all(slot[1:] == (None, EVERY_DAY, False) for slot in self.slots)

    @cached_property
    def triggered(self) -> dict[str | None, range]:
        """By triggered component, the numbers of its slots on day 1."""
        found: dict[str | None, range] = {}
        for index, slot in enumerate(self.slots, start=1):
            if slot.is_event:
                first = found[slot.component].start if slot.component in found else index
                found[slot.component] = range(first, index + 1)
        return found

    @cached_property
    def due(self) -> "Schedule":
        """With the same numbers, and without the events, which are never due."""
        return self._keeping(lambda slot: not slot.is_event) if self.triggered else self

    def day_of(self, index: int) -> int:
        return (index - 1) // self.each_day + 1

    def places_in_day(self, marks: Iterable[float], are_events: bool) -> list[float]:
        """They order a day's points. A mark is an event's second since midnight, or an index."""
        start = 3600 * self.day_starts_at.hour + 60 * self.day_starts_at.minute
        first, each_day = (start, 86_400) if are_events else (1, self.each_day)
        return [(mark - first) % each_day for mark in marks]

    def on_days(self, first: int, last: int) -> range:
        return range((max(first, 1) - 1) * self.each_day + 1, last * self.each_day + 1)

    def event_slots(self, day: int, component: str | None) -> range:
        own, before = self.triggered[component], (day - 1) * self.each_day
        return range(before + own.start, before + own.stop)

    def triggered_component(self, name: str | None) -> str | None:
        """Of a request without a time of day. It may be left out where only one is triggered."""
        self.check_component(name)
        found = [own for own in self.triggered if name in (None, own)]
        if len(found) == 1:
            return found[0]
        cause = f"component: required, since {' and '.join(map(str, found))} are both triggered"
        raise Invalid("invalid_input", cause if found else "time_of_day: required")

    @cached_property
    def times_of_day(self) -> list[str]:
        return list(dict.fromkeys(slot.time_of_day for slot in self.slots if slot.weekdays))

    @cached_property
    def weekdays(self) -> frozenset[int]:
        return frozenset().union(*(slot.weekdays for slot in self.slots))

    @cached_property
    def components(self) -> dict[str | None, "Schedule"]:
        """Each with the same numbers, and only its own points scheduled."""
        names = dict.fromkeys(slot.component for slot in self.slots if slot.weekdays)
        if len(names) == 1:
            return dict.fromkeys(names, self)
        return {name: self._only(name) for name in names}

    def only(self, component: str | None) -> "Schedule":
        """With None, all of it."""
        return self.components.get(component, self)

    def check_component(self, name: str | None) -> None:
        if name is not None and name not in self.components:
            known = ", ".join(filter(None, self.components))
            cause = f"must be one of {known}" if known else "the study has none"
            raise Invalid("invalid_input", f"component: {cause}")

    def point_at(self, day: int, time_of_day: str, component: str | None = None) -> Point:
        """The component may be left out where the time of day belongs to only one."""
        places = self._places.get((time_of_day, component), [])
        if len(places) != 1:
            raise self._why_no_point(time_of_day, component)
        index = self.each_day * (day - 1) + places[0] + 1
        return Point(day, time_of_day, index, self.slots[places[0]].component)

    def point(self, index: int) -> Point:
        days_before, place = divmod(index - 1, self.each_day)
        time_of_day, component, *_ = self.slots[place]
        return Point(days_before + 1, time_of_day, index, component)

    def component_of(self, index: int) -> str | None:
        return self.slots[(index - 1) % self.each_day].component

    def last_sharing(self, index: int) -> int:
        """The last point of the same day and time of day. Components can share one."""
        day, place = divmod(index - 1, self.each_day)
        return day * self.each_day + self._last_places[self.slots[place].time_of_day] + 1

    @cached_property
    def _last_places(self) -> dict[str, int]:
        timed = ((slot.time_of_day, at) for at, slot in enumerate(self.slots) if not slot.is_event)
        return {EVENT: self.each_day - 1} | dict(timed)

    def closing(self, component: str | None) -> Point:
        """Its first point after the last day, whose report brings the last reward."""
        if component in self.triggered:  # it has none, so this is its last
            return self.point(self.event_slots(self.days, component)[-1])
        return self.point_at(self.days + 1, self.only(component).times_of_day[0], component)

    @cached_property
    def week(self) -> list[bool]:
        """Whether each point of a week is scheduled, from Monday on."""
        return [day in slot.weekdays for day in range(7) for slot in self.slots]

    @cached_property
    def counts(self) -> list[int]:
        """How many of a week's first 0, 1, 2, … points are scheduled."""
        return list(accumulate(self.week, initial=0))

    def is_scheduled(self, index: int, start: date) -> bool:
        return self.week[(start.weekday() * self.each_day + index - 1) % len(self.week)]

    def count(self, index: int, start: date) -> int:
        """How many points are scheduled up to this one, itself included."""
        before = start.weekday() * self.each_day
        weeks, rest = divmod(before + index, len(self.week))
        return weeks * self.counts[-1] + self.counts[rest] - self.counts[before]

    def scheduled(self, indices: range, start: date) -> Iterator[int]:
        week, shift = self.week, start.weekday() * self.each_day - 1
        return (at for at in indices if week[(shift + at) % len(week)])

    def around(self, index: int, times: int, start: date) -> Iterator[int]:
        """The scheduled points within so many times of day. Those that share one count once."""
        for indices in (range(index - 1, 0, -1), range(index + 1, self.last_index + 1)):
            passed = {self._moment(index)}
            for at in self.scheduled(indices, start):
                passed.add(self._moment(at))
                if len(passed) > times + 1:
                    break
                yield at

    def span(self, times: int) -> int:
        """How far apart two points can be, with so many scheduled times of day from one on."""
        if self.is_plain:
            return times
        fewest = min(len(own.times_of_day) for own in self.components.values())
        days = -(-times // fewest)
        rarest = min(len(own.weekdays) for own in self.components.values())
        return self.each_day * (1 + (days if rarest == 7 else 7 * -(-days // rarest)))

    def _moment(self, index: int) -> tuple[int, str]:
        day, place = divmod(index - 1, self.each_day)
        return day, self.slots[place].time_of_day

    def _only(self, component: str | None) -> "Schedule":
        return self._keeping(lambda slot: slot.component == component)

    def _keeping(self, is_kept: Callable[[Slot], bool]) -> "Schedule":
        own = (
            slot if is_kept(slot) else slot._replace(weekdays=frozenset()) for slot in self.slots
        )
        return replace(self, slots=tuple(own))

    @cached_property
    def _places(self) -> dict[tuple[str, str | None], list[int]]:
        places: dict[tuple[str, str | None], list[int]] = {}
        for place, slot in enumerate(self.slots):
            for component in () if slot.is_event else {None, slot.component}:
                places.setdefault((slot.time_of_day, component), []).append(place)
        return places

    def _why_no_point(self, time_of_day: str, component: str | None) -> Invalid:
        self.check_component(component)
        if not (times := self.only(component).due.times_of_day):
            cause = "time_of_day: a triggered point has none; send `at` alone"
        elif time_of_day not in times:
            cause = f"time_of_day: must be one of {', '.join(times)}"
        else:
            sharing = (str(s.component) for s in self.slots if s.time_of_day == time_of_day)
            cause = f"component: required, since {' and '.join(sharing)} both have {time_of_day}"
        return Invalid("invalid_input", cause)
