"""The fields that enrolling and amending a participant share."""

from collections.abc import Mapping
from typing import Any

from app.console.chores import Field
from app.console.visits import Form
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.ranges import typed_attributes
from app.trial.schedule.zones import spell_time_zone
from app.trial.states.state_rules import Category, Given
from app.trial.wording import plain, words

_START_HINT = "Their day 1. It can be corrected until a point is recorded."
_DATES = ("start_date", "consent_start_date", "consent_end_date")


def settings_fields(protocol: Protocol, now: Mapping[str, Any]) -> list[Field]:
    """`now` has the values to show, named as in an enrolment."""
    times, attributes = now.get("notification_times") or {}, now.get("attributes") or {}
    start, zone = now.get("start_date"), now.get("timezone", protocol.timezone)
    return [
        Field("Start date", "start_date", start, "date", True, _START_HINT),
        Field("Time zone", "timezone", zone, required=True, hint="Such as America/Detroit."),
        Field("Consent begins", "consent_start_date", now.get("consent_start_date"), "date"),
        Field("Consent ends", "consent_end_date", now.get("consent_end_date"), "date"),
        *(
            Field(f"Notification time: {name}", f"time:{name}", times.get(name), "time")
            for name in protocol.times_of_day
        ),
        *(
            _attribute(name, rule, attributes.get(name))
            for name, rule in protocol.attributes.items()
        ),
    ]


def _attribute(name: str, rule: Given, value: float | str | None) -> Field:
    field = Field(words(name).capitalize(), f"attribute:{name}", required=rule.default is None)
    if isinstance(rule, Category):
        return field._replace(value=value, choices=["", *rule.values])
    shown = None if value is None else repr(value).removesuffix(".0")
    return field._replace(
        value=shown, hint=f"A number from {plain(rule.min)} to {plain(rule.max)}."
    )


def typed_settings(protocol: Protocol, form: Form) -> dict[str, Any]:
    """As text, named as in an enrolment. A blank date or time is None."""
    typed = form.fields
    return {
        **{name: typed.get(name) for name in _DATES},
        "timezone": spell_time_zone(typed.get("timezone", protocol.timezone)),
        "notification_times": form.group("time:") or None,
        "attributes": typed_attributes(protocol, form.group("attribute:")),
    }
