"""One participant's past: their decisions, plans and rewards, and what a new one adds to it."""

import math
from bisect import insort
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime, time
from functools import reduce
from itertools import takewhile
from typing import NamedTuple

from app.trial.participants.losses import Loss
from app.trial.participants.pacing import FORECAST_DAYS, Block, Pacing, pacing
from app.trial.participants.plans import PlannedPoint
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.protocol.tables import Budget
from app.trial.schedule.calendar import Calendar
from app.trial.schedule.points import A_MONDAY, Point
from app.trial.states.design import Report

# Up to so many rewards, their standard deviation comes from the values. Beyond that it comes from
# running sums, so that long trials do not slow down. Stored rewards depend on it to the last bit.
REWARDS_READ_WHOLE = 256


class Reward(NamedTuple):
    """A decision's reward as it is stored. If it is retracted, all but the index are None."""

    decision_index: int
    reward: float | None  # clipped to the protocol's range
    reward_sent: float | None = None  # the value before clipping, if that differs
    # The standard deviation of the participant's rewards. None in a component with no model.
    reward_sd: float | None = None
    engineered_reward: float | None = None  # the reward, less any assumed cost of the message


class RunningVariance(NamedTuple):
    """The running mean and sum of squares of a participant's rewards, by Welford's method."""

    rewards: int = 0  # how many there are
    mean: float = 0.0
    squares: float = 0.0  # the sum of the squared deviations from the mean

    def add(self, value: float) -> "RunningVariance":
        """Return the running sums with one more reward."""
        mean = self.mean + (value - self.mean) / (self.rewards + 1)
        return RunningVariance(
            self.rewards + 1, mean, self.squares + (value - self.mean) * (value - mean)
        )


_NO_REWARDS = RunningVariance()


