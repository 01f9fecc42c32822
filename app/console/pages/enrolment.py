import base64
from typing import Annotated

from fastapi import APIRouter, Response

from app.console.rendering import render
from app.console.visits import STUDY, Staff, StudyVisit, in_study
from app.service.access.callers import Permission
from app.service.participants.enrolment import NewParticipant, enrol
from app.service.participants.roster import import_roster
from app.service.participants.roster_file import MAX_ROSTER_BYTES, RosterOptions
from app.tabular.problems import BadTable
from app.trial.errors import Conflict, Invalid
from app.trial.fields import parse
from app.trial.zones import spell_time_zone
from app.web.bodies import TooLarge
from app.web.downloads import CsvResponse, attachment
from app.web.statuses import status_of

router = APIRouter()

# A checked roster comes back inside its confirmation form, a third larger.
Uploader = Annotated[StudyVisit, in_study(Permission.MANAGE, MAX_ROSTER_BYTES * 3 // 2)]


@router.get(STUDY + "/enrol")
def enrol_page(visit: Staff) -> Response:
    return _form(visit)


@router.post(STUDY + "/enrol")
def enrol_one(visit: Staff) -> Response:
    given = visit.form.only("id", "start_date", "consent_start_date", "consent_end_date")
    zone = spell_time_zone(visit.form.fields.get("timezone", visit.study.protocol.timezone))
    typed = visit.form.only(*(f"attribute:{name}" for name in visit.study.protocol.attributes))
    attributes = {name.removeprefix("attribute:"): value for name, value in typed.items()}
    try:
        new = parse(
            NewParticipant, given | {"timezone": zone, "attributes": attributes}, strict=False
        )
        done = enrol(visit.runtime, visit.actor, visit.study, new)
    except (Invalid, Conflict) as refusal:
        return _form(visit, refusal)
    return render(
        visit.request,
        "token.html",
        participant_id=new.id,
        token=done["token"],
        notes=done["notes"],
        enrolled=True,
    )


@router.post(STUDY + "/roster")
def upload_roster(visit: Uploader) -> Response:
    """An upload is only checked. Its preview holds the file, and confirming that enrols."""
    stated, checked = (
        visit.form.only("date_order", "encoding", "sheet", "decimal"),
        visit.form.fields.get("checked"),
    )
    try:
        content = base64.urlsafe_b64decode(checked) if checked else visit.form.file
    except ValueError:
        raise Invalid("invalid_input", "the form is damaged: upload the roster again") from None
    if len(content) > MAX_ROSTER_BYTES:
        raise TooLarge("too_large", f"the file is larger than {MAX_ROSTER_BYTES // 2**20} MiB")
    options = parse(RosterOptions, {**stated, "dry_run": not checked})
    try:
        done = import_roster(visit.runtime, visit.actor, visit.study, content, options)
    except BadTable as refusal:
        return _form(visit, refusal)
    if done.tokens:
        return CsvResponse(done.tokens_csv(), headers=attachment("tokens.csv"))
    again = stated | {"checked": base64.urlsafe_b64encode(content).decode()}
    return render(visit.request, "roster.html", roster=done, again=again)


def _form(visit: StudyVisit, refusal: Invalid | Conflict | None = None) -> Response:
    problems = refusal.problems if isinstance(refusal, BadTable) else ()
    return render(
        visit.request,
        "enrol.html",
        status_of(refusal)[0] if refusal else 200,
        error="Nobody was enrolled. Mend these rows, and upload the file again."
        if problems
        else refusal and refusal.detail,
        problems=problems,
        typed=visit.form.fields,
    )
