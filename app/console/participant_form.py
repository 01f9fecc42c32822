"""The fields that enrolling and amending a participant share."""

from collections.abc import Mapping
from typing import Any

from app.console.forms import Form
from app.console.staff_actions import Field
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.ranges import typed_attributes
from app.trial.schedule.zones import spell_time_zone
from app.trial.states.state_rules import Category, SuppliedState
from app.trial.wording import plain, words

_START_HINT = "Their day 1. It can be corrected until a point is recorded."
_DATES = ("start_date", "consent_start_date", "consent_end_date")


def settings_fields(protocol: Protocol, current: Mapping[str, Any]) -> list[Field]:
    """Return the fields for a participant's dates, zone, times, attributes and contact details.

    `current` has the values to show, named as in an enrolment.
    """
    times = current.get("notification_times") or {}
    attributes = current.get("attributes") or {}
    start = current.get("start_date")
    zone = current.get("timezone", protocol.timezone)
    return [
        Field("Start date", "start_date", start, type="date", required=True, hint=_START_HINT),
        Field("Time zone", "timezone", zone, required=True, hint="Such as America/Detroit."),
        *_contact_fields(protocol, current.get("contact") or {}),
        Field("Consent begins", "consent_start_date", current.get("consent_start_date"), "date"),
        Field("Consent ends", "consent_end_date", current.get("consent_end_date"), "date"),
        *(
            Field(f"Notification time: {name}", f"time:{name}", times.get(name), "time")
            for name in protocol.times_of_day
        ),
        *(
            _attribute_field(name, rule, attributes.get(name))
            for name, rule in protocol.attributes.items()
        ),
    ]


def _contact_fields(protocol: Protocol, contact: Mapping[str, str | None]) -> list[Field]:
    """Return the fields for a phone number and a name, if the study sends texts or holds them."""
    if not (protocol.dispatched or any(contact.values())):
        return []
    phone_hint = "With + and the country code, such as +1 202 555 0143."
    name_hint = "What texts call them. Neither this nor the number is in any export or log."
    return [
        Field("Phone number", "contact:phone", contact.get("phone"), "tel", hint=phone_hint),
        Field("Name", "contact:name", contact.get("name"), hint=name_hint),
    ]


def _attribute_field(name: str, rule: SuppliedState, value: float | str | None) -> Field:
    """Return an attribute's field: a list of choices for a category, or else a box for a number."""
    field = Field(words(name).capitalize(), f"attribute:{name}", required=rule.default is None)
    if isinstance(rule, Category):
        return field._replace(value=value, choices=["", *rule.values])
    shown = None if value is None else repr(value).removesuffix(".0")
    return field._replace(
        value=shown, hint=f"A number from {plain(rule.min)} to {plain(rule.max)}."
    )


def typed_settings(protocol: Protocol, form: Form) -> dict[str, Any]:
    """Return the unchecked settings in a form, named as in an enrolment.

    Dates and times stay text, and a blank one is None or left out.
    """
    typed = form.fields
    return {
        **{name: typed.get(name) for name in _DATES},
        "timezone": spell_time_zone(typed.get("timezone", protocol.timezone)),
        "notification_times": form.group("time:") or None,
        "attributes": typed_attributes(protocol, form.group("attribute:")),
        "contact": {name: typed.get(f"contact:{name}") for name in ("phone", "name")},
    }
