"""One participant's past: what a new reward adds to it, and the situation that it leads to."""

import math
from bisect import bisect_right, insort
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from functools import reduce
from itertools import islice, takewhile
from typing import NamedTuple, TypeVar

from app.trial.errors import Invalid
from app.trial.participants.losses import Loss
from app.trial.participants.pacing import FORECAST_DAYS, Pacing, pacing
from app.trial.participants.plans import PlannedPoint
from app.trial.protocol.keys import Keys
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.protocol.tables import Budget
from app.trial.schedule.calendar import Calendar
from app.trial.schedule.points import A_MONDAY, Point
from app.trial.states.design import REWARDS_IN_A_STATE, Report, State
from app.trial.states.dosage import (
    DOSAGE_POINTS,
    dosage,
    future_dosage,
    future_slow_dosage,
    slow_dosage,
)
from app.trial.states.state_rules import Facts, Given, RecentMessages

# Up to so many rewards, their standard deviation comes from the values. Beyond that it comes from
# running sums, so that long trials do not slow down. Stored rewards depend on it to the last bit.
REWARDS_READ_WHOLE = 256

_Value = TypeVar("_Value")


class Reward(NamedTuple):
    decision_index: int
    reward: float | None  # None, like the rest, where it is retracted
    reward_sent: float | None = None  # where it was clipped
    reward_sd: float | None = None  # None too in a component that does not learn
    engineered_reward: float | None = None


class Situation(NamedTuple):
    state: State  # an unavailable point may lack values
    dosage: float = 0.0
    future_dosage: float = 0.0  # what a message now would add, summed over the points left
    # The rest is for a protocol with `wear`.
    slow_dosage: float | None = None
    future_slow_dosage: float = 0.0
    send_rate: float | None = None  # the slow dosage, as if a coin had decided before the study
    point: int = 1


class Spread(NamedTuple):
    """Running sums of rewards, by Welford's method."""

    rewards: int = 0
    mean: float = 0.0
    squares: float = 0.0  # of the deviations from the mean

    def add(self, value: float) -> "Spread":
        mean = self.mean + (value - self.mean) / (self.rewards + 1)
        return Spread(self.rewards + 1, mean, self.squares + (value - self.mean) * (value - mean))


