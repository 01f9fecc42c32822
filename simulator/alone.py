"""One component of a design, under the arm that learns, as a plain protocol of its own.

Models of people, pilots and trials in memory know only such protocols.
"""

from datetime import timedelta

from app.trial.assignment.caps import CAPS
from app.trial.protocol.keys import Keys
from app.trial.protocol.presets import starting_noise
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.tables import TermPrior
from app.trial.schedule.points import A_MONDAY, EVENT, EVERY_DAY, Schedule
from app.trial.states.state_rules import (
    DayCount,
    Fading,
    Given,
    Quantity,
    RecentMessages,
    StateRule,
    TimeOfDay,
    Weekend,
)

_USUAL_EVENTS = 6


def is_alone(protocol: Protocol) -> bool:
    return protocol.schedule.is_plain and not protocol.arms


def alone(protocol: Protocol, component: str | None = None, fewest: bool = False) -> Protocol:
    """By default the component that learns.

    Its days are the scheduled ones, with no gaps: the most that a start date gives, or the fewest.
    """
    protocol.schedule.check_component(component)
    name = component or protocol.learning_component
    resolved = protocol.keys_for(None, name)
    keys = protocol.replaced(**{key: getattr(resolved, key) for key in Keys.model_fields})
    if is_alone(protocol):
        return protocol if protocol.send == "randomised" else keys
    schedule = protocol.schedule.only(name)
    overrides = protocol.components[name].overrides if name else {}
    points = [schedule.count(schedule.last_index, A_MONDAY + timedelta(n)) for n in range(7)]
    times, each_day = schedule.times_of_day, len(schedule.times_of_day)
    if name in schedule.triggered:
        times = [f"{EVENT} {number + 1}" for number in range(usual_events(protocol, name))]
        each_day = len(schedule.triggered[name])
    keys = keys.replaced(
        days=max((min if fewest else max)(points) // each_day, 1),
        times_of_day=times,
        triggered=False,
        ahead_days=0 if name in schedule.triggered else keys.ahead_days,
        state={state: _state_alone(keys, state, name, schedule) for state in keys.state},
        weekdays=None,
        arms={},
        stratify_by=[],
        components={},
        learning_component=None,
        **{cap: overrides[cap] for cap in CAPS if cap in overrides},
    )
    return keys if name == protocol.learning_component else _without_priors(keys)


def usual_events(protocol: Protocol, component: str | None) -> int:
    """In a simulated day: as many as a budget expects, or else a few."""
    budget = protocol.keys_for(None, component).budget
    usual = round(budget.expected_points) if budget else _USUAL_EVENTS
    return min(usual, len(protocol.schedule.triggered[component]))


def description(protocol: Protocol, component: str | None = None) -> str:
    """What `alone` leaves of a design."""
    name = component or protocol.learning_component
    said = [
        name and f"only the component {name}, with no other's messages",
        protocol.arms and "only people whose messages are randomised",
        protocol.schedule.only(name).weekdays != EVERY_DAY and "only the scheduled days",
        name in protocol.schedule.triggered
        and f"{usual_events(protocol, name)} events in each day",
    ]
    return f"This counts {'; '.join(str(part) for part in said if part)}."


def _state_alone(keys: Protocol, name: str, component: str | None, own: Schedule) -> StateRule:
    """What cannot be worked out from the component's own points is taken as reported."""
    rule, limits = keys.state[name], keys.range_of(name)
    if isinstance(rule, RecentMessages) and rule.component in (None, component):
        return rule.model_copy(update={"component": None})
    if (
        isinstance(rule, RecentMessages)
        or (isinstance(rule, TimeOfDay) and rule.name not in own.times_of_day)
        or (isinstance(rule, DayCount | Fading | Weekend) and own.weekdays != EVERY_DAY)
    ):
        return Quantity(min=limits.min, max=limits.max, default=limits.min)
    return rule


def _without_priors(keys: Protocol) -> Protocol:
    """They describe another component. Here, rewards lie mid-range and messages do nothing."""
    noise, middle = starting_noise(keys), (keys.reward.min + keys.reward.max) / 2

    def intercept(mean: float, variance: float) -> dict[str, TermPrior]:
        prior = TermPrior.model_construct(mean=mean, sd=1.0, random_effect_variance=variance)
        return {"intercept": prior}

    return keys.replaced(
        state={name: rule for name, rule in keys.state.items() if isinstance(rule, Given)},
        baseline=intercept(middle, noise / 5),
        advantage=intercept(0.0, 0.0),
        noise_variance=noise,
        delayed_cost="fixed",
        factors={},
        wear=None,
        preset="paper",
    )
