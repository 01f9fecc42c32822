"""The decision points that each participant has, and their numbers.

A day has a slot for each component and time of day. Points are numbered through all slots of all
days, scheduled or not. So a number never depends on a start date, and names one component.
After those come the slots of each triggered component, which its events take as they arrive.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import date, time
from functools import cached_property
from typing import Literal, NamedTuple, get_args

from app.trial.errors import Invalid

Weekday = Literal["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"]
WEEKDAYS: tuple[Weekday, ...] = get_args(Weekday)
EVERY_DAY = frozenset(range(7))
A_MONDAY = date(2027, 1, 4)  # a start date, for where there is no real participant
EVENT = "event"  # a triggered point's `time_of_day`
MOST_EVENTS = 288  # of one component in a day
# Usual names for times of day, in their order.
USUAL_TIMES = (
    "am", "morning", "noon", "midday", "lunch", "afternoon", "pm", "evening", "night", "bedtime",
)  # fmt: skip


@dataclass(frozen=True)
class Point:
    """One decision point. Its day and its index both count from 1."""

    day: int
    time_of_day: str
    index: int
    component: str | None = None


class Rhythm(NamedTuple):
    """The study days on which a slot has a point. `start` is the participant's start date."""

    weekdays: frozenset[int] = EVERY_DAY  # 0 is Monday
    every_days: int = 1
    first_day: int = 1

    def has(self, day: int, start: date) -> bool:
        """Whether there is a point on this study day."""
        since_first = day - self.first_day
        is_in_step = since_first >= 0 and since_first % self.every_days == 0
        return is_in_step and (start.weekday() + day - 1) % 7 in self.weekdays

    def days_up_to(self, last_day: int, start: date) -> int:
        """Count the days with a point, up to and including this one."""
        steps = range(self.first_day, last_day + 1, self.every_days)
        if len(self.weekdays) in (0, 7):
            return len(steps) if self.weekdays else 0
        cycles, rest = divmod(len(steps), 7)  # after seven steps, the weekdays repeat
        has_point = [self.has(day, start) for day in steps[:7]]
        return cycles * sum(has_point) + sum(has_point[:rest])

    @property
    def longest_gap(self) -> int:
        """The most days from one point to the next, or an upper bound on that."""
        return self.every_days * (1 if self.weekdays == EVERY_DAY else 7)


DAILY = Rhythm()
_NEVER = Rhythm(frozenset())


class Slot(NamedTuple):
    """A position in each day that one component's point can take."""

    time_of_day: str
    component: str | None = None
    rhythm: Rhythm = DAILY
    is_event: bool = False
    is_in_arm: bool = True  # False in the schedule of an arm that lacks the component

    @property
    def weekdays(self) -> frozenset[int]:
        """The weekdays on which the slot can have a point."""
        return self.rhythm.weekdays