@dataclass
class History:
    """One participant's decisions, rewards and plans, each under the index of its point.

    It needs only the actions and rewards within `Rules.reach`, with two exceptions. It needs every
    reward while there are at most `REWARDS_READ_WHOLE`, and in order to correct one.
    """

    protocol: Protocol  # the whole study's
    actions: dict[int, int] = field(default_factory=dict)  # 0 where a plan does not stand
    # The learning component's rewards, and each other's. A model's are in the order of its points.
    rewards: dict[int, float] = field(default_factory=dict)
    other_rewards: dict[str | None, dict[int, float]] = field(default_factory=dict)
    # The running sums of the rewards, by each component that has a model.
    spreads: dict[str | None, RunningVariance] = field(default_factory=dict)
    # The components for which those are needed. By default they are all that have a model.
    needing_spread: Container[str | None] | None = None
    retracted: set[int] = field(default_factory=set)  # no report can reward these points again
    start_date: date = A_MONDAY
    calendar: Calendar | None = None  # only `only_after` needs it, for an event
    moments: dict[int, datetime] = field(default_factory=dict)  # of each decided point
    sent_at: dict[int, datetime] = field(default_factory=dict)  # of each message that stands
    # By component, the indices of its decided events, and the times of its available ones, sorted.
    events: dict[str | None, list[int]] = field(default_factory=dict)
    event_times: dict[str | None, list[datetime]] = field(default_factory=dict)
    # For a budget, each available point's probability, and its place in the day. Both are by
    # component and day, and then by point.
    probabilities_by_day: dict[tuple[str | None, int], dict[int, float]] = field(
        default_factory=dict
    )
    # Marks, and not places in the day, since an amendment of `day_starts_at` moves those.
    marks_by_day: dict[tuple[str | None, int], dict[int, float]] = field(default_factory=dict)
    plans: dict[int, PlannedPoint] = field(default_factory=dict)  # of the points decided ahead
    # The points decided ahead that do not count, since they do not stand or are still to come.
    left_out: set[int] = field(default_factory=set)
    losses: Sequence[Loss] = ()
    lost_at: dict[int, datetime] = field(default_factory=dict)  # of each message that may be lost

    def add_decision(
        self, point: Point, moment: datetime, action: int, probability: float | None
    ) -> None:
        """Record a decision. The probability is None if the point was unavailable."""
        self.actions[point.index] = action
        self.moments[point.index] = moment
        if action:
            self.sent_at[point.index] = moment
        if point.component in self.protocol.schedule.triggered:
            insort(self.events.setdefault(point.component, []), point.index)
            if probability is not None:
                insort(self.event_times.setdefault(point.component, []), moment)
        if probability is not None:
            day = point.component, point.day
            self.probabilities_by_day.setdefault(day, {})[point.index] = probability
            self.marks_by_day.setdefault(day, {})[point.index] = self._mark_of(point, moment)

    def set_plan(self, index: int, planned: PlannedPoint) -> None:
        """Record the plan of a point decided ahead. Its action counts only if the plan stands."""
        self.plans[index] = planned
        self._leave_out(index)
        if planned.plan.stands:
            self.left_out.remove(index)
            self.actions[index] = planned.action
            if planned.action:
                self.sent_at[index] = planned.plan.shown_at

    def order_of(self, index: int, moment: datetime) -> tuple[datetime, int, int, int]:
        """Return a key that sorts points by time, and then a component before its followers."""
        schedule = self.protocol.schedule
        leaders = self.protocol.leaders.get(schedule.component_of(index), 0)
        return moment, schedule.last_sharing(index), leaders, index

    def before(self, index: int, moment: datetime, now: datetime) -> "History":
        """Return the history without the points decided ahead that are to come after this one."""
        later = [
            planned_index
            for planned_index, planned in self.plans.items()
            if planned.plan.moment >= moment
            and planned.plan.is_to_come(now)
            and self.order_of(planned_index, planned.plan.moment) > self.order_of(index, moment)
        ]
        return self.without(later) if later else self

    def without(self, indices: Iterable[int]) -> "History":
        """Return a copy in which these points decided ahead do not count."""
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
        """Count a point decided ahead as having had no message."""
        self.left_out.add(index)
        self.actions[index] = 0
        self.sent_at.pop(index, None)

    def has_come(self, index: int, event: Point, moment: datetime) -> bool:
        """Whether a scheduled point is known to lie before an event at that moment."""
        point = self.protocol.schedule.point(index)
        planned = self.plans.get(index)
        if planned and (planned.plan.at or planned.plan.has_had_contact):
            return planned.plan.moment <= moment
        if planned is None and index in self.moments:
            return self.moments[index] <= moment
        due = self.calendar and self.calendar.notification_time(point)
        # The event's day goes by the phone's zone, which may be ahead of the zone on record.
        return point.day < event.day or bool(due and due < moment)

    def had_message(self, index: int) -> bool:
        """Whether the point has a message that stands, and was not withheld from the phone."""
        planned = self.plans.get(index)
        return bool(self.actions.get(index)) and not (planned and planned.plan.withheld)

    def pacing(
        self, point: Point, moment: datetime, budget: Budget, points_left: float | None
    ) -> Pacing:
        """Return how much of its block's budget is spent before a point, and how many follow it.

        `points_left` is the app's own forecast, if it sent one.
        """

        def without_left_out(values: Mapping[int, float]) -> list[float]:
            return [value for index, value in values.items() if index not in self.left_out]

        def places(marks: Iterable[float]) -> list[float]:
            schedule = self.protocol.schedule
            return schedule.places_in_day(marks, point.component in schedule.triggered)

        earlier_days = range(point.day - 1, point.day - 1 - FORECAST_DAYS, -1)
        earlier_places = (
            places(without_left_out(self.marks_by_day.get((point.component, day), {})))
            for day in earlier_days
        )
        [place] = places([self._mark_of(point, moment)])
        splits = places(_second_of_day(time.fromisoformat(split)) for split in budget.split_at)
        block = Block.around(place, splits)
        today = self.probabilities_by_day.get((point.component, point.day), {})
        if splits:
            marks = self.marks_by_day.get((point.component, point.day), {})
            todays_places = dict(zip(marks, places(marks.values()), strict=True))
            today = {index: today[index] for index in today if block.holds(todays_places[index])}
        expected = budget.expected_points / budget.block_count
        return pacing(without_left_out(today), place, earlier_places, expected, points_left, block)

    def _mark_of(self, point: Point, moment: datetime) -> float:
        """Return an event's second since midnight, or a scheduled point's index."""
        if point.component in self.protocol.schedule.triggered:
            return _second_of_day(moment)
        return point.index

    def previous(self, index: int) -> int:
        """Return the point that a report at `index` rewards, or a number below 1 if there is none.

        That is the last earlier point of the same component that was scheduled or decided.
        """
        schedule = self.protocol.schedule
        if schedule.is_plain:
            return index - 1
        component = schedule.component_of(index)
        if component in schedule.triggered:
            return 0  # events may arrive in any order, so a report rewards none
        for earlier in range(index - 1, 0, -1):
            if schedule.component_of(earlier) == component and (
                earlier in self.actions or schedule.is_scheduled(earlier, self.start_date)
            ):
                return earlier
        return 0

    def reward_of(self, index: int) -> float | None:
        """Return the point's reward, whatever its component, or None if it has none."""
        if index in self.rewards or not self.other_rewards:
            return self.rewards.get(index)
        return self.rewards_in(self.protocol.schedule.component_of(index)).get(index)

    def rewards_in(self, component: str | None) -> dict[int, float]:
        """Return one component's rewards by point: the history's own table, and not a copy."""
        if component == self.protocol.learning_component:
            return self.rewards
        return self.other_rewards.setdefault(component, {})

    def spread_in(self, component: str | None) -> RunningVariance:
        """Return the running sums of the rewards of a component that has a model."""
        return self.spreads.get(component, _NO_REWARDS)

    def keys_at(self, index: int) -> ResolvedKeys:
        """Return the keys in force for the point's component, which hold its ranges."""
        by_slot = self.protocol.keys_by_slot
        return by_slot[(index - 1) % len(by_slot)]

    def add_report(self, index: int, report: Report) -> Reward | None:
        """Take the report at `index` as the reward of the point before, if that awaits one."""
        rewarded = self.previous(index)
        value = report.reward()
        if value is None or rewarded not in self.actions or self.reward_of(rewarded) is not None:
            return None
        return None if rewarded in self.retracted else self.add_reward(rewarded, value)

    def add_reward(self, index: int, sent: float | None) -> Reward:
        """Set or replace a decided point's reward, and return what to store. None retracts it."""
        keys = self.keys_at(index)
        component = keys.component
        rewards = self.rewards_in(component)
        needing = self.needing_spread
        needs_spread = component in (
            self.protocol.learning_components if needing is None else needing
        )
        if sent is None:
            self.retracted.add(index)
            if rewards.pop(index, None) is not None and needs_spread:
                self.spreads[component] = _summed_afresh(rewards)
            return Reward(index, None)
        value = keys.reward.clip(sent)
        unclipped = None if value == sent else sent
        if not needs_spread:
            rewards[index] = value
            return Reward(index, value, unclipped, None, value)
        if index in rewards:
            rewards[index] = value
            spread = _summed_afresh(rewards)
        else:
            _insert_in_order(rewards, index, value)
            spread = self.spreads.get(component, _NO_REWARDS).add(value)
        self.spreads[component] = spread
        sd = keys.first_reward_sd if spread.rewards == 1 else _reward_sd(rewards, spread)
        cost = 0.0 if keys.learns_cost else keys.action_cost
        engineered = value - self.actions[index] * cost * sd
        return Reward(index, value, unclipped, reward_sd=sd, engineered_reward=engineered)

    def messages_in(self, indices: Iterable[int]) -> dict[int, datetime]:
        """Return the times of these points' messages. As for the caps, a lost point had one."""
        messages = self.sent_at | self.lost_at if self.lost_at else self.sent_at
        if isinstance(indices, range) and len(messages) < len(indices):  # as with events' slots
            return {index: sent_at for index, sent_at in messages.items() if index in indices}
        return {index: messages[index] for index in indices if index in messages}


