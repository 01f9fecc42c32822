"""What a protocol does before it has learned anything: a first week, played on its priors."""

from collections.abc import Iterator
from datetime import UTC, datetime, time, timedelta
from typing import NamedTuple

from app.trial.assignment.assigning import Occasion, assign
from app.trial.assignment.availability import Asking
from app.trial.assignment.rules import Rules, all_rules
from app.trial.learning.beliefs import Belief, later_costs, shared_belief
from app.trial.participants.history import History, Situation
from app.trial.protocol.protocol import Protocol
from app.trial.schedule.points import A_MONDAY, Point
from app.trial.states import custom
from app.trial.states.design import State
from app.trial.states.state_rules import Category

_POINTS_PLAYED = 3_000  # in all, so that a large design takes no longer
_NEAR_A_BOUND = 0.1  # of the width between the two
_UNKNOWN_EVENTS = 1


class Outlook(NamedTuple):
    """For someone who is always available, in a middling state."""

    arm: str | None
    component: str | None
    first_probability: float
    messages_a_week: float | None  # None where nobody knows how many events there are
    warning: str | None


def outlooks(protocol: Protocol) -> list[Outlook]:
    parts, found = all_rules(protocol), []
    for arm in protocol.arms or [None]:
        own = {component: rules for (of, component), rules in parts.items() if of == arm}
        week = list(_week(protocol, own))
        runs = range(max(_POINTS_PLAYED // (len(week) * max(len(protocol.arms), 1)), 1))
        played = [chance for run in runs for chance in _play(protocol, own, week, f"run {run}")]
        for component, rules in own.items():
            chances = [chance for of, chance in played if of == component]
            first = next(filter(None, chances), 0.0)
            is_known = rules.budget or component not in protocol.schedule.triggered
            weekly = sum(chances) / len(runs) if is_known else None
            found.append(Outlook(arm, component, first, weekly, _warning(rules, first)))
    return found


def _week(protocol: Protocol, parts: dict[str | None, Rules]) -> Iterator[Asking]:
    """From a Monday, with each component's points spread from 08:00 to 20:00."""
    schedule = protocol.schedule
    for day in range(1, 8):
        morning, asked = datetime.combine(A_MONDAY + timedelta(day - 1), time(8), UTC), []
        for name, rules in parts.items():
            points = list(schedule.only(name).scheduled(schedule.on_days(day, day), A_MONDAY))
            if name in schedule.triggered:
                points = points[
                    : round(rules.budget.expected_points) if rules.budget else _UNKNOWN_EVENTS
                ]
            step = timedelta(hours=12) / max(len(points) - 1, 1)
            asked += [Asking(schedule.point(at), morning + n * step) for n, at in enumerate(points)]
        yield from sorted(asked, key=lambda asking: (asking.now, asking.point.index))


def _play(
    protocol: Protocol, parts: dict[str | None, Rules], week: list[Asking], who: str
) -> Iterator[tuple[str | None, float]]:
    history, beliefs = History(protocol), {name: _prior(rules) for name, rules in parts.items()}
    for asking in week:
        point, rules = asking.point, parts[asking.point.component]
        available = not rules.cap_reached(history, point, asking.now)
        situation = _middling(history, point)
        occasion = Occasion.of("outlook", who, rules, history, asking, situation, available)
        own = assign(rules, beliefs[point.component], occasion)
        history.add_decision(point, asking.now, own.action, own.probability if available else None)
        yield point.component, own.probability


def _prior(rules: Rules) -> Belief:
    model, noise = rules.model, rules.keys.noise_variance
    costs = later_costs(model.prior, model.carryover_from(None, noise))
    return Belief(0, 0, noise, shared_belief(model.prior, model.initial, model), costs)


def _middling(history: History, point: Point) -> Situation:
    protocol = history.protocol
    state: State = {
        name: rule.values[0] if isinstance(rule, Category) else (rule.min + rule.max) / 2
        for name, rule in (protocol.reported_states | protocol.attributes).items()
    }
    return history.situation(point, custom.Report(state, None), state)


def _warning(rules: Rules, probability: float) -> str | None:
    keys = rules.keys
    (lower, upper), prior = rules.policy.bounds(keys), keys.advantage.get("intercept")
    is_at_a_bound = min(probability - lower, upper - probability) < _NEAR_A_BOUND * (upper - lower)
    is_weak = prior is None or abs(prior.mean) < 2 * prior.sd
    if not (keys.learns_sending and is_at_a_bound and is_weak) or keys.warm_up:
        return None
    return (
        f"On day 1 the probability is {probability:.0%}, at its bound, though the prior cannot "
        "tell whether a message helps. It may swing widely in the first days. To start at 50%, "
        "add warm_up = { days = 7 }."
    )
