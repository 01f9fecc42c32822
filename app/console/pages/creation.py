"""Create a study, from the design form, a protocol file or a preset."""

import json
from datetime import date, time
from typing import cast

from fastapi import APIRouter, Response

from app.console.rendering import address, redirect
from app.console.starting_points import starting_points
from app.console.visits import AnyAdmin, Form
from app.service.studies.creation import NewStudy, create_study
from app.tabular.toml_files import toml_keys
from app.trial.assignment.outlook import outlooks
from app.trial.errors import Conflict, Invalid
from app.trial.fields import Date, parse, parse_value
from app.trial.protocol.describing import explained
from app.trial.protocol.new import check_protocol
from app.trial.protocol.notes import protocol_notes
from app.trial.protocol.protocol import Protocol
from app.trial.schedule.calendar import local_instant
from app.trial.schedule.zones import spell_time_zone
from app.web.statuses import status_of

router = APIRouter()


@router.get("/new-study")
def creation_page(visit: AnyAdmin) -> Response:
    """Show the ways to start a new study."""
    return visit.page("new_study.html", typed={}, starts=starting_points())


@router.post("/new-study")
def create(visit: AnyAdmin) -> Response:
    """Preview the study in the form or, if the preview itself is posted, create the study.

    The preview holds the whole protocol, in its field `checked`.
    """
    form = visit.form
    try:
        protocol = _protocol_in(form)
        fields = dict[str, object](form.only("id", "clock"))
        fields["protocol"] = protocol.model_dump(mode="json")
        if "starts_on" in form.fields:
            day = parse_value(Date, cast(date, form.fields["starts_on"]), "first_day")
            fields["starts_at"] = local_instant(day, time(), protocol.timezone)
        new = parse(NewStudy, fields)
        if "checked" in form.fields:
            create_study(visit.runtime, visit.actor, new)
            return redirect(address(visit.request, "studies", new.id))
    except (Invalid, Conflict) as refusal:
        status = status_of(refusal)[0]
        page = {"typed": form.fields, "starts": starting_points()}
        return visit.page("new_study.html", status, **page, error=refusal.detail)
    expected = outlooks(protocol)
    warnings = dict.fromkeys(outlook.warning for outlook in expected if outlook.warning)
    return visit.page(
        "new_study_preview.html",
        new=new,
        settings=explained(protocol),
        doubts=[*protocol_notes(protocol), *warnings],
        outlooks=expected,
        typed=form.only("id", "clock", "starts_on") | {"checked": protocol.model_dump_json()},
    )


def _protocol_in(form: Form) -> Protocol:
    """Return the checked protocol from a preview, from TOML that was sent, or from a preset.

    The form's `days` and `timezone` override those of the TOML or the preset.
    """
    typed = form.fields
    changes: dict[str, object] = {}
    if "days" in typed:
        changes["days"] = parse_value(int, typed["days"], "days")
    if "timezone" in typed:
        changes["timezone"] = spell_time_zone(typed["timezone"])
    if "checked" in typed:
        try:
            return check_protocol(json.loads(typed["checked"]))
        except (ValueError, RecursionError):
            raise Invalid("invalid_input", "the form is damaged: start again") from None
    content = typed["toml"].encode() if "toml" in typed else form.file
    if content is None:
        return check_protocol(form.only("preset") | changes)
    try:
        with toml_keys(content) as keys:
            return check_protocol(keys | changes)
    except Invalid as refusal:
        raise Invalid(refusal.code, f"In the protocol file, {refusal.detail}") from None
