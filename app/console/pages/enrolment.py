import base64
from typing import Annotated

from fastapi import APIRouter, Response

from app.console.participant_form import settings_fields, typed_settings
from app.console.tokens import token_page
from app.console.visits import STUDY, Coordinator, StudyVisit, in_study
from app.service.access.callers import Permission
from app.service.participants import roster_file
from app.service.participants.enrolment import NewParticipant, doubts_about, enrol
from app.service.participants.roster import import_roster
from app.service.participants.roster_columns import NO_COLUMN, RosterOptions
from app.tabular.problems import BadTable, SomeRowsBad, UnclearColumn, UnusedColumns
from app.trial.errors import Conflict, Invalid
from app.trial.fields import parse
from app.web.bodies import TooLarge
from app.web.downloads import CsvResponse, attachment
from app.web.statuses import status_of

router = APIRouter()

# A roster comes back inside the form that confirms or corrects it, a third larger.
Uploader = Annotated[
    StudyVisit, in_study(Permission.COORDINATE, roster_file.MAX_ROSTER_BYTES * 3 // 2)
]
_STATED = [name for name in RosterOptions.model_fields if name not in ("dry_run", "reason")]
_LISTS = ("ignore_column", "missing")  # a line for each
_CHOICES_SHOWN = 300


@router.get(STUDY + "/enrol")
def enrol_page(visit: Coordinator) -> Response:
    return _form(visit)


@router.post(STUDY + "/enrol")
def enrol_one(visit: Coordinator) -> Response:
    form, study = visit.form, visit.study
    if "revise" in form.fields:
        return _form(visit)
    try:
        given = form.only("id", "excluded", "arm") | typed_settings(study.protocol, form)
        new = parse(NewParticipant, given, strict=False)
        if "confirmed" not in form.fields and (doubts := doubts_about(visit.runtime, study, new)):
            return visit.page("enrol_doubts.html", new=new, doubts=doubts, typed=form.fields)
        done = enrol(visit.runtime, visit.actor, study, new)
    except (Invalid, Conflict) as refusal:
        return _form(visit, refusal)
    return token_page(visit, new.id, done.token, enrolled=True, arm=done.arm)


@router.post(STUDY + "/roster")
def upload_roster(visit: Uploader) -> Response:
    """An upload is only checked. The answer holds the file, to confirm or to read another way."""
    form, content = visit.form, _content(visit)
    stated, confirmed = form.only(*_STATED), "checked" in form.fields and "again" not in form.fields
    held = base64.urlsafe_b64encode(content).decode()
    page = {"stated": stated, "file": held, "no_column": NO_COLUMN}
    lists = {name: stated[name].splitlines() for name in _LISTS if name in stated}
    options = parse(RosterOptions, {**stated, **lists, "dry_run": True}, strict=False)
    try:
        found = import_roster(*visit.acting, content, options)
        if confirmed and found.new and ("sure" in form.fields or not found.doubts):
            options = options.model_copy(update={"dry_run": False})
            found = import_roster(*visit.acting, content, options)
    except BadTable as refusal:
        problem = {
            "refusal": refusal,
            "is_unclear": isinstance(refusal, UnclearColumn | UnusedColumns),
            "unused": refusal.headings if isinstance(refusal, UnusedColumns) else None,
            "others": refusal.others if isinstance(refusal, SomeRowsBad) else None,
        }
        choices = _choices(content, options)
        return visit.page("roster_problems.html", 422, **page, **problem, choices=choices)
    if found.tokens:
        return CsvResponse(found.tokens_csv(), headers=attachment("tokens.csv"))
    return visit.page("roster.html", 200, **page, roster=found, choices=_choices(content, options))


def _content(visit: StudyVisit) -> bytes:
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


def _choices(content: bytes, options: RosterOptions) -> list[tuple[str, str]]:
    """For a picker: each heading, and how to show it."""
    found = list(roster_file.headings_of(content, options).items())[:_CHOICES_SHOWN]
    return [(name, f"{name} ({below[:40]})" if below else name) for name, below in found]


def _form(visit: StudyVisit, refusal: Invalid | Conflict | None = None) -> Response:
    typed, fields = visit.form.fields, settings_fields(visit.study.protocol, {})
    return visit.page(
        "enrol.html",
        status_of(refusal)[0] if refusal else 200,
        error=refusal and refusal.detail,
        fields=[field._replace(value=typed.get(field.name, field.value)) for field in fields],
        typed=typed,
    )