@dataclass(frozen=True)
class Schedule:
    """The slots of each day of a study, and the numbering of their points.

    Where a method takes `start`, that is the participant's start date.
    """

    days: int
    slots: tuple[Slot, ...]  # by time of day, and then by the component's name
    late_hours: float
    day_starts_at: time = time()

    @cached_property
    def slots_per_day(self) -> int:
        """How many slots a day has, scheduled or not."""
        return len(self.slots)

    @cached_property
    def last_index(self) -> int:
        """The index of the last slot of the last day."""
        return self.days * self.slots_per_day

    @cached_property
    def is_plain(self) -> bool:
        """Whether there are no components, events or days off, so each point follows the last."""
        return all(
            slot.component is None and slot.rhythm == DAILY and not slot.is_event
            for slot in self.slots
        )

    @cached_property
    def triggered(self) -> dict[str | None, range]:
        """The triggered components, each with the indices of its slots on day 1."""
        indices: dict[str | None, range] = {}
        for index, slot in enumerate(self.slots, start=1):
            if slot.is_event:
                first = indices[slot.component].start if slot.component in indices else index
                indices[slot.component] = range(first, index + 1)
        return indices

    @cached_property
    def due(self) -> "Schedule":
        """This schedule with the same indices, but without the events, which are never due."""
        return self._keeping(lambda slot: not slot.is_event) if self.triggered else self

    def day_of(self, index: int) -> int:
        """Return the study day of the point with this index."""
        return (index - 1) // self.slots_per_day + 1

    def places_in_day(self, marks: Iterable[float], are_events: bool) -> list[float]:
        """Return how far into the study day each mark lies, so that they order a day's points.

        A mark is an event's second since midnight, or a scheduled point's index.
        """
        if are_events:
            start = 3600 * self.day_starts_at.hour + 60 * self.day_starts_at.minute
            return [(second - start) % 86_400 for second in marks]
        return [(index - 1) % self.slots_per_day for index in marks]

    def on_days(self, first: int, last: int) -> range:
        """Return the indices of all slots from the day `first` to the day `last`, inclusive."""
        return range((max(first, 1) - 1) * self.slots_per_day + 1, last * self.slots_per_day + 1)

    def event_slots(self, day: int, component: str | None) -> range:
        """Return the indices that a triggered component's events can take on a day."""
        on_day_one = self.triggered[component]
        shift = (day - 1) * self.slots_per_day
        return range(shift + on_day_one.start, shift + on_day_one.stop)

    def triggered_component(self, name: str | None) -> str | None:
        """Return the component that a request without a time of day means, or refuse it.

        The name may be left out where only one component is triggered.
        """
        self.check_component(name)
        matches = [component for component in self.triggered if name in (None, component)]
        if len(matches) == 1:
            return matches[0]
        cause = f"component: required, since {' and '.join(map(str, matches))} are both triggered"
        raise Invalid("invalid_input", cause if matches else "time_of_day: required")

    @cached_property
    def times_of_day(self) -> list[str]:
        """The times of day that have a scheduled slot, in order and each once."""
        return list(dict.fromkeys(slot.time_of_day for slot in self.slots if slot.weekdays))

    @cached_property
    def weekdays(self) -> frozenset[int]:
        """The weekdays on which any point is scheduled, where 0 is Monday."""
        return frozenset().union(*(slot.weekdays for slot in self.slots))

    @cached_property
    def components(self) -> dict[str | None, "Schedule"]:
        """Each component's schedule: the same indices, with only its own points scheduled."""
        names = dict.fromkeys(slot.component for slot in self.slots if slot.weekdays)
        if len(names) == 1:
            return dict.fromkeys(names, self)
        return {name: self._component_schedule(name) for name in names}

    def only(self, component: str | None) -> "Schedule":
        """Return one component's schedule, or the whole schedule if it is None."""
        return self.components.get(component, self)

    def for_an_arm_with(self, components: Collection[str | None]) -> "Schedule":
        """Return this schedule with the same indices, and no other component's points due."""
        slots = (slot._replace(is_in_arm=slot.component in components) for slot in self.slots)
        return replace(self, slots=tuple(slots))

    def check_component(self, name: str | None) -> None:
        """Refuse the request if it names a component that the study does not have."""
        if name is not None and name not in self.components:
            names = ", ".join(filter(None, self.components))
            cause = f"must be one of {names}" if names else "the study has none"
            raise Invalid("invalid_input", f"component: {cause}")

    def point_at(self, day: int, time_of_day: str, component: str | None = None) -> Point:
        """Return the point at a day and a time of day, or refuse if there is not exactly one.

        The component may be left out where the time of day belongs to only one.
        """
        places = self._places.get((time_of_day, component), [])
        if len(places) != 1:
            raise self._no_point_refusal(time_of_day, component)
        index = self.slots_per_day * (day - 1) + places[0] + 1
        return Point(day, time_of_day, index, self.slots[places[0]].component)

    def point(self, index: int) -> Point:
        """Return the point with this index."""
        days_before, place = divmod(index - 1, self.slots_per_day)
        slot = self.slots[place]
        return Point(days_before + 1, slot.time_of_day, index, slot.component)

    def component_of(self, index: int) -> str | None:
        """Return the component of the point with this index."""
        return self.slots[(index - 1) % self.slots_per_day].component

    def last_sharing(self, index: int) -> int:
        """Return the last index with this point's day and time of day, which components share."""
        day, place = divmod(index - 1, self.slots_per_day)
        return day * self.slots_per_day + self._last_places[self.slots[place].time_of_day] + 1

    @cached_property
    def _last_places(self) -> dict[str, int]:
        """By time of day, the position in `slots` of the last slot that has it."""
        timed = (
            (slot.time_of_day, place) for place, slot in enumerate(self.slots) if not slot.is_event
        )
        return {EVENT: self.slots_per_day - 1} | dict(timed)

    def closing(self, component: str | None) -> Point:
        """Return a component's first point after the last day, whose report is the last reward."""
        if component in self.triggered:  # events have no closing report, so take the last slot
            return self.point(self.event_slots(self.days, component)[-1])
        return self.point_at(self.days + 1, self.only(component).times_of_day[0], component)

    @cached_property
    def rhythms(self) -> dict[Rhythm, list[int]]:
        """Each rhythm that has points, with the positions in `slots` that follow it."""
        places: dict[Rhythm, list[int]] = {}
        for place, slot in enumerate(self.slots):
            if slot.weekdays and slot.is_in_arm:
                places.setdefault(slot.rhythm, []).append(place)
        return places

    @cached_property
    def longest_gap(self) -> int:
        """An upper bound on the days from one point of a component to its next."""
        return max((rhythm.longest_gap for rhythm in self.rhythms), default=1)

    def is_scheduled(self, index: int, start: date) -> bool:
        """Whether the point is scheduled on the day on which it falls."""
        if self.is_plain:
            return True
        days_before, place = divmod(index - 1, self.slots_per_day)
        slot = self.slots[place]
        return slot.is_in_arm and slot.rhythm.has(days_before + 1, start)

    def count(self, index: int, start: date) -> int:
        """Count the scheduled points up to this index, itself included."""
        whole_days, further_slots = divmod(index, self.slots_per_day)
        return sum(
            len(places) * rhythm.days_up_to(whole_days, start)
            + bisect_left(places, further_slots) * rhythm.has(whole_days + 1, start)
            for rhythm, places in self.rhythms.items()
        )

    def scheduled(self, indices: range, start: date) -> Iterator[int]:
        """Yield those of these indices whose points are scheduled, in the same order."""
        slots_per_day = self.slots_per_day
        has_points = self._has_points  # most slots of a component's schedule have none
        return (
            index
            for index in indices
            if has_points[(index - 1) % slots_per_day] and self.is_scheduled(index, start)
        )

    @cached_property
    def _has_points(self) -> list[bool]:
        """Whether each slot has a point on any day."""
        return [bool(slot.weekdays) for slot in self.slots]

    def around(self, index: int, times: int, start: date) -> Iterator[int]:
        """Yield the scheduled points within so many times of day before and after this one.

        Points that share a time of day count as one.
        """
        for indices in (range(index - 1, 0, -1), range(index + 1, self.last_index + 1)):
            passed = {self._day_and_time(index)}
            for neighbour in self.scheduled(indices, start):
                passed.add(self._day_and_time(neighbour))
                if len(passed) > times + 1:
                    break
                yield neighbour

    def span(self, times: int) -> int:
        """Return how many indices apart two points can be, if so many times of day part them.

        It is an upper bound for every component, and counts only scheduled times of day.
        """
        if self.is_plain:
            return times
        schedules = self.components.values()
        fewest_times = min(len(schedule.times_of_day) for schedule in schedules)
        fewest_weekdays = min(len(schedule.weekdays) for schedule in schedules)
        days = math.ceil(times / fewest_times)
        if fewest_weekdays < 7:
            days = 7 * math.ceil(days / fewest_weekdays)
        if (every_days := max((rhythm.every_days for rhythm in self.rhythms), default=1)) > 1:
            days = min(days * every_days, self.days + 1)
        return self.slots_per_day * (1 + days)

    def _day_and_time(self, index: int) -> tuple[int, str]:
        """Return a key that is equal for the points of one day and one time of day."""
        day, place = divmod(index - 1, self.slots_per_day)
        return day, self.slots[place].time_of_day

    def _component_schedule(self, component: str | None) -> "Schedule":
        """Make the schedule in which only this component's points are scheduled."""
        return self._keeping(lambda slot: slot.component == component)

    def _keeping(self, is_kept: Callable[[Slot], bool]) -> "Schedule":
        """Return a copy in which the slots that are not kept are scheduled on no weekday."""
        slots = (slot if is_kept(slot) else slot._replace(rhythm=_NEVER) for slot in self.slots)
        return replace(self, slots=tuple(slots))

    @cached_property
    def _places(self) -> dict[tuple[str, str | None], list[int]]:
        """The positions in `slots`, by time of day and component. None stands for any one."""
        places: dict[tuple[str, str | None], list[int]] = {}
        for place, slot in enumerate(self.slots):
            if slot.is_event:
                continue
            for component in {None, slot.component}:
                places.setdefault((slot.time_of_day, component), []).append(place)
        return places

    def _no_point_refusal(self, time_of_day: str, component: str | None) -> Invalid:
        """Return the refusal for a time of day and a component that name no single point."""
        self.check_component(component)
        if not (times := self.only(component).due.times_of_day):
            cause = "time_of_day: a triggered point has none; send `at` alone"
        elif time_of_day not in times:
            cause = f"time_of_day: must be one of {', '.join(times)}"
        else:
            sharing = (
                str(slot.component) for slot in self.slots if slot.time_of_day == time_of_day
            )
            cause = f"component: required, since {' and '.join(sharing)} both have {time_of_day}"
        return Invalid("invalid_input", cause)
