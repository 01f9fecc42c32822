"""Review a new study, and create it. The review sends the form's own fields on, unchanged."""

from collections.abc import Mapping
from datetime import date, time
from typing import Any, cast

from fastapi import Response

from app.console.protocol_file import as_toml
from app.console.refilling import page_of
from app.console.rendering import address, redirect
from app.console.saved_designs import SCENARIOS_BUTTON, Review, open_scenarios
from app.console.visits import Visit
from app.service.studies.creation import NewStudy, check_id_is_free, create_study
from app.trial.assignment.outlook import outlooks
from app.trial.assignment.review import design_notes
from app.trial.dispatch.listing import listed_questions, listed_texts
from app.trial.fields import Date, parse, parse_value
from app.trial.protocol.describing import explained
from app.trial.protocol.protocol import Protocol
from app.trial.schedule.calendar import local_instant

STUDY_FIELDS = ("id", "clock", "starts_on")  # those that are no keys of the protocol


def review_or_create(
    visit: Visit,
    protocol: Protocol,
    written: Mapping[str, Any],
    typed: Mapping[str, str],
    can_download: bool = False,
) -> Response:
    """Show the review of the study in the form, or do what a button of that review asks for.

    `written` are the keys that gave the protocol, and `typed` the fields that the review sends on.
    """
    fields = dict[str, object](visit.form.only("id", "clock"))
    fields["protocol"] = protocol.model_dump(mode="json")
    if "starts_on" in typed:
        day = parse_value(Date, cast(date, typed["starts_on"]), "starts_on")
        fields["starts_at"] = local_instant(day, time(), protocol.timezone)
    new = parse(NewStudy, fields)
    if SCENARIOS_BUTTON in typed:
        return open_scenarios(visit, new.id, protocol, Review(page_of(visit.request), typed))
    if typed.keys() & {"confirmed", "checked"}:
        create_study(visit.runtime, visit.actor, new)
        return redirect(address(visit.request, "studies", new.id))
    check_id_is_free(visit.runtime, new.id)
    return visit.page(
        "new_study_preview.html",
        new=new,
        settings=explained(protocol),
        doubts=design_notes(protocol, written),
        outlooks=outlooks(protocol),
        texts=listed_texts(protocol),
        questions=listed_questions(protocol),
        toml=as_toml(written) if can_download else None,
        typed=typed,
    )
