"""Hold what is sent to the protocol in force. Each check refuses, or returns its notes."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from app.trial.errors import Invalid
from app.trial.fields import Input, parse
from app.trial.protocol.keys import DESIGNS
from app.trial.protocol.state_columns import KeysWithColumns
from app.trial.states.design import Outcomes, Range, Report, State
from app.trial.states.state_rules import Category, Quantity, SuppliedState
from app.trial.wording import plain

_MAX_FIELDS_NAMED = 10
_MAX_NAME_LENGTH = 60


class _WithOutcomes(Input):
    """The `outcomes` of a report, to be validated apart from its other fields."""

    outcomes: Outcomes


def check_number(
    keys: KeysWithColumns, name: str, value: float | None, allowed: Range
) -> list[str]:
    """Refuse a number outside its range or, if the protocol clips, return a note of that."""
    if value is None or allowed.min <= value <= allowed.max:
        return []
    limits = f"between {plain(allowed.min)} and {plain(allowed.max)}"
    if keys.out_of_range == "refuse":
        raise Invalid("invalid_input", f"{name}: must lie {limits}")
    return [
        f"{name}: {plain(value)} is not {limits}, so it counts as {plain(allowed.clip(value))}."
    ]


def check_state(
    keys: KeysWithColumns, name: str, value: float | str | None, rule: SuppliedState
) -> list[str]:
    """Refuse a state's value that its rule does not allow, or note what it will count as."""
    if isinstance(rule, Quantity):
        if isinstance(value, str):
            raise Invalid("invalid_input", f"{name}: must be a number, written without quotes")
        return check_number(keys, name, value, rule)
    if value is None or value in rule.values:
        return []
    if keys.out_of_range == "refuse" or rule.default is None or not isinstance(value, str):
        raise Invalid("invalid_input", f"{name}: must be {rule}, as text")
    return [f"{name}: {value[:_MAX_NAME_LENGTH]!r} is not {rule}, so it counts as {rule.default}."]


def check_report(keys: KeysWithColumns, sent: Mapping[str, Any], report: Report) -> list[str]:
    """Check a report's fields, states, reward and outcomes, and return the notes on them.

    `report` is what `sent` was read as.
    """
    notes = _check_unknown(keys, unknown_fields(keys, sent))
    for name, value in report.given().items():
        notes += check_state(keys, f"report.state.{name}", value, keys.reported_states[name])
    notes += check_number(keys, "report.reward", report.reward(), keys.reward)
    return notes + check_outcomes(keys, outcomes_in(keys, sent), "report.outcomes")


def check_latest_state(keys: KeysWithColumns, state: Mapping[str, float | str | None]) -> list[str]:
    """Check values that are sent apart from any report, and return the notes on them."""
    notes = []
    for name, value in state.items():
        path = f"state.{name[:_MAX_NAME_LENGTH]}"
        if name in keys.reported_states:
            notes += check_state(keys, path, value, keys.reported_states[name])
        elif keys.extra_fields == "keep":
            notes.append(f"{path}: the protocol has no such state, so it is not stored.")
        else:
            cause = "unknown key, an attribute, or a value that the service computes"
            raise Invalid("invalid_input", f"{path}: {cause}")
    return notes


def unknown_fields(keys: KeysWithColumns, sent: Mapping[str, Any]) -> list[str]:
    """Return the paths of a report's first few fields that the protocol does not have."""
    outcomes = sent["outcomes"] if isinstance(sent.get("outcomes"), dict) else ()
    paths = DESIGNS[keys.design].unknown_fields(sent, keys.reported_states)
    paths += [f"outcomes.{name}" for name in outcomes if name not in keys.outcomes]
    return [path[:_MAX_NAME_LENGTH] for path in paths[:_MAX_FIELDS_NAMED]]


def read_strictly(keys: KeysWithColumns, sent: Mapping[str, Any]) -> Report:
    """Read a report. If it is malformed, the refusal names its unknown fields too.

    One of them may be a misspelling of a field that is missing.
    """
    try:
        return keys.read_report(sent)
    except Invalid as refusal:
        unknown = _refusal_phrases(unknown_fields(keys, sent))
        raise Invalid(refusal.code, "; ".join([refusal.detail, *unknown])) from None


def outcomes_in(keys: KeysWithColumns, sent: Mapping[str, Any]) -> dict[str, float]:
    """Return the values in a report for the outcomes that the protocol has."""
    outcomes = sent.get("outcomes")
    if outcomes is None:
        return {}
    if isinstance(outcomes, dict):
        outcomes = {name: outcomes[name] for name in keys.outcomes if name in outcomes}
    values = parse(_WithOutcomes, {"outcomes": outcomes}, "report").outcomes or {}
    return {name: value for name, value in values.items() if value is not None}


def check_outcomes(
    keys: KeysWithColumns, outcomes: Mapping[str, float | None], within: str
) -> list[str]:
    """Refuse outcomes that are unknown or out of range, or return notes on those clipped.

    `within` is the path of the outcomes in the request.
    """
    notes = []
    for name, value in outcomes.items():
        if name not in keys.outcomes:
            cause = "the protocol has no such outcome"
            raise Invalid("invalid_input", f"{within}.{name[:_MAX_NAME_LENGTH]}: {cause}")
        notes += check_number(keys, f"{within}.{name}", value, keys.outcomes[name])
    return notes


def check_attributes(keys: KeysWithColumns, attributes: State) -> list[str]:
    """Refuse attributes that are unknown, missing or out of range, or return notes on them."""
    if unknown := attributes.keys() - keys.attributes.keys():
        cause = 'the protocol has no such state with from = "attribute"'
        raise Invalid("invalid_input", f"attributes.{min(unknown)[:_MAX_NAME_LENGTH]}: {cause}")
    notes = []
    for name, rule in keys.attributes.items():
        if name not in attributes and rule.default is None:
            raise Invalid("invalid_input", f"attributes.{name}: required")
        notes += check_state(keys, f"attributes.{name}", attributes.get(name), rule)
    return notes


def typed_attributes(keys: KeysWithColumns, texts: Mapping[str, str]) -> dict[str, float | str]:
    """Convert attributes from a form or a command line, where a number is text too."""
    values: dict[str, float | str] = dict(texts)
    for name, text in texts.items():
        if not isinstance(keys.attributes.get(name), Category):
            with suppress(ValueError):  # `check_attributes` later refuses the text
                values[name] = float({"true": "1", "false": "0"}.get(text.lower(), text))
    return values


def _check_unknown(keys: KeysWithColumns, paths: list[str]) -> list[str]:
    """Refuse a report's unknown fields or, if the protocol keeps them, return a note on each."""
    if paths and keys.extra_fields == "refuse":
        advice = 'with extra_fields = "keep", the protocol would take it'
        raise Invalid("invalid_input", "; ".join([*_refusal_phrases(paths), advice]))
    return [
        f"report.{path}: the protocol has no such field. It is stored, unused." for path in paths
    ]


def _refusal_phrases(paths: list[str]) -> list[str]:
    """Return the words with which a refusal names each of these unknown fields."""
    return [
        f"report.{path}: unknown key"
        + (", or a value that the service computes" if path.startswith("state.") else "")
        for path in paths
    ]