def _insert_in_order(rewards: dict[int, float], index: int, value: float) -> None:
    """Add a point's first reward, and keep `rewards` in the order of the points."""
    if next(reversed(rewards), 0) < index:  # as nearly always
        rewards[index] = value
        return
    later_points = list(takewhile(lambda rewarded: rewarded > index, reversed(rewards)))
    rewards[index] = value
    for later in reversed(later_points):
        rewards[later] = rewards.pop(later)


def _summed_afresh(rewards: Mapping[int, float]) -> RunningVariance:
    """Sum the rewards afresh, since taking a wild value out would leave its rounding error."""
    return reduce(RunningVariance.add, rewards.values(), _NO_REWARDS)


def _reward_sd(rewards: Mapping[int, float], spread: RunningVariance) -> float:
    """Return the sample standard deviation of two rewards or more."""
    if spread.rewards > REWARDS_READ_WHOLE:
        return math.sqrt(max(spread.squares, 0.0) / (spread.rewards - 1))
    values = tuple(rewards.values())
    count = len(values)
    return math.dist(values, (math.fsum(values) / count,) * count) / math.sqrt(count - 1)


def _second_of_day(clock: datetime | time) -> int:
    """Return the seconds since midnight that a local clock shows."""
    return 3600 * clock.hour + 60 * clock.minute + clock.second
