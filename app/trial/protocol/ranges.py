"""Hold what is sent to the protocol in force. Each check refuses, or returns its notes."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from app.trial.errors import Invalid
from app.trial.fields import Input, parse
from app.trial.protocol.keys import DESIGNS
from app.trial.protocol.state_columns import KeysWithColumns
from app.trial.states.design import Outcomes, Range, Report, State
from app.trial.states.state_rules import Category, Given, Quantity

_FIELDS_NAMED, _NAME_SHOWN = 10, 60


class _WithOutcomes(Input):
    outcomes: Outcomes


def check_number(
    keys: KeysWithColumns, name: str, value: float | None, allowed: Range
) -> list[str]:
    """Returns a note if it will be clipped."""
    if value is None or allowed.min <= value <= allowed.max:
        return []
    limits = f"between {allowed.min:g} and {allowed.max:g}"
    if keys.out_of_range == "refuse":
        raise Invalid("invalid_input", f"{name}: must lie {limits}")
    return [f"{name}: {value:g} is not {limits}, so it counts as {allowed.clip(value):g}."]


def check_state(
    keys: KeysWithColumns, name: str, value: float | str | None, rule: Given
) -> list[str]:
    if isinstance(rule, Quantity):
        if isinstance(value, str):
            raise Invalid("invalid_input", f"{name}: must be a number, written without quotes")
        return check_number(keys, name, value, rule)
    if value is None or value in rule.values:
        return []
    if keys.out_of_range == "refuse" or rule.default is None or not isinstance(value, str):
        raise Invalid("invalid_input", f"{name}: must be {rule}, as text")
    return [f"{name}: {value[:_NAME_SHOWN]!r} is not {rule}, so it counts as {rule.default}."]


def check_report(keys: KeysWithColumns, sent: Mapping[str, Any], report: Report) -> list[str]:
    """`report` is what `sent` was read as."""
    notes = _check_unknown(keys, unknown_fields(keys, sent))
    for name, value in report.given().items():
        notes += check_state(keys, f"report.state.{name}", value, keys.reported_states[name])
    notes += check_number(keys, "report.reward", report.reward(), keys.reward)
    return notes + check_outcomes(keys, outcomes_in(keys, sent), "report.outcomes")


def unknown_fields(keys: KeysWithColumns, sent: Mapping[str, Any]) -> list[str]:
    """The paths of the first few in a report."""
    outcomes = sent["outcomes"] if isinstance(sent.get("outcomes"), dict) else ()
    paths = DESIGNS[keys.design].unknown_fields(sent, keys.reported_states)
    paths += [f"outcomes.{name}" for name in outcomes if name not in keys.outcomes]
    return [path[:_NAME_SHOWN] for path in paths[:_FIELDS_NAMED]]


def read_strictly(keys: KeysWithColumns, sent: Mapping[str, Any]) -> Report:
    """If it cannot be read, the refusal names its unknown fields too: one may be a misspelling."""
    try:
        return keys.read_report(sent)
    except Invalid as refusal:
        unknown = _as_refused(unknown_fields(keys, sent))
        raise Invalid(refusal.code, "; ".join([refusal.detail, *unknown])) from None


def outcomes_in(keys: KeysWithColumns, sent: Mapping[str, Any]) -> dict[str, float]:
    """Those of a report that the protocol has."""
    if (given := sent.get("outcomes")) is None:
        return {}
    if isinstance(given, dict):
        given = {name: given[name] for name in keys.outcomes if name in given}
    found = parse(_WithOutcomes, {"outcomes": given}, "report").outcomes or {}
    return {name: value for name, value in found.items() if value is not None}


def check_outcomes(
    keys: KeysWithColumns, given: Mapping[str, float | None], within: str
) -> list[str]:
    notes = []
    for name, value in given.items():
        if name not in keys.outcomes:
            cause = "the protocol has no such outcome"
            raise Invalid("invalid_input", f"{within}.{name[:_NAME_SHOWN]}: {cause}")
        notes += check_number(keys, f"{within}.{name}", value, keys.outcomes[name])
    return notes


def check_attributes(keys: KeysWithColumns, given: State) -> list[str]:
    if unknown := given.keys() - keys.attributes.keys():
        cause = 'the protocol has no such state with from = "attribute"'
        raise Invalid("invalid_input", f"attributes.{min(unknown)[:_NAME_SHOWN]}: {cause}")
    notes = []
    for name, rule in keys.attributes.items():
        if name not in given and rule.default is None:
            raise Invalid("invalid_input", f"attributes.{name}: required")
        notes += check_state(keys, f"attributes.{name}", given.get(name), rule)
    return notes


def typed_attributes(keys: KeysWithColumns, texts: Mapping[str, str]) -> dict[str, float | str]:
    """From a form or a command line, where a number is text too."""
    values: dict[str, float | str] = dict(texts)
    for name, text in texts.items():
        if not isinstance(keys.attributes.get(name), Category):
            with suppress(ValueError):  # the check of the attributes names it
                values[name] = float({"true": "1", "false": "0"}.get(text.lower(), text))
    return values


def _check_unknown(keys: KeysWithColumns, paths: list[str]) -> list[str]:
    if paths and keys.extra_fields == "refuse":
        advice = 'with extra_fields = "keep", the protocol would take it'
        raise Invalid("invalid_input", "; ".join([*_as_refused(paths), advice]))
    return [
        f"report.{path}: the protocol has no such field. It is stored, unused." for path in paths
    ]


def _as_refused(paths: list[str]) -> list[str]:
    computed = ", or a value that the service computes"
    return [f"report.{path}: unknown key" + computed * path.startswith("state.") for path in paths]
