"""Enrol one participant with a form, or many from a roster file."""

import base64
from typing import Annotated

from fastapi import APIRouter, Response

from app.console.participant_form import settings_fields, typed_settings
from app.console.rendering import redirect
from app.console.tokens import token_page
from app.console.visits import STUDY, Coordinator, StudyVisit, in_study
from app.service.access.callers import Permission
from app.service.participants import roster_file
from app.service.participants.enrolment import NewParticipant, enrol, preview_enrolment
from app.service.participants.roster import import_roster
from app.service.participants.roster_columns import NO_COLUMN, RosterOptions
from app.tabular.problems import BadTable, SomeRowsBad, UnclearColumn, UnusedColumns
from app.trial.errors import Invalid
from app.trial.fields import parse
from app.web.bodies import TooLarge
from app.web.downloads import CsvResponse, attachment

router = APIRouter()

# A roster comes back inside the form that confirms or corrects it, a third larger.
Uploader = Annotated[
    StudyVisit, in_study(Permission.COORDINATE, roster_file.MAX_ROSTER_BYTES * 3 // 2)
]
# The options for reading a roster that its form can set.
_FORM_OPTIONS = [name for name in RosterOptions.model_fields if name not in ("dry_run", "reason")]
# The options that are typed with one entry on each line.
_LIST_OPTIONS = ("ignore_column", "missing", "arm_value", "attribute_column")
_CHOICES_SHOWN = 300


@router.get(STUDY + "/enrol")
def enrol_page(visit: Coordinator) -> Response:
    """Show the forms for enrolling one participant and for uploading a roster."""
    return visit.page("enrol.html", fields=settings_fields(visit.study.protocol, {}))


@router.post(STUDY + "/enrol")
def enrol_one(visit: Coordinator) -> Response:
    """Enrol the participant in the form and show their token. Any doubts are confirmed first."""
    form = visit.form
    study = visit.study
    fields = form.only("id", "excluded", "arm") | typed_settings(study.protocol, form)
    new = parse(NewParticipant, fields, strict=False)
    doubts = [] if "confirmed" in form.fields else preview_enrolment(*visit.acting, new)
    if doubts:
        return visit.review("enrol_doubts.html", new=new, doubts=doubts, typed=form.fields)
    enrolment = enrol(visit.runtime, visit.actor, study, new)
    return token_page(visit, new.id, enrolment.token, enrolled=True, arm=enrolment.arm)


@router.post(STUDY + "/roster")
def upload_roster(visit: Uploader) -> Response:
    """Check an uploaded roster or, once it is confirmed, enrol it and download the tokens.

    The page that shows the check holds the file, to confirm it or to read it another way.
    """
    form = visit.form
    content = _roster_bytes(visit)
    stated = form.only(*_FORM_OPTIONS)
    confirmed = "checked" in form.fields and "again" not in form.fields
    encoded = base64.urlsafe_b64encode(content).decode()
    page = {"stated": stated, "file": encoded, "no_column": NO_COLUMN}
    lists = {name: stated[name].splitlines() for name in _LIST_OPTIONS if name in stated}
    options = parse(RosterOptions, {**stated, **lists, "dry_run": True}, strict=False)
    try:
        roster = import_roster(*visit.acting, content, options)
        has_work = roster.new or roster.replaced
        if confirmed and has_work and ("sure" in form.fields or not roster.doubts):
            reason = form.optional_reason()
            options = options.model_copy(update={"dry_run": False, "reason": reason})
            roster = import_roster(*visit.acting, content, options)
    except BadTable as refusal:
        problem = {
            "refusal": refusal,
            "is_unclear": isinstance(refusal, UnclearColumn | UnusedColumns),
            "unused": refusal.headings if isinstance(refusal, UnusedColumns) else None,
            "others": refusal.good_row_count if isinstance(refusal, SomeRowsBad) else None,
        }
        choices = _column_choices(content, options)
        return visit.page("roster_problems.html", 422, **page, **problem, choices=choices)
    if roster.tokens and not (roster.replaced or visit.study.protocol.has_app):
        return redirect(visit.url("participants"))
    if roster.tokens:
        return CsvResponse(roster.tokens_csv(), headers=attachment("tokens.csv"))
    return visit.review(
        "roster.html", 200, **page, roster=roster, choices=_column_choices(content, options)
    )


def _roster_bytes(visit: StudyVisit) -> bytes:
    """Return the roster's bytes, from the form that confirms it or else from the upload."""
    checked = visit.form.fields.get("checked")
    try:
        content = base64.urlsafe_b64decode(checked) if checked else visit.form.file or b""
    except ValueError:
        raise Invalid("invalid_input", "the form is damaged: upload the roster again") from None
    if len(content) > roster_file.MAX_ROSTER_BYTES:
        raise TooLarge(
            "too_large", f"the file is larger than {roster_file.MAX_ROSTER_BYTES // 2**20} MiB"
        )
    return content


def _column_choices(content: bytes, options: RosterOptions) -> list[tuple[str, str]]:
    """Return the roster's headings for a list of choices, each with a label that shows a value."""
    headings = list(roster_file.headings_of(content, options).items())[:_CHOICES_SHOWN]
    return [(name, f"{name} ({example[:40]})" if example else name) for name, example in headings]
