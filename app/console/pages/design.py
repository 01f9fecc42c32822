"""Design a protocol in a form. Check, Download, Review and Create all read the same fields."""

import tomllib
from contextlib import suppress
from typing import Any

from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse

from app.console import forms
from app.console.forms import Form
from app.console.new_studies import STUDY_FIELDS, review_or_create
from app.console.protocol_fields import SHOWN_TIMES, Fields, fields_of, keys_in, with_renamed_times
from app.console.protocol_file import as_toml
from app.console.protocol_form import Layout
from app.console.starting_points import starting_points
from app.console.visits import AnyAdmin
from app.trial.errors import Invalid, NotFound
from app.trial.protocol.new import check_protocol
from app.trial.schedule.zones import spell_time_zone
from app.web.downloads import attachment

router = APIRouter()

# The other keys are folded away, unless they are set.
_ALWAYS_SHOWN = (
    "days", "times_of_day", "reward", "state", "timezone", "policy", "max_messages_per_day",
    "outcomes", "ahead_days", "factors", "arms", "components", "baseline", "advantage",
)  # fmt: skip


@router.get("/new-study/design")
def design_page(visit: AnyAdmin, start: str = "yes-or-no") -> Response:
    """Show the design form, as it has come back or else filled in from the example `start`."""
    if start not in starting_points():
        raise NotFound("not_found", "there is no such template")
    if visit.returned:
        fields = with_renamed_times(visit.returned.form.fields)
    else:
        fields = fields_of(tomllib.loads(starting_points()[start].text))
    completed = None
    with suppress(Invalid):
        completed = check_protocol(_design_in(fields)).model_dump()
    layout = Layout(fields, completed, visit.returned.problems if visit.returned else ())
    shown_times = {SHOWN_TIMES: fields.get("times_of_day", "")}
    return visit.page("design.html", sections=layout.sections(_ALWAYS_SHOWN), carried=shown_times)


@router.post("/new-study/design")
def use_design(visit: AnyAdmin) -> Response:
    """Download the design, review it or create its study; or else check it and show it again."""
    form = visit.form
    keys = _design_in(with_renamed_times(form.fields))
    if "download" in form.fields:
        return PlainTextResponse(as_toml(keys), headers=attachment("protocol.toml"))
    protocol = check_protocol(keys)
    if "review" in form.fields:
        return review_or_create(visit, protocol, keys, form.fields, can_download=True)
    tidied = fields_of(keys) | form.only(*STUDY_FIELDS, *forms.BOOKKEEPING)
    return visit.form_again(Form(tidied), "The design can be used. No study is made yet.")


def _design_in(fields: Fields) -> dict[str, Any]:
    """Return the unchecked keys in the form's fields."""
    keys = keys_in(fields)
    if "timezone" in keys:
        keys["timezone"] = spell_time_zone(keys["timezone"])
    return keys
