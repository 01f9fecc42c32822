"""The probabilities that a protocol's own rules give, found by playing them with no rewards.

So every closed form allows for budgets, limits, weekdays, and the other components' messages.
"""

from collections.abc import Iterator, Mapping
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.bandit.model import Array
from app.trial.assignment.rules import Rules, rules_for
from app.trial.learning.beliefs import Belief
from app.trial.participants.history import History
from app.trial.participants.pacing import Pacing
from app.trial.protocol.protocol import Protocol
from app.trial.schedule.calendar import Calendar
from app.trial.schedule.points import A_MONDAY
from simulator.days import plan

_POINTS_PLAYED = 30_000  # in all; enough for a rate to be right to about 1%
_SEED = 0


class Chances(NamedTuple):
    """One component's points that no limit blocks, for the average participant."""

    days: NDArray[np.intp]  # from 0, counting only the days on which the component has points
    probabilities: Array
    weights: Array  # how often one participant is available at such a point

    def where(self, rows: NDArray[np.bool_]) -> "Chances":
        return Chances(self.days[rows], self.probabilities[rows], self.weights[rows])

    @property
    def randomised(self) -> "Chances":
        return self.where((self.probabilities > 0) & (self.probabilities < 1))

    def words(self) -> str:
        return (
            f"each participant has {self.weights.sum():.3g} available points and "
            f"{self.weights @ self.probabilities:.3g} messages"
        )


def chances_at_the_bounds(
    protocol: Protocol, component: str | None, arms: Mapping[str | None, int], availability: float
) -> dict[float | None, Chances]:
    """By the probability that a learning policy keeps to: each of its bounds, and the most even.

    Where nothing learns, the only key is None. `arms` has the shares of those that count.
    """
    learner, component = protocol.keys_for(), component or protocol.learning_component
    kept_to: list[float | None] = [None]
    if learner.learns_sending:
        lower, upper = learner.allocation.lower, learner.allocation.upper
        kept_to = list(dict.fromkeys([min(max(lower, 0.5), upper), lower, upper]))
    found = {}
    for learned in kept_to:
        rows = [
            (day, probability, weight * share / sum(arms.values()))
            for arm, share in arms.items()
            for day, probability, weight in _play(protocol, arm, component, availability, learned)
        ]
        days, probabilities, weights = np.array(rows).reshape(-1, 3).T
        found[learned] = Chances(days.astype(np.intp), probabilities, weights)
    return found


def _play(
    protocol: Protocol,
    arm: str | None,
    component: str | None,
    availability: float,
    learned: float | None,
) -> Iterator[tuple[int, float, float]]:
    """Each point counts with the chance of being available, so only its past is left to luck."""
    schedule, rng = protocol.schedule, np.random.default_rng(_SEED)
    rules_of = {name: rules_for(protocol, arm, name) for name in schedule.components}
    start = _start_with_fewest_points(protocol, component)
    calendar, own = Calendar(schedule, start, "UTC"), schedule.only(component)
    own_days = sorted(set(map(own.day_of, own.scheduled(range(1, own.last_index + 1), start))))
    day_numbers = {day: number for number, day in enumerate(own_days)}
    depends_on_luck = schedule.triggered or any(r.caps or r.budget for r in rules_of.values())
    people = -(-_POINTS_PLAYED // len(plan(protocol, start, rng))) if depends_on_luck else 1
    for _ in range(people):
        history = History(protocol, start_date=start)
        points = [
            (point, calendar.moment_of(point.day, clock_time))
            for point, clock_time in plan(protocol, start, rng)
            if point.index <= schedule.last_index
        ]
        for point, moment in sorted(
            points, key=lambda pair: history.order_of(pair[0].index, pair[1])
        ):
            rules, probability = rules_of[point.component], None
            if not rules.cap_reached(history, point, moment):
                pacing = history.pacing(point, moment, rules.budget, None) if rules.budget else None
                probability = _probability(rules, point.day, pacing, learned)
                if point.component == component:
                    yield day_numbers[point.day], probability, availability / people
            if probability is None or rng.random() >= availability:
                history.add_decision(point, moment, 0, None)
            else:
                history.add_decision(point, moment, int(rng.random() < probability), probability)


def _probability(rules: Rules, day: int, pacing: Pacing | None, learned: float | None) -> float:
    keys = rules.keys
    if keys.warm_up and day <= keys.warm_up.days:
        return keys.warm_up.probability
    if pacing and (chance := rules.policy.chances(keys, Belief(), [], [pacing])[0]):
        return chance.probability
    return learned if keys.learns_sending and learned is not None else keys.fixed_probability


def _start_with_fewest_points(protocol: Protocol, component: str | None) -> date:
    own = protocol.schedule.only(component)
    starts = (A_MONDAY + timedelta(days=weekday) for weekday in range(7))
    return min(starts, key=lambda start: own.count(own.last_index, start))
