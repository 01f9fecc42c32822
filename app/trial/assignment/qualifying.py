"""Who qualifies for a stage, by what is known of them when it is drawn."""

from collections.abc import Mapping, Sequence
from datetime import date, datetime
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from app.trial.participants.stops import SettingsInForce
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.stages import Stage
from app.trial.schedule.calendar import Calendar
from app.trial.states.design import State
from app.trial.states.state_rules import RecentRewards, SuppliedState

_Value = TypeVar("_Value")

# What staff are told of each cause for which someone was not drawn.
NOT_QUALIFIED = {
    "withdrawn": "they had withdrawn",
    "ended": "their last day, or their consent, was over",
    "outside_consent": "their consent had not begun",
    "not_among": "their arm is not among those that the stage is for",
    "value_unknown": "a value that the stage asks about was not known",
    "condition_not_met": "they did not meet the stage's condition",
}


class Known(NamedTuple):
    """What has been recorded of a participant so far."""

    attributes: State
    reports: Sequence[Mapping[str, Any]] = ()  # in the order of their points
    # These two are by the index of the point, and cover every component.
    # Only of the decisions that have a report. One that is still to come rests on draws to come.
    states: Mapping[int, State] = {}
    rewards: Mapping[int, float] = {}


def has_begun_for(stage_day: int, calendar: Calendar, enrolled_at: datetime, now: datetime) -> bool:
    """Whether a stage's day has come, so that it is drawn without waiting for the phone.

    If that day was over before the enrolment, the start date may be a slip that is yet to be
    corrected. The stage then waits for the first request.
    """
    return calendar.day_at(enrolled_at) <= stage_day <= calendar.day_at(now)


def day_of_draw(stage: Stage, calendar: Calendar, now: datetime) -> int:
    """Return the study day from which a stage's arm holds, if it is drawn now."""
    return stage.day or max(calendar.day_at(now), 1)


def why_not_qualified(
    protocol: Protocol,
    stage: Stage,
    arm: str | None,
    in_force: SettingsInForce,
    day: int,
    known: Known,
) -> str | None:
    """Return a key of `NOT_QUALIFIED`, or None if the participant qualifies on this day.

    A pause is no cause, since it ends.
    """
    calendar = in_force.calendar
    if in_force.participant.status == "withdrawn":
        return "withdrawn"
    if day > calendar.last_day:
        return "ended"
    if not calendar.has_consent(day):
        return "outside_consent"
    if not stage.takes(arm):
        return "not_among"
    for name, condition in stage.when.items():
        value = latest_value(protocol, name, calendar.start_date, known)
        if value is None:
            return "value_unknown"
        if not condition.holds_for(value):
            return "condition_not_met"
    return None


def latest_value(
    protocol: Protocol, name: str, start_date: date, known: Known
) -> float | str | None:
    """Return the latest value of a state or an attribute, or None if none is known."""
    rule = protocol.state[name]
    if isinstance(rule, RecentRewards):
        return _average_at_last_reward(protocol, rule, start_date, known)
    if isinstance(rule, SuppliedState) and rule.source:
        return rule.as_used(known.attributes.get(name))
    if isinstance(rule, SuppliedState) and protocol.design == "custom":
        reported = (protocol.read_report(report).given() for report in reversed(known.reports))
        return rule.as_used(next((values[name] for values in reported if name in values), None))
    states = _of_component(protocol, protocol.learning_component, known.states)
    return states[max(states)].get(name) if states else None


def _of_component(
    protocol: Protocol, component: str | None, values: Mapping[int, _Value]
) -> dict[int, _Value]:
    """Return those of the values, by the index of their point, that are this component's."""
    component_of = protocol.schedule.component_of
    return {index: value for index, value in values.items() if component_of(index) == component}


def _average_at_last_reward(
    protocol: Protocol, rule: RecentRewards, start_date: date, known: Known
) -> float:
    """Return the state's value just after the last point that has a reward.

    So it rests on what is known, also for a phone that has been silent or offline since.
    """
    component = rule.component or protocol.learning_component
    last = max(_of_component(protocol, component, known.rewards), default=0)
    if component in protocol.schedule.triggered:
        events = _of_component(protocol, component, known.states)
        points = iter(sorted((index for index in events if index <= last), reverse=True))
    else:
        points = protocol.schedule.only(component).scheduled(range(last, 0, -1), start_date)
    return rule.average(known.rewards, list(islice(points, rule.window)))
