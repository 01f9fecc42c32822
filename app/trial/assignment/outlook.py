"""What a protocol does before it has learned anything: a first week, played on its priors."""

from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, time, timedelta
from itertools import product
from typing import NamedTuple

from app.trial.assignment.assigning import DecisionInputs, assign
from app.trial.assignment.availability import DecisionRequest
from app.trial.assignment.draw import uniform_for
from app.trial.assignment.rules import Rules, rules_for
from app.trial.learning.beliefs import Belief, later_costs, shared_belief
from app.trial.participants.history import History
from app.trial.participants.situations import Situation
from app.trial.protocol.protocol import Protocol
from app.trial.schedule.calendar import Calendar
from app.trial.schedule.points import A_MONDAY, Point
from app.trial.schedule.windows import drawn_time
from app.trial.states import custom
from app.trial.states.design import State
from app.trial.states.state_rules import Category

_POINTS_PLAYED = 3_000  # in all, so that a large design takes no longer
_NEAR_A_BOUND = 0.1  # as a share of the width between the lower and the upper bound
_EVENTS_A_DAY = 1  # assumed where no budget says how many to expect


class Outlook(NamedTuple):
    """The first week of one arm and component, for someone always available in a middling state."""

    arm: str | None
    component: str | None
    first_probability: float
    messages_a_week: float | None  # None where nobody knows how many events there are


def outlooks(protocol: Protocol) -> list[Outlook]:
    """Play the first week many times on the priors, and summarise each arm and component."""
    summaries = []
    for arm in protocol.arms or [None]:
        arm_rules = _rules_in(protocol, arm)
        week = list(_first_week(protocol, arm_rules))
        run_count = max(_POINTS_PLAYED // (max(len(week), 1) * max(len(protocol.arms), 1)), 1)
        played: list[tuple[str | None, float]] = []
        for run in range(run_count):
            if protocol.dispatched:  # its minutes are drawn anew for each person
                week = list(_first_week(protocol, arm_rules, f"run {run}"))
            played += _play(protocol, arm_rules, week, participant_id=f"run {run}")
        for component, rules in arm_rules.items():
            probabilities = [probability for name, probability in played if name == component]
            first = next(filter(None, probabilities), 0.0)
            knows_points = rules.budget or component not in protocol.schedule.triggered
            weekly = sum(probabilities) / run_count if knows_points else None
            summaries.append(Outlook(arm, component, first, weekly))
    return summaries


def first_day_warnings(protocol: Protocol) -> list[str]:
    """Warn where a learned probability starts at its bound, for no reason that the prior gives."""
    warnings = []
    for arm, component in product(protocol.arms or [None], protocol.learning_components):
        rules = rules_for(protocol, arm, component)
        if rules.keys.learns_sending and not rules.keys.warm_up:
            arm_rules = _rules_in(protocol, arm)
            played = _play(protocol, arm_rules, _first_week(protocol, arm_rules), "run 0")
            learned = (chance for name, chance in played if name == component)
            if first := next(filter(None, learned), None):
                warnings.append(_warning(rules, first))
    return [warning for warning in dict.fromkeys(warnings) if warning]


def _rules_in(protocol: Protocol, arm: str | None) -> dict[str | None, Rules]:
    """Return the rules of each component that a first arm has."""
    names = (name for name in protocol.schedule.components if protocol.exists_in(arm, name))
    return {name: rules_for(protocol, arm, name) for name in names}


def _first_week(
    protocol: Protocol, arm_rules: dict[str | None, Rules], participant_id: str = "run 0"
) -> Iterator[DecisionRequest]:
    """Yield a week's requests from a Monday.

    A component's are spread from 08:00 to 20:00, unless the service keeps its times.
    """
    schedule = protocol.schedule
    calendar = Calendar(schedule, A_MONDAY, "UTC")
    for day in range(1, 8):
        morning = datetime.combine(A_MONDAY + timedelta(day - 1), time(8), UTC)
        requests = []
        for name, rules in arm_rules.items():
            indices = list(schedule.only(name).scheduled(schedule.on_days(day, day), A_MONDAY))
            if name in schedule.triggered:
                event_count = round(rules.budget.expected_points) if rules.budget else _EVENTS_A_DAY
                indices = indices[:event_count]
            step = timedelta(hours=12) / max(len(indices) - 1, 1)
            for position, index in enumerate(indices):
                point = schedule.point(index)
                moment = morning + position * step
                if dispatch := rules.keys.dispatch:
                    uniform = uniform_for("outlook", participant_id, day, point.time_of_day)
                    drawn = drawn_time(dispatch.times[point.time_of_day], uniform)
                    moment = calendar.moment_of(day, drawn)
                requests.append(DecisionRequest(point, moment))
        yield from sorted(requests, key=lambda request: (request.now, request.point.index))


def _play(
    protocol: Protocol,
    arm_rules: dict[str | None, Rules],
    week: Iterable[DecisionRequest],
    participant_id: str,
) -> Iterator[tuple[str | None, float]]:
    """Decide one made-up participant's week, and yield each point's component and probability."""
    history = History(protocol)
    beliefs = {name: _prior_belief(rules) for name, rules in arm_rules.items()}
    for request in week:
        point = request.point
        rules = arm_rules[point.component]
        available = not rules.cap_reached(history, point, request.now)
        situation = _middling_situation(rules, history, point)
        inputs = DecisionInputs.of(
            "outlook", participant_id, rules, history, request, situation, available
        )
        decision = assign(rules, beliefs[point.component], inputs)
        probability = decision.probability if available else None
        history.add_decision(point, request.now, decision.action, probability)
        yield point.component, decision.probability


def _prior_belief(rules: Rules) -> Belief:
    """Return the belief of policy version 0, which has learned from nobody."""
    model = rules.model
    noise = model.keys.noise_variance
    costs = later_costs(model.prior, model.carryover_from(None, noise))
    return Belief(
        version=0,
        participants_used=0,
        noise_variance=noise,
        advantage=shared_belief(model.prior, model.initial, model),
        costs=costs,
    )


def _middling_situation(rules: Rules, history: History, point: Point) -> Situation:
    """Return a situation with each number at mid-range, and each category at its first value."""
    protocol = history.protocol
    state: State = {
        name: rule.values[0] if isinstance(rule, Category) else (rule.min + rule.max) / 2
        for name, rule in (protocol.reported_states | protocol.attributes).items()
    }
    return rules.situations.at(history, point, custom.Report(state, None), state)


def _warning(rules: Rules, probability: float) -> str | None:
    """Warn if the first probability is near a bound, on a weak prior."""
    keys = rules.keys
    lower, upper = rules.policy.bounds(keys)
    prior = keys.advantage.get("intercept")
    is_at_a_bound = min(probability - lower, upper - probability) < _NEAR_A_BOUND * (upper - lower)
    is_weak = prior is None or abs(prior.mean) < 2 * prior.sd
    if not (is_at_a_bound and is_weak):
        return None
    whose = f" of {keys.component}" if rules.protocol.has_several_models else ""
    return (
        f"On day 1 the probability{whose} is {probability:.0%}, at its bound, though the prior "
        "cannot tell whether a message helps. It may swing widely in the first days. To start at "
        "50%, add warm_up = { days = 7 }."
    )
