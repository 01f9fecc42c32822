"""What an app needs to know of a study's design. It is the same in every arm."""

import operator
from typing import Literal

from pydantic import Field

from app.service.answers import Answer
from app.trial.protocol.protocol import Protocol
from app.trial.schedule.points import WEEKDAYS, Weekday
from app.trial.states.design import Range


class StateToSend(Answer):
    """A state that the app reports, and the values that it may have."""

    min: float | None = None
    max: float | None = None
    values: list[str] | None = Field(default=None, description="Of a category, which has no range.")
    default: float | str | None = Field(description="Without one, a decision needs this state.")


class Points(Answer):
    """When decision points fall, and what is measured after each."""

    times_of_day: list[str]
    weekdays: list[Weekday]
    every_days: int = Field(description="With 14, points fall on `first_day`, 14 days later, …")
    first_day: int
    triggered: bool = Field(description="Its points are events: send `at`, and no time of day.")
    dispatched: bool = Field(
        False, exclude_if=operator.not_, description="The service makes them, so ask for none."
    )
    reward: Range
    outcomes: dict[str, Range]


class Design(Points):
    """What an app needs to know of the study's design. It is the same in every arm."""

    name: Literal["miwaves", "custom"] = Field(description="Which form a report has.")
    components: dict[str, Points]
    states: dict[str, StateToSend] = Field(description="For a custom design's `report.state`.")
    day_starts_at: str
    ahead_days: int


def design_of(protocol: Protocol) -> Design:
    """Return the part of the protocol that an app needs to know."""
    states = protocol.reported_states if protocol.design == "custom" else {}
    return Design.of(
        _describe_points(protocol, None),
        name=protocol.design,
        components={name: _describe_points(protocol, name) for name in protocol.components},
        states=states,
        day_starts_at=protocol.day_starts_at,
        ahead_days=protocol.ahead_days,
    )


def _describe_points(protocol: Protocol, component: str | None) -> Points:
    """Describe one component's decision points, or the whole study's if it is None."""
    schedule = protocol.schedule.only(component)
    keys = protocol.keys_for(None, component) if component else protocol
    return Points(
        times_of_day=schedule.due.times_of_day,
        weekdays=[WEEKDAYS[day] for day in sorted(schedule.weekdays)],
        every_days=keys.every_days,
        first_day=keys.first_day,
        triggered=not schedule.due.times_of_day,
        dispatched=component in protocol.dispatched,
        reward=keys.reward,
        outcomes=dict(keys.outcomes),
    )
