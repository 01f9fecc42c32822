"""One component of a design, in the form in which a pilot or a model of people describes it.

Such a model gives one person's rewards, point after point. It knows the component's states, reward
and priors, and nothing of arms, caps or days off. No decision is ever made by this form.
"""

from datetime import timedelta

from app.trial.protocol.keys import Keys
from app.trial.protocol.presets import starting_noise
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.tables import TermPrior
from app.trial.schedule.points import A_MONDAY, DAILY, EVENT, Schedule
from app.trial.states.state_rules import (
    DayCount,
    Fading,
    Quantity,
    RecentMessages,
    RecentRewards,
    StateRule,
    SuppliedState,
    TimeOfDay,
    Weekend,
)

_DEFAULT_EVENTS_PER_DAY = 6


def _is_in_modelled_form(protocol: Protocol) -> bool:
    """Return whether it has no arms, stages or components, and the same points every day."""
    return protocol.schedule.is_plain and not (protocol.arms or protocol.stages)


def modelled_protocol(
    protocol: Protocol, component: str | None = None, fewest_days: bool = False
) -> Protocol:
    """Return one component, by default the `learning_component`, as models of people see it.

    Its days are the scheduled ones, with no gaps. Their number depends on the starting weekday:
    the largest is taken, or with `fewest_days` the smallest. Events become times of day.
    """
    protocol.schedule.check_component(component)
    name = component or protocol.learning_component
    keys = protocol.keys_for(None, name)
    resolved = protocol.replaced(**{key: getattr(keys, key) for key in Keys.model_fields})
    if _is_in_modelled_form(protocol):
        return protocol if protocol.send == "randomised" else resolved

    schedule = protocol.schedule.only(name)
    is_triggered = name in schedule.triggered
    if is_triggered:
        events = usual_events_per_day(protocol, name)
        times_of_day = [f"{EVENT} {number + 1}" for number in range(events)]
        points_per_day = len(schedule.triggered[name])
    else:
        times_of_day = schedule.times_of_day
        points_per_day = len(schedule.times_of_day)
    start_dates = [A_MONDAY + timedelta(days=weekday) for weekday in range(7)]
    point_counts = [schedule.count(schedule.last_index, start) for start in start_dates]
    point_count = min(point_counts) if fewest_days else max(point_counts)
    reduced = resolved.replaced(
        days=max(point_count // points_per_day, 1),
        times_of_day=times_of_day,
        triggered=False,
        budget=keys.budget and keys.budget.model_copy(update={"split_at": []}),
        state={
            state: _reduced_state_rule(protocol, state, name, schedule) for state in resolved.state
        },
        weekdays=None,
        every_days=1,
        first_day=1,
        arms={},
        stages={},
        stratify_by=[],
        components={},
        learning_component=None,
        dispatch=None,
        texts={},
        question=None,
        keywords=None,
    )
    return reduced if name in protocol.learning_components else _with_neutral_priors(reduced)


def usual_events_per_day(protocol: Protocol, component: str | None) -> int:
    """Return a triggered component's events in a simulated day: its budget's number, or a few."""
    budget = protocol.keys_for(None, component).budget
    usual = round(budget.expected_points) if budget else _DEFAULT_EVENTS_PER_DAY
    return min(usual, len(protocol.schedule.triggered[component]))


def _reduced_state_rule(
    protocol: Protocol, state: str, component: str | None, component_schedule: Schedule
) -> StateRule:
    """Return a state's rule for the modelled protocol.

    A state that cannot be computed from the component's own points becomes a reported one.
    """
    rule = protocol.state[state]
    limits = protocol.range_of(state)
    if isinstance(rule, RecentMessages | RecentRewards):
        is_own = (rule.component or protocol.learning_component) == component
        if is_own or protocol.design == "miwaves":  # whose phones report no further states
            return rule.model_copy(update={"component": None})
    skips_days = DAILY not in component_schedule.rhythms
    if (
        isinstance(rule, RecentMessages | RecentRewards)
        or (isinstance(rule, TimeOfDay) and rule.name not in component_schedule.times_of_day)
        or (isinstance(rule, DayCount | Fading | Weekend) and skips_days)
    ):
        return Quantity(min=limits.min, max=limits.max, default=limits.min)
    return rule


def _with_neutral_priors(protocol: Protocol) -> Protocol:
    """Return the protocol with priors by which rewards lie mid-range and messages do nothing.

    This is for a component that does not learn, since the written priors describe another one.
    """
    noise_variance = starting_noise(protocol)
    middle_reward = (protocol.reward.min + protocol.reward.max) / 2

    def intercept_only(mean: float, variance: float) -> dict[str, TermPrior]:
        """Return a table of priors with just an intercept, of this variance between people."""
        prior = TermPrior.model_construct(mean=mean, sd=1.0, random_effect_variance=variance)
        return {"intercept": prior}

    return protocol.replaced(
        state={
            name: rule for name, rule in protocol.state.items() if isinstance(rule, SuppliedState)
        },
        baseline=intercept_only(middle_reward, noise_variance / 5),
        advantage=intercept_only(0.0, 0.0),
        noise_variance=noise_variance,
        delayed_cost="fixed",
        factors={},
        wear=None,
        preset="paper",
    )
