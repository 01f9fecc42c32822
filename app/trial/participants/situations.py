"""What the model sees at a point, from the point's report and the participant's past."""

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import NamedTuple, cast

from app.trial.errors import Invalid
from app.trial.participants.history import History
from app.trial.protocol.keys import DESIGNS
from app.trial.schedule.points import Point
from app.trial.states.design import Report, State
from app.trial.states.dosage import (
    DOSAGE_POINTS,
    dosage_after,
    future_dosage,
    future_slow_dosage,
    slow_dosage,
)
from app.trial.states.state_rules import Facts, RecentMessages, RecentRewards, SuppliedState

_MOST_VIEWS = 2_000  # bounds the memory of a long study with many points


class Situation(NamedTuple):
    """What the model sees at a point: the state, and the dosage of earlier messages."""

    state: State  # an unavailable point may lack values
    dosage: float = 0.0
    future_dosage: float = 0.0  # what a message now would add, summed over the points left
    # The rest is for a protocol with `wear`.
    slow_dosage: float | None = None
    future_slow_dosage: float = 0.0
    send_rate: float | None = None  # the slow dosage, as if a coin had decided before the study
    point: int = 1  # the point's number within its component, or an event's day


class Situations:
    """Works out situations under one protocol, and what they have in common only once."""

    def __init__(self) -> None:
        self._views: dict[tuple[int, int], _PointView] = {}  # by index and starting weekday

    def at(self, history: History, point: Point, report: Report, attributes: State) -> Situation:
        """Work out a participant's state and dosages at a point."""
        key = point.index, history.start_date.weekday()
        view = self._views.get(key)
        if view is None:
            view = _PointView(history, point)
            if len(self._views) >= _MOST_VIEWS:
                self._views.clear()
            if view.is_shared:
                self._views[key] = view
        return view.situation(history, report, attributes)


class _PointView:
    """What the schedule alone says of a point: which earlier points count, and how many follow.

    That is the same for all who start on one weekday, unless someone's own events are counted.
    Steps number the scheduled points of one component, from 1 and with no gaps.
    """

    def __init__(self, history: History, point: Point) -> None:
        protocol = history.protocol
        schedule = protocol.schedule
        component = point.component
        start_date = history.start_date
        self.is_shared = True
        self._point = point
        self._rules = protocol.state
        self._rewards_in_a_state = DESIGNS[protocol.design].REWARDS_IN_A_STATE
        self._wear = wear = protocol.wear_by_component.get(component)

        window = max(DOSAGE_POINTS, wear.window if wear else 0)
        self._earlier = self._last_points(history, component, window)
        self._dosage_points = [*self._earlier, *[0] * DOSAGE_POINTS][:DOSAGE_POINTS]
        if component in schedule.triggered:
            step = len(self._earlier) + 1
            steps_left = window  # nobody knows how many are left, so assume a full window
        else:
            component_schedule = schedule.only(component)
            step = component_schedule.count(point.index - 1, start_date) + 1
            steps_left = component_schedule.count(schedule.last_index, start_date) - step
        self._future_dosage = future_dosage(max(steps_left, 0))
        if wear:
            self._future_slow_dosage = future_slow_dosage(steps_left, wear.decay, wear.window)
            self._weight_before_start = 1 - future_slow_dosage(step - 1, wear.decay, wear.window)
            self._number = point.day if component in schedule.triggered else step

        facts = Facts(point.day, point.time_of_day, step, start_date, actions={}, rewards={})
        self._by_calendar: dict[str, float] = {}  # the values of states that need no history
        # For each state that does, its rule, and the component and the points that it counts.
        self._counted: dict[str, tuple[RecentMessages | RecentRewards, str | None, list[int]]] = {}
        for name, rule in protocol.state.items():
            if isinstance(rule, RecentMessages | RecentRewards):
                counted = rule.component or protocol.learning_component
                self._counted[name] = (
                    rule,
                    counted,
                    self._last_points(history, counted, rule.window),
                )
            elif not isinstance(rule, SuppliedState):
                self._by_calendar[name] = rule.value(facts)

    def situation(self, history: History, report: Report, attributes: State) -> Situation:
        """Return one participant's situation at the point."""
        point = self._point
        last_rewards = _last_rewards(history.rewards, point.index, self._rewards_in_a_state)
        state = report.state(point.time_of_day, last_rewards)
        if report.given() or len(state) < len(self._rules):  # otherwise it is already complete
            state = self._completed_state(history, state, attributes)
        dosage = dosage_after(history.actions, self._dosage_points)
        wear = self._wear
        if not wear:
            return Situation(state, dosage, self._future_dosage)
        slow = slow_dosage(history.actions, self._earlier, wear.decay, wear.window)
        send_rate = slow + self._weight_before_start / 2
        return Situation(
            state,
            dosage,
            self._future_dosage,
            slow,
            self._future_slow_dosage,
            send_rate,
            self._number,
        )

    def _completed_state(self, history: History, reported: State, attributes: State) -> State:
        """Return the state in the protocol's order, with clipping, defaults and computed values."""
        state: dict[str, float | str] = {}
        for name, rule in self._rules.items():
            if name in self._by_calendar:
                state[name] = self._by_calendar[name]
            elif name in self._counted:
                recent, component, earlier = self._counted[name]
                is_of_rewards = recent.source == "reward"
                values = history.rewards_in(component) if is_of_rewards else history.actions
                state[name] = recent.average(values, earlier)
            else:
                supplied = cast(SuppliedState, rule)  # checking a model's class is slow
                value = supplied.as_used((attributes if supplied.source else reported).get(name))
                if value is not None:
                    state[name] = value
        return state

    def _last_points(self, history: History, component: str | None, limit: int) -> list[int]:
        """Return up to `limit` of a component's points before this one, the latest first.

        For a triggered component, they are its events up to the end of this point's day.
        """
        schedule = history.protocol.schedule.only(component)
        index = self._point.index
        if component in schedule.triggered:
            self.is_shared = False
            events = history.events.get(component, [])
            end = bisect_right(events, self._point.day * schedule.slots_per_day)
            return events[max(end - limit, 0) : end][::-1]
        earlier = range(index - 1, 0, -1)
        if schedule.is_plain:
            return list(earlier[:limit])
        return list(islice(schedule.scheduled(earlier, history.start_date), limit))


def _last_rewards(rewards: dict[int, float], before: int, count: int) -> Sequence[float]:
    """Return up to `count` rewards of the points just before that index, in the points' order."""
    last: list[float] = []
    for index in reversed(rewards):
        if len(last) == count:
            break
        if index < before:
            last.append(rewards[index])
    last.reverse()
    return last


def missing_states(needed: Iterable[str], state: State) -> list[str]:
    """Return the names of those `needed` states that have no value."""
    return [name for name in needed if name not in state]


def check_complete(needed: Iterable[str], state: State, is_ahead: bool = False) -> None:
    """Refuse the request for an available point if one of the `needed` states is missing."""
    if missing := ", ".join(missing_states(needed, state)):
        cause = (
            f"state: no report has given {missing} yet; send it here"
            if is_ahead
            else f"report.state: a decision needs {missing}; if that is not known, "
            "send available: false"
        )
        raise Invalid("invalid_input", f"{cause}, or give it a default in the protocol")
