"""One participant's past: what a new reward adds to it, and the situation that it leads to."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from datetime import date
from functools import reduce
from typing import NamedTuple

from app.trial.errors import Invalid
from app.trial.protocol.keys import Protocol
from app.trial.schedule.calendar import Point
from app.trial.states.design import Report, State
from app.trial.states.dosage import dosage, future_dosage, future_slow_dosage, slow_dosage
from app.trial.states.state_rules import Facts, Given

# Up to so many rewards, their standard deviation comes from the values. Beyond that it comes from
# running sums, so that long trials do not slow down. Stored rewards depend on it to the last bit.
REWARDS_READ_WHOLE = 256


class Reward(NamedTuple):
    decision_index: int
    reward: float | None  # None, like the rest, where it is retracted
    reward_sent: float | None = None  # where it was clipped
    reward_sd: float | None = None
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
    """It needs only the last `Rules.reach` actions and rewards, with two exceptions.

    It needs every reward while there are at most `REWARDS_READ_WHOLE`, and to correct one.
    """

    protocol: Protocol
    actions: dict[int, int] = field(default_factory=dict)  # by decision point
    rewards: dict[int, float] = field(default_factory=dict)  # by the point rewarded, in order
    spread: Spread = field(default_factory=Spread)
    retracted: set[int] = field(default_factory=set)  # no report can reward these points again

    def add_report(self, index: int, report: Report) -> Reward | None:
        """Take the report at `index` as the reward of the point before, if that awaits one."""
        rewarded, value = index - 1, report.reward()
        if value is None or rewarded not in self.actions or rewarded in self.rewards:
            return None
        return None if rewarded in self.retracted else self.add_reward(rewarded, value)

    def add_reward(self, index: int, sent: float | None) -> Reward:
        """For a decided point. It replaces the reward that the point has; None retracts that."""
        if sent is None:
            self.rewards.pop(index, None)
            self.retracted.add(index)
            self.spread = reduce(Spread.add, self.rewards.values(), Spread())
            return Reward(index, None)
        protocol, value = self.protocol, self.protocol.reward.clip(sent)
        corrected, late = index in self.rewards, index < next(reversed(self.rewards), 0)
        self.rewards[index] = value
        if late:
            self.rewards = dict(sorted(self.rewards.items()))
        if corrected:  # afresh: taking a wild value out of the sums would leave its rounding
            self.spread = reduce(Spread.add, self.rewards.values(), Spread())
        else:
            self.spread = self.spread.add(value)
        sd, cost = self._reward_sd(), 0.0 if protocol.learns_cost else protocol.action_cost
        engineered = value - self.actions[index] * cost * sd
        return Reward(index, value, None if value == sent else sent, sd, engineered)

    def situation(
        self, point: Point, report: Report, start_date: date, attributes: State
    ) -> Situation:
        earlier = list(self.rewards.values())
        if next(reversed(self.rewards), 0) >= point.index:  # only a lost point comes out of order
            earlier = [reward for at, reward in self.rewards.items() if at < point.index]
        reported = report.state(point.time_of_day, earlier)
        state = reported
        if report.given() or len(reported) < len(self.protocol.state):  # else it is whole
            when = point.day, point.time_of_day, point.index, start_date
            state = self._completed(reported, attributes, Facts(*when, self.actions, self.rewards))
        points_left = self.protocol.last_index - point.index
        quick = dosage(self.actions, point.index), future_dosage(points_left)
        if not (wear := self.protocol.wear):
            return Situation(state, *quick)
        slow = slow_dosage(self.actions, point.index, wear.decay, wear.window)
        to_come = future_slow_dosage(points_left, wear.decay, wear.window)
        before_start = 1 - future_slow_dosage(point.index - 1, wear.decay, wear.window)
        return Situation(state, *quick, slow, to_come, slow + before_start / 2, point.index)

    def messages_before(self, point: Point, points: int) -> int:
        return sum(self.actions.get(at, 0) for at in range(point.index - points, point.index))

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


def check_complete(protocol: Protocol, state: State) -> None:
    """For an available point."""
    if missing := [name for name in protocol.state if name not in state]:
        raise Invalid(
            "invalid_input",
            f"report.state: a decision needs {', '.join(missing)}; if that is not known, "
            "send available: false, or give it a default in the protocol",
        )


def _sample_sd(values: Collection[float]) -> float:
    count = len(values)
    return math.dist(tuple(values), (math.fsum(values) / count,) * count) / math.sqrt(count - 1)