@dataclass
class History:
    """It needs only the actions and rewards within `Rules.reach`, with two exceptions.

    It needs every reward while there are at most `REWARDS_READ_WHOLE`, and to correct one.
    """

    protocol: Protocol  # the whole study's
    actions: dict[int, int] = field(default_factory=dict)  # by point; 0 where it does not stand
    # The learning component's, by the point rewarded, in order; and their running sums.
    rewards: dict[int, float] = field(default_factory=dict)
    spread: Spread = field(default_factory=Spread)
    retracted: set[int] = field(default_factory=set)  # no report can reward these points again
    other_rewards: dict[int, float] = field(default_factory=dict)
    start_date: date = A_MONDAY
    calendar: Calendar | None = None  # only `only_after` needs it, for an event
    moments: dict[int, datetime] = field(default_factory=dict)  # of each decided point
    sent_at: dict[int, datetime] = field(default_factory=dict)  # of each message that stands
    events: dict[str | None, list[int]] = field(default_factory=dict)  # decided, by component
    # By component, the times of its available events, in order.
    event_times: dict[str | None, list[datetime]] = field(default_factory=dict)
    # By component and day, and then by point, for a budget: the available points' probabilities
    # and places.
    chances: dict[tuple[str | None, int], dict[int, float]] = field(default_factory=dict)
    places: dict[tuple[str | None, int], dict[int, float]] = field(default_factory=dict)
    plans: dict[int, PlannedPoint] = field(default_factory=dict)  # of the points decided ahead
    left_out: set[int] = field(default_factory=set)  # those that do not stand, or are to come
    losses: Sequence[Loss] = ()
    lost_at: dict[int, datetime] = field(default_factory=dict)  # of each message that may be lost

    def add_decision(
        self, point: Point, moment: datetime, action: int, probability: float | None
    ) -> None:
        """Without a probability, it was unavailable."""
        self.actions[point.index], self.moments[point.index] = action, moment
        if action:
            self.sent_at[point.index] = moment
        if point.component in self.protocol.schedule.triggered:
            insort(self.events.setdefault(point.component, []), point.index)
            if probability is not None:
                insort(self.event_times.setdefault(point.component, []), moment)
        if probability is not None:
            day = point.component, point.day
            self.chances.setdefault(day, {})[point.index] = probability
            self.places.setdefault(day, {})[point.index] = self._place(point, moment)

    def set_plan(self, index: int, planned: PlannedPoint) -> None:
        """From now on, the point counts as its plan says."""
        self.plans[index] = planned
        self._leave_out(index)
        if planned.plan.stands:
            self.left_out.remove(index)
            self.actions[index] = planned.action
            if planned.action:
                self.sent_at[index] = planned.plan.shown_at

    def order_of(self, index: int, moment: datetime) -> tuple[datetime, int, int, int]:
        """It sorts points by time. At a shared time, a component precedes its followers."""
        schedule = self.protocol.schedule
        leaders = self.protocol.leaders.get(schedule.component_of(index), 0)
        return moment, schedule.last_sharing(index), leaders, index

    def before(self, index: int, moment: datetime, now: datetime) -> "History":
        """Without the points decided ahead that are still to come after that one."""
        later = [
            other
            for other, (*_, plan) in self.plans.items()
            if plan.moment >= moment
            and plan.is_to_come(now)
            and self.order_of(other, plan.moment) > self.order_of(index, moment)
        ]
        return self.without(later) if later else self

    def without(self, indices: Iterable[int]) -> "History":
        """A copy in which these points decided ahead do not count."""
        copy = replace(
            self,
            actions=dict(self.actions),
            sent_at=dict(self.sent_at),
            plans=dict(self.plans),
            left_out=set(self.left_out),
        )
        for index in indices:
            copy._leave_out(index)
        return copy

    def _leave_out(self, index: int) -> None:
        self.left_out.add(index)
        self.actions[index] = 0
        self.sent_at.pop(index, None)

    def has_come(self, index: int, event: Point, moment: datetime) -> bool:
        """Whether a scheduled point is known to lie before an event at that moment."""
        point, planned = self.protocol.schedule.point(index), self.plans.get(index)
        if planned and (planned.plan.at or planned.plan.has_had_contact):
            return planned.plan.moment <= moment
        if planned is None and index in self.moments:
            return self.moments[index] <= moment
        due = self.calendar and self.calendar.notification_time(point)
        return due < moment if due else point.day < event.day

    def had_message(self, index: int) -> bool:
        """Whether its message stands, and was not withheld from the phone."""
        planned = self.plans.get(index)
        return bool(self.actions.get(index)) and not (planned and planned.plan.withheld)

    def pacing(
        self, point: Point, moment: datetime, budget: Budget, points_left: float | None
    ) -> Pacing:
        def counted(values: Mapping[int, float]) -> list[float]:
            return [value for index, value in values.items() if index not in self.left_out]

        before = range(point.day - 1, point.day - 1 - FORECAST_DAYS, -1)
        days = (counted(self.places.get((point.component, day), {})) for day in before)
        today = counted(self.chances.get((point.component, point.day), {}))
        return pacing(today, self._place(point, moment), days, budget.expected_points, points_left)

    def _place(self, point: Point, moment: datetime) -> float:
        schedule = self.protocol.schedule
        is_event = point.component in schedule.triggered
        second = 3600 * moment.hour + 60 * moment.minute + moment.second
        return schedule.places_in_day([second if is_event else point.index], is_event)[0]

    def previous(self, index: int) -> int:
        """Its component's last earlier point that was scheduled or decided. Below 1 if none was."""
        if (schedule := self.protocol.schedule).is_plain:
            return index - 1
        if (component := schedule.component_of(index)) in schedule.triggered:
            return 0  # events may arrive in any order, so a report rewards none
        for at in range(index - 1, 0, -1):
            if schedule.component_of(at) == component and (
                at in self.actions or schedule.is_scheduled(at, self.start_date)
            ):
                return at
        return 0

    def reward_of(self, index: int) -> float | None:
        return self.rewards.get(index, self.other_rewards.get(index))

    def keys_at(self, index: int) -> ResolvedKeys:
        """With the ranges of that point's component."""
        return self.protocol.keys_for(None, self.protocol.schedule.component_of(index))

    def add_report(self, index: int, report: Report) -> Reward | None:
        """Take the report at `index` as the reward of the point before, if that awaits one."""
        rewarded, value = self.previous(index), report.reward()
        if value is None or rewarded not in self.actions or self.reward_of(rewarded) is not None:
            return None
        return None if rewarded in self.retracted else self.add_reward(rewarded, value)

    def add_reward(self, index: int, sent: float | None) -> Reward:
        """For a decided point. It replaces the reward that the point has; None retracts that."""
        if sent is None:
            self.other_rewards.pop(index, None)
            self.retracted.add(index)
            if self.rewards.pop(index, None) is not None:
                self.spread = reduce(Spread.add, self.rewards.values(), Spread())
            return Reward(index, None)
        protocol, value = self.protocol, self.keys_at(index).reward.clip(sent)
        if protocol.schedule.component_of(index) != protocol.learning_component:
            self.other_rewards[index] = value
            return Reward(index, value, None if value == sent else sent, None, value)
        corrected = index in self.rewards
        later = [] if corrected else list(takewhile(index.__lt__, reversed(self.rewards)))
        self.rewards[index] = value
        for at in reversed(later):  # to keep them in order
            self.rewards[at] = self.rewards.pop(at)
        if corrected:  # afresh: taking a wild value out of the sums would leave its rounding
            self.spread = reduce(Spread.add, self.rewards.values(), Spread())
        else:
            self.spread = self.spread.add(value)
        sd, cost = self._reward_sd(), 0.0 if protocol.learns_cost else protocol.action_cost
        engineered = value - self.actions[index] * cost * sd
        return Reward(index, value, None if value == sent else sent, sd, engineered)

    def situation(self, point: Point, report: Report, attributes: State) -> Situation:
        protocol, index = self.protocol, point.index
        latest = islice(filter(index.__gt__, reversed(self.rewards)), REWARDS_IN_A_STATE)
        state = reported = report.state(
            point.time_of_day, [self.rewards[at] for at in latest][::-1]
        )
        step, steps, actions = self._in_its_component(point)
        if report.given() or len(reported) < len(protocol.state):  # else it is whole
            state = self._completed(reported, attributes, self._facts(point, step))
        points_left = steps - step
        quick = dosage(actions, step), future_dosage(max(points_left, 0))
        if not (wear := protocol.wear) or point.component != protocol.learning_component:
            return Situation(state, *quick)
        slow = slow_dosage(actions, step, wear.decay, wear.window)
        to_come = future_slow_dosage(points_left, wear.decay, wear.window)
        before_start = 1 - future_slow_dosage(step - 1, wear.decay, wear.window)
        progress = point.day if point.component in protocol.schedule.triggered else step
        return Situation(state, *quick, slow, to_come, slow + before_start / 2, progress)

    def messages_in(self, indices: Iterable[int]) -> dict[int, datetime]:
        """The times of those points' messages, as the caps count them: a lost point had one."""
        messages = self.sent_at | self.lost_at if self.lost_at else self.sent_at
        return {index: messages[index] for index in messages.keys() & indices}

    def _in_its_component(self, point: Point) -> tuple[int, int, Mapping[int, int]]:
        """Counting only its scheduled points: its number, theirs in all, and the actions."""
        if (whole := self.protocol.schedule).is_plain:
            return point.index, whole.last_index, self.actions
        own, wear = whole.only(point.component), self.protocol.wear
        window = max(DOSAGE_POINTS, wear.window if wear else 0)
        if point.component in whole.triggered:  # nobody knows how many are left: take it as enough
            step = len(self._last_points(point.component, point.index, window)) + 1
            steps = step + window
        else:
            step = own.count(point.index - 1, self.start_date) + 1
            steps = own.count(whole.last_index, self.start_date)
        return step, steps, self._by_step(self.actions, point.component, point.index, step, window)

    def _facts(self, point: Point, step: int) -> Facts:
        when, protocol = (point.day, point.time_of_day, step, self.start_date), self.protocol
        if protocol.schedule.is_plain or not (window := protocol.longest_window):
            return Facts(*when, self.actions, self.rewards)
        back, learner = (point.index, step, window), protocol.learning_component
        counted = {
            rule.component for rule in protocol.state.values() if isinstance(rule, RecentMessages)
        }
        return Facts(
            *when,
            self._by_step(self.actions, learner, *back),
            self._by_step(self.rewards, learner, *back),
            {name: self._by_step(self.actions, name, *back) for name in counted if name},
        )

    def _by_step(
        self,
        values: Mapping[int, _Value],
        component: str | None,
        index: int,
        step: int,
        window: int,
    ) -> dict[int, _Value]:
        """Those of the component's last points, numbered backwards from `step`."""
        before = self._last_points(component, index, window)
        return {step - lag: values[at] for lag, at in enumerate(before, start=1) if at in values}

    def _last_points(self, component: str | None, index: int, most: int) -> list[int]:
        """The latest first: those scheduled before that point, or the events up to its day."""
        own = self.protocol.schedule.only(component)
        if component in own.triggered:
            events = self.events.get(component, [])
            end = bisect_right(events, own.day_of(index) * own.each_day)
            return events[max(end - most, 0) : end][::-1]
        return list(islice(own.scheduled(range(index - 1, 0, -1), self.start_date), most))

    def _completed(self, reported: State, attributes: State, facts: Facts) -> State:
        """With clipping, defaults and the computed values, in the protocol's order."""
        state: dict[str, float | str] = {}
        for name, rule in self.protocol.state.items():
            if not isinstance(rule, Given):
                state[name] = rule.value(facts)
            elif (
                used := rule.as_used((attributes if rule.source else reported).get(name))
            ) is not None:
                state[name] = used
        return state

    def _reward_sd(self) -> float:
        count, _, squares = self.spread
        if count == 1:
            return self.protocol.first_reward_sd
        if count <= REWARDS_READ_WHOLE:
            return _sample_sd(self.rewards.values())
        return math.sqrt(max(squares, 0.0) / (count - 1))


def check_complete(keys: Keys, state: State, is_ahead: bool = False) -> None:
    """For an available point."""
    if missing := ", ".join(name for name in keys.state if name not in state):
        cause = (
            f"state: no report has given {missing} yet; send it here"
            if is_ahead
            else f"report.state: a decision needs {missing}; if that is not known, "
            "send available: false"
        )
        raise Invalid("invalid_input", f"{cause}, or give it a default in the protocol")


def _sample_sd(values: Collection[float]) -> float:
    count = len(values)
    return math.dist(tuple(values), (math.fsum(values) / count,) * count) / math.sqrt(count - 1)
