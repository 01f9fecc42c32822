"""Create a study from a protocol file or a preset."""

import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from fastapi import APIRouter, Response

from app.console.forms import Form
from app.console.new_studies import review_or_create
from app.console.problems import InvalidField
from app.console.starting_points import starting_points
from app.console.visits import AnyAdmin
from app.tabular.toml_files import toml_keys, toml_text
from app.trial.errors import Invalid
from app.trial.fields import TimeZone, parse_value
from app.trial.protocol.declaring import Days
from app.trial.protocol.new import check_protocol
from app.trial.schedule.zones import spell_time_zone

router = APIRouter()


@router.get("/new-study")
def creation_page(visit: AnyAdmin) -> Response:
    """Show the ways to start a new study. A form that has come back shows its file as text."""
    toml = ""
    if visit.returned:
        with suppress(Invalid):  # it is no text, and the refusal has said so
            toml = _file_text(visit.returned.form)
    return visit.page("new_study.html", starts=starting_points(), toml=toml)


@router.post("/new-study")
def create(visit: AnyAdmin) -> Response:
    """Review the study in the form or, if the review itself is posted, create the study."""
    form = visit.form
    changes = _typed_keys(form)
    with _keys_of_file(form) as keys:
        written = keys | changes
        protocol = check_protocol(written)
    return review_or_create(visit, protocol, written, form.fields | {"toml": _file_text(form)})


def _file_text(form: Form) -> str:
    """Return the text of the file that is uploaded, or else of the one that the form has kept."""
    return form.fields.get("toml", "") if form.file is None else toml_text(form.file)


def _typed_keys(form: Form) -> dict[str, object]:
    """Return the checked `days` and `timezone` of the form, which override the file's."""
    keys: dict[str, Any] = form.only("days", "timezone")
    if "days" in keys:
        keys["days"] = parse_value(Days, keys["days"], "days")
    if "timezone" in keys:
        keys["timezone"] = parse_value(TimeZone, spell_time_zone(keys["timezone"]), "timezone")
    return keys


@contextmanager
def _keys_of_file(form: Form) -> Iterator[dict[str, Any]]:
    """Yield the unchecked keys of the form's file, and blame that file for a refusal of them.

    Without a file, the keys are the form's preset.
    """
    typed = form.fields
    if "checked" in typed:  # the review of releases up to 0.3.0 sent the whole protocol as JSON
        yield _json_keys(typed["checked"])
    elif form.file is None and "toml" not in typed:
        yield dict(form.only("preset"))
    else:
        try:
            with toml_keys(typed["toml"].encode() if form.file is None else form.file) as keys:
                yield keys
        except Invalid as refusal:
            raise InvalidField("toml", f"In the protocol file, {refusal.detail}") from None


def _json_keys(text: str) -> dict[str, Any]:
    """Read a protocol's keys from JSON, or refuse the form as damaged."""
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError, RecursionError):
        raise Invalid("invalid_input", "the form is damaged: start again") from None
