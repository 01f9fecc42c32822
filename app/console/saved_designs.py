"""Save a design for the scenarios, with the way back to the review that it came from."""

import json
import tomllib
from collections.abc import Mapping
from typing import Any, NamedTuple

from fastapi import Response

from app.console import forms
from app.console.protocol_file import as_toml
from app.console.rendering import address, redirect
from app.console.visits import Visit
from app.service.scenarios.keeping import save_design
from app.store.scenarios import Design
from app.trial.errors import Invalid
from app.trial.protocol.new import check_protocol
from app.trial.protocol.protocol import Protocol

SCENARIOS_BUTTON = "scenarios"


class Review(NamedTuple):
    """The form that leads to a new study's review."""

    page: str  # its address within the console
    fields: Mapping[str, str]


def open_scenarios(visit: Visit, name: str, protocol: Protocol, review: Review | None) -> Response:
    """Save the design, and go to its form. Without a review, it is that of the study `name`."""
    toml = _whole_toml(protocol)
    if review is None:
        design = Design(name, name, toml, None)
    else:
        left_out = (*forms.BOOKKEEPING, SCENARIOS_BUTTON)
        fields = {field: value for field, value in review.fields.items() if field not in left_out}
        design = Design(name, None, toml, json.dumps([review.page, fields]))
    return redirect(address(visit.request, "scenarios", save_design(visit.runtime, design)))


def review_of(design: Design) -> Review | None:
    """Return the form that a design came from, or None if it is an existing study's."""
    return Review(*json.loads(design.review)) if design.review else None


def _whole_toml(protocol: Protocol) -> str:
    """Write every key of a protocol as TOML, or refuse if that would be read as another design."""
    toml = as_toml(_without_nulls(protocol.model_dump(mode="json")))
    refusal = "the scenarios take only a design that a new study could have"
    try:
        read_back = check_protocol(tomllib.loads(toml)).model_dump()
    except Invalid as problem:
        raise Invalid("invalid_input", f"{refusal}, but {problem.detail}") from None
    if differing := [
        key for key, value in protocol.model_dump().items() if read_back[key] != value
    ]:
        raise Invalid("invalid_input", f"{refusal}, but a file cannot give its {differing[0]}")
    return toml


def _without_nulls(value: Any) -> Any:
    """Return a table without its null values at any depth, since TOML has none."""
    if not isinstance(value, dict):
        return value
    return {name: _without_nulls(inner) for name, inner in value.items() if inner is not None}
