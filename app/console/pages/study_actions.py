"""The changes that staff can make to a whole study, with a page for each."""

from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Annotated
from zoneinfo import ZoneInfo

from fastapi import APIRouter, Response

from app.console import amendment_form
from app.console.resubmission import mark_as_telling_of_state
from app.console.staff_actions import (
    PAUSED_TEXTS,
    Field,
    StaffAction,
    handle_action,
    offered_actions,
)
from app.console.visits import MAX_DESIGN_BYTES, STUDY, Reader, StudyVisit, in_study
from app.service.access.callers import Permission
from app.service.audit.staff_log import changes_to_study
from app.service.studies import changes, clock
from app.service.studies.answers import Study
from app.service.studies.lookups import describe_study
from app.trial.errors import Invalid
from app.trial.fields import Instant, parse_value
from app.web.lanes import in_lane

router = APIRouter()


def _run_change(change: changes.StudyChange) -> Callable[[StudyVisit, Study], None]:
    """Return a `run` that pauses, resumes or reopens the study, with the form's reason."""
    return lambda visit, _: changes.change_study(*visit.acting, change, visit.form.reason())


def _close(visit: StudyVisit, _study: Study) -> Response:
    """Close the study, and show its fingerprint."""
    line = changes.close_study(*visit.acting, visit.form.reason())
    mark_as_telling_of_state(visit.request)
    return visit.page("fingerprint.html", line=line, study_status="closed")


def _clock_fields(visit: StudyVisit, study: Study) -> list[Field]:
    """Return the field for a rehearsal's new time, which suggests the same time tomorrow."""
    zone = visit.study.protocol.timezone
    now = study.now.astimezone(ZoneInfo(zone))
    hint = f"In {zone}. It now reads {now:%d %b %Y, %H:%M}."
    tomorrow = f"{now + timedelta(days=1):%Y-%m-%dT%H:%M}"
    return [Field("New time", "time", tomorrow, type="datetime-local", required=True, hint=hint)]


def _move_clock(visit: StudyVisit, _study: Study) -> None:
    """Move a rehearsal's clock to the time in the form, which is in the study's zone."""
    try:
        typed = datetime.fromisoformat(visit.form.fields.get("time", ""))
    except ValueError:
        raise Invalid("invalid_input", "time: must be a date with a time of day") from None
    now = parse_value(
        Instant, typed.replace(tzinfo=ZoneInfo(visit.study.protocol.timezone)), "time"
    )
    clock.advance_clock(*visit.acting, visit.settings, now, visit.form.reason())


STUDY_ACTIONS: dict[str, StaffAction[Study]] = {
    "pause": StaffAction(
        label="Stop all messages",
        permission=Permission.MANAGE,
        consequence=(
            "From this moment nobody in the study is assigned a message, until someone resumes."
        ),
        with_app=(
            "Reports are still taken. Messages that phones were already assigned are not called "
            "back. Those decided ahead are cancelled, but an offline phone shows them until it "
            "connects."
        ),
        with_dispatch=PAUSED_TEXTS,
        run=_run_change("pause"),
        offered=lambda study: study.status == "active",
        is_grave=True,
    ),
    "resume": StaffAction(
        label="Resume messages",
        permission=Permission.MANAGE,
        consequence=(
            "Messages are randomised again. Participants who were paused singly stay paused."
        ),
        run=_run_change("resume"),
        offered=lambda study: study.status == "paused",
    ),
    "clock": StaffAction(
        label="Move the clock",
        permission=Permission.MANAGE,
        consequence=(
            "The rehearsal's time jumps ahead, and the updates then due run. It cannot be moved "
            "back."
        ),
        run=_move_clock,
        offered=lambda study: study.clock == "simulated",
        fields=_clock_fields,
    ),
    "amend": StaffAction(
        label="Amend the protocol",
        permission=Permission.ADMINISTER,
        consequence=(
            "A new version of the protocol holds from the next request on. Earlier decisions keep "
            "theirs. The terms, their priors and the times of day can never change."
        ),
        run=amendment_form.amend,
        offered=lambda study: study.status != "closed",
        form_page=amendment_form.amendment_page,
        preview=amendment_form.preview_amendment,
    ),
    "close": StaffAction(
        label="Close the study",
        permission=Permission.ADMINISTER,
        consequence=(
            "Nothing more is recorded or scheduled, and phones are refused, also for late reports "
            "and rewards. A last update runs, and you get a fingerprint to keep. An admin can "
            "reopen it."
        ),
        run=_close,
        offered=lambda study: study.status != "closed",
        is_grave=True,
    ),
    "reopen": StaffAction(
        label="Reopen the study",
        permission=Permission.ADMINISTER,
        consequence=(
            "Phones are answered again, and the nightly updates go on. If it was paused, it stays "
            "so."
        ),
        run=_run_change("reopen"),
        offered=lambda study: study.status == "closed",
    ),
}


@router.get(STUDY + "/manage")
def manage_page(visit: Reader, done: bool = False) -> Response:
    """Show the actions that the visitor can take on the study, and its changes so far."""
    described = describe_study(*visit.acting)
    actions = offered_actions(STUDY_ACTIONS, visit, described)
    history = changes_to_study(visit.runtime, visit.study)[::-1]
    return visit.page(
        "manage.html", described=described, offered_actions=actions, history=history, done=done
    )


def _add_page(name: str, action: StaffAction[Study]) -> None:
    """Add the route that shows and takes an action's form, for those with its permission."""

    def show_or_do(visit: StudyVisit) -> Response:
        described = describe_study(*visit.acting)
        back = visit.url("manage")
        return handle_action(
            action, visit, described, title=action.label, back=back, section="manage"
        )

    @router.api_route(f"{STUDY}/manage/{name}", methods=["GET", "POST"], name=f"{name}_study")
    async def page(
        visit: Annotated[StudyVisit, in_study(action.permission, MAX_DESIGN_BYTES)],
    ) -> Response:
        return await in_lane(visit.request, show_or_do, visit)


for _name, _action in STUDY_ACTIONS.items():
    _add_page(_name, _action)
