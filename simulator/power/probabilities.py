"""The probabilities that a protocol's own rules give, found by playing them with no rewards.

In this way every closed form allows for budgets, caps, weekdays and the other components' messages.
A "learned probability" is one that a learning policy is assumed to keep to at every point.
"""

import math
from collections.abc import Iterator, Mapping
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.bandit.model import Array
from app.trial.assignment.rules import Rules, rules_for
from app.trial.dispatch.times import moment_of
from app.trial.learning.beliefs import Belief
from app.trial.participants.history import History
from app.trial.participants.pacing import Pacing
from app.trial.protocol.protocol import Protocol
from app.trial.schedule.calendar import Calendar
from app.trial.schedule.points import A_MONDAY
from simulator.planned_points import PlannedPoint, plan_points

_POINTS_PLAYED = 30_000  # in all; enough for a rate to be right to about 1%
_SEED = 0


class ExpectedPoints(NamedTuple):
    """The average participant's points in one component, except those that a cap blocks."""

    days: NDArray[np.intp]  # from 0, counting only the days on which the component has points
    probabilities: Array  # of a message
    weights: Array  # how often one participant is available at such a point

    def where(self, rows: NDArray[np.bool_]) -> "ExpectedPoints":
        """Return only the points that the mask selects."""
        return ExpectedPoints(self.days[rows], self.probabilities[rows], self.weights[rows])

    @property
    def randomised(self) -> "ExpectedPoints":
        """The points at which a message is neither certain nor impossible."""
        return self.where((self.probabilities > 0) & (self.probabilities < 1))

    def in_words(self) -> str:
        """Return a clause on a participant's expected numbers of available points and messages."""
        return (
            f"each participant has {self.weights.sum():.3g} available points and "
            f"{self.weights @ self.probabilities:.3g} messages"
        )


class _PlayedPoint(NamedTuple):
    """One row of `ExpectedPoints`."""

    day: int
    probability: float
    weight: float


def points_by_learned_probability(
    protocol: Protocol,
    component: str | None,
    arm_shares: Mapping[str | None, int],
    availability: float,
) -> dict[float | None, ExpectedPoints]:
    """Return the component's expected points, averaged over these arms, by learned probability.

    The keys are the allowed probability nearest to 0.5, and the two bounds. Where nothing learns,
    the only key is None.
    """
    learning_keys = protocol.keys_for()
    component = component or protocol.learning_component
    learned_probabilities: list[float | None] = [None]
    if learning_keys.learns_sending:
        lower, upper = learning_keys.allocation.lower, learning_keys.allocation.upper
        most_even = min(max(lower, 0.5), upper)
        learned_probabilities = list(dict.fromkeys([most_even, lower, upper]))
    all_shares = sum(arm_shares.values())
    expected_points = {}
    for learned in learned_probabilities:
        rows = [
            point._replace(weight=point.weight * share / all_shares)
            for arm, share in arm_shares.items()
            for point in _play_rules(protocol, arm, component, availability, learned)
        ]
        days, probabilities, weights = np.array(rows).reshape(-1, 3).T
        expected_points[learned] = ExpectedPoints(days.astype(np.intp), probabilities, weights)
    return expected_points


def _play_rules(
    protocol: Protocol,
    arm: str | None,
    component: str | None,
    availability: float,
    learned_probability: float | None,
) -> Iterator[_PlayedPoint]:
    """Play one arm's rules without rewards, and yield the component's points that no cap blocks.

    Each point is weighted by the chance of being available, so only its past is left to luck.
    """
    schedule = protocol.schedule
    rng = np.random.default_rng(_SEED)
    rules_by_component = {name: rules_for(protocol, arm, name) for name in schedule.components}
    start = _start_with_fewest_points(protocol, component)
    calendar = Calendar(schedule, start, "UTC")
    component_schedule = schedule.only(component)
    indices = component_schedule.scheduled(range(1, component_schedule.last_index + 1), start)
    component_days = sorted({component_schedule.day_of(index) for index in indices})
    day_numbers = {day: number for number, day in enumerate(component_days)}
    has_limits = any(rules.caps or rules.budget for rules in rules_by_component.values())
    people = 1  # enough where nothing depends on luck
    if schedule.triggered or has_limits:
        people = math.ceil(_POINTS_PLAYED / len(plan_points(protocol, start, rng)))
    for person in range(people):
        history = History(protocol, start_date=start)
        timed_points = [
            (planned.point, _moment(planned, person, calendar, rules_by_component))
            for planned in plan_points(protocol, start, rng)
            if planned.point.index <= schedule.last_index
        ]
        timed_points.sort(key=lambda pair: history.order_of(pair[0].index, pair[1]))
        for point, moment in timed_points:
            rules = rules_by_component[point.component]
            probability = None
            if not rules.cap_reached(history, point, moment):
                pacing = history.pacing(point, moment, rules.budget, None) if rules.budget else None
                probability = _send_probability(rules, point.day, pacing, learned_probability)
                if point.component == component:
                    yield _PlayedPoint(day_numbers[point.day], probability, availability / people)
            if probability is None or rng.random() >= availability:
                history.add_decision(point, moment, 0, None)
            else:
                history.add_decision(point, moment, int(rng.random() < probability), probability)


def _moment(
    planned: PlannedPoint, person: int, calendar: Calendar, rules: Mapping[str | None, Rules]
) -> datetime:
    """Return a point's moment: its usual one, or the one that the service draws for this person."""
    point, clock_time = planned
    keys = rules[point.component].keys
    if keys.dispatch:
        return moment_of(str(_SEED), str(person), point, calendar, keys)
    return calendar.moment_of(point.day, clock_time)


def _send_probability(
    rules: Rules, day: int, pacing: Pacing | None, learned_probability: float | None
) -> float:
    """Return a point's probability: the warm-up's, a budget's, the learned one or the fixed one."""
    keys = rules.keys
    if keys.warm_up and day <= keys.warm_up.days:
        return keys.warm_up.probability
    if pacing:
        return rules.policy.probabilities(keys, Belief(), None, [pacing]).values[0]
    if keys.learns_sending and learned_probability is not None:
        return learned_probability
    return keys.fixed_probability


def _start_with_fewest_points(protocol: Protocol, component: str | None) -> date:
    """Return a start date on the weekday that gives the component the fewest points."""
    schedule = protocol.schedule.only(component)
    starts = (A_MONDAY + timedelta(days=weekday) for weekday in range(7))
    return min(starts, key=lambda start: schedule.count(schedule.last_index, start))
