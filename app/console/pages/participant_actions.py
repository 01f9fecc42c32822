"""The changes that staff can make to one participant, with a page for each."""

from collections.abc import Callable
from typing import Annotated, Any

from fastapi import APIRouter, Response

from app.console import reward_forms
from app.console.participant_form import settings_fields, typed_settings
from app.console.staff_actions import PAUSED_TEXTS, Field, Preview, StaffAction, handle_action
from app.console.tokens import token_page
from app.console.visits import PARTICIPANT, Coordinator, StudyVisit, in_study
from app.service.access.callers import Permission
from app.service.participants import changes, erasure, opting, stage_draws
from app.service.participants.amending import Amend
from app.service.participants.contacts import get_contact
from app.service.participants.lookups import describe_participant, get_participant
from app.store.participants import Participant, ParticipantKey
from app.trial.errors import Invalid
from app.trial.fields import Identifier, parse
from app.trial.participants.changes import Status
from app.web.templating import differences

router = APIRouter()


_LATE_DATA = (
    "They agree that late rewards, outcomes and deliveries of earlier points are still taken"
)


def _run_change(
    kind: type[changes.ChangeWithReason], *names: str
) -> Callable[[StudyVisit, Participant], None]:
    """Return a `run` that makes this kind of change, from the named fields and the reason."""

    def run(visit: StudyVisit, participant: Participant) -> None:
        fields = visit.form.only(*names) | {"reason": visit.form.reason()}
        changes.change_participant(*visit.acting, participant.id, parse(kind, fields, strict=False))

    return run


def _run_opting(kind: type[opting.Opting]) -> Callable[[StudyVisit, Participant], None]:
    """Return a `run` that records this choice of the participant's, with the form's reason."""

    def run(visit: StudyVisit, participant: Participant) -> None:
        opting.opt(*visit.acting, participant.id, kind(reason=visit.form.reason()))

    return run


def _current_settings(visit: StudyVisit, participant: Participant) -> dict[str, Any]:
    """Return the participant's current settings, attributes and contact details, by name."""
    contact = get_contact(visit.runtime, visit.study, participant.id).model_dump()
    return vars(describe_participant(*visit.acting, participant.id)) | {"contact": contact}


def _amendment(
    visit: StudyVisit, participant: Participant
) -> tuple[Amend, dict[str, tuple[Any, Any]]]:
    """Return an amendment of the settings that the form changes, and their old and new values."""
    reason = {"reason": visit.form.reason()}
    current = _current_settings(visit, participant)
    protocol = visit.study.protocol
    now_shown = {field.name: field.text for field in settings_fields(protocol, current)}
    fields = typed_settings(protocol, visit.form.rebased(now_shown)) | reason
    typed = parse(Amend, fields, strict=False).fields_to_set
    typed["attributes"] = current["attributes"] | typed["attributes"]
    differing = {name: value for name, value in typed.items() if value != current[name]}
    if not differing:
        raise Invalid("invalid_input", "nothing would change")
    old_and_new = {name: (current[name], typed[name]) for name in differing}
    return parse(Amend, differing | reason), old_and_new


def _preview_amendment(visit: StudyVisit, participant: Participant) -> Preview:
    """Say which of the participant's settings the form would change, with any warnings."""
    amendment, old_and_new = _amendment(visit, participant)
    return Preview(
        differences(old_and_new),
        changes.preview_change(visit.runtime, visit.study, participant.id, amendment),
    )


def _amend(visit: StudyVisit, participant: Participant) -> None:
    """Give the participant the settings in the form."""
    amendment, _ = _amendment(visit, participant)
    changes.change_participant(*visit.acting, participant.id, amendment)


def _replace_token(visit: StudyVisit, participant: Participant) -> Response:
    """Give the participant a new token, and show it."""
    token = changes.replace_token(*visit.acting, participant.id, visit.form.reason())
    return token_page(visit, participant.id, token, enrolled=False)


def stages_on_request(visit: StudyVisit) -> list[str]:
    """Return the names of the study's stages that have no day, and so are drawn when staff ask."""
    return [name for name, stage in visit.study.protocol.stages.items() if stage.day is None]


def _ask_for_stage(visit: StudyVisit, participant: Participant) -> None:
    """Draw the participant's arm in the stage that the form names."""
    stage = visit.form.fields.get("stage", "")
    stage_draws.ask_for_stage(*visit.acting, participant.id, stage, visit.form.reason())


def _erase(visit: StudyVisit, participant: Participant) -> None:
    """Erase the participant's data, if the form has their id typed again."""
    # The form trims what is typed, and an id may end in a space.
    typed = visit.form.fields.get("confirm", "")
    request = erasure.Erase(
        reason=visit.form.reason(),
        confirm=participant.id if typed == participant.id.strip() else "",
    )
    erasure.erase(*visit.acting, participant.id, request)


def _unread_replies(visit: StudyVisit, participant: Participant) -> list[str]:
    """Warn of the participant's replies that an erasure would delete before anyone read them."""
    key = ParticipantKey(visit.study.id, participant.id)
    if not (unread := visit.runtime.read(erasure.unread_replies, key)):
        return []
    return [
        f"Unread replies of theirs in the inbox: {unread:,}. One may be a call for help, so read "
        "them first: the erasure deletes them, and resolves their incident."
    ]


PARTICIPANT_ACTIONS: dict[str, StaffAction[Participant]] = {
    "amend": StaffAction(
        label="Amend",
        permission=Permission.COORDINATE,
        consequence=(
            "This holds from now on, and changes no earlier decision. After a move to another time "
            "zone, each study day keeps its date."
        ),
        run=_amend,
        offered=lambda participant: not participant.erased,
        fields=lambda visit, participant: settings_fields(
            visit.study.protocol, _current_settings(visit, participant)
        ),
        changes_only=True,
        preview=_preview_amendment,
    ),
    "pause": StaffAction(
        label="Pause",
        permission=Permission.COORDINATE,
        consequence="They get no message until the pause ends, and their study days go on.",
        with_app="Their reports are still taken.",
        with_dispatch=PAUSED_TEXTS,
        run=_run_change(changes.Pause, "until"),
        offered=lambda participant: participant.status == "active",
        fields=lambda _visit, _participant: [Field("Messages resume on", "until", type="date")],
    ),
    "resume": StaffAction(
        label="Resume",
        permission=Permission.COORDINATE,
        consequence="They can get messages again, from their next decision point.",
        run=_run_change(changes.Resume),
        offered=lambda participant: participant.status == "paused",
    ),
    "opt-out": StaffAction(
        label="Opt out",
        permission=Permission.COORDINATE,
        consequence=(
            "This is for someone who has asked for no more messages. They get no message and no "
            "question until they opt in again. They stay in the trial, and their outcomes are "
            "still taken."
        ),
        run=_run_opting(opting.OptOut),
        offered=lambda participant: not (participant.opted_out or participant.erased),
    ),
    "opt-in": StaffAction(
        label="Opt in again",
        permission=Permission.COORDINATE,
        consequence=(
            "Do this only if they have asked for messages again. Any pause goes on. If they "
            "replied STOP to an SMS, none can reach them until they reply START themselves."
        ),
        run=_run_opting(opting.OptIn),
        offered=lambda participant: participant.opted_out and not participant.erased,
    ),
    "stage": StaffAction(
        label="Draw a stage",
        permission=Permission.COORDINATE,
        consequence=(
            "If they qualify, they are randomised to one of the stage's arms, whose rules hold "
            "from now on. This cannot be undone, and nobody is drawn twice."
        ),
        run=_ask_for_stage,
        offered=lambda participant: participant.status != "withdrawn",
        fields=lambda visit, _participant: [
            Field("Stage", "stage", required=True, choices=stages_on_request(visit))
        ],
    ),
    "token": StaffAction(
        label="New token",
        permission=Permission.COORDINATE,
        consequence="This is for a new or lost phone. The old token stops working at once.",
        run=_replace_token,
        offered=lambda participant: not participant.erased,
    ),
    "reward": StaffAction(
        label="Correct a reward",
        permission=Permission.COORDINATE,
        consequence="Later updates and exports use the new value. The old one is kept beside it.",
        run=reward_forms.correct_reward,
        offered=lambda participant: not participant.erased,
        fields=reward_forms.correction_fields,
        preview=reward_forms.preview_correction,
    ),
    "retract": StaffAction(
        label="Retract rewards",
        permission=Permission.COORDINATE,
        consequence=(
            "This is for rewards that are not real, as from a watch that was not worn. Those of "
            "these days count as missing, and the next update unlearns them. The old values stay "
            "in the history, and a correction brings one back."
        ),
        run=reward_forms.retract,
        offered=lambda participant: not participant.erased,
        fields=reward_forms.retraction_fields,
    ),
    "exclude": StaffAction(
        label="Exclude",
        permission=Permission.COORDINATE,
        consequence=(
            "This is for test phones and ineligible people. They still get messages, but learning, "
            "results, rates and exports leave them out. It can be undone."
        ),
        run=_run_change(changes.Exclude),
        offered=lambda participant: not participant.excluded,
    ),
    "include": StaffAction(
        label="Include again",
        permission=Permission.COORDINATE,
        consequence=(
            "All their records count again, in learning, results, rates and exports. An arm "
            "that was drawn while they were excluded counts as not drawn, since staff could see it."
        ),
        run=_run_change(changes.Include),
        offered=lambda participant: participant.excluded and not participant.erased,
    ),
    "withdraw": StaffAction(
        label="Withdraw",
        permission=Permission.COORDINATE,
        consequence=(
            "They get no more messages, and nothing new is taken from them unless you tick the "
            "box. What is recorded stays, and is learned from. It can be undone."
        ),
        run=_run_change(changes.Withdraw, "accept_late_data"),
        offered=lambda participant: participant.status != "withdrawn",
        fields=lambda _visit, _participant: [Field(_LATE_DATA, "accept_late_data", type="tick")],
        is_grave=True,
    ),
    "reinstate": StaffAction(
        label="Reinstate",
        permission=Permission.COORDINATE,
        consequence=(
            "Their withdrawal is undone, and their phone works again. If they were paused, they "
            "stay so."
        ),
        run=_run_change(changes.Reinstate),
        offered=lambda participant: participant.status == "withdrawn" and not participant.erased,
    ),
    "erase": StaffAction(
        label="Erase",
        permission=Permission.ADMINISTER,
        consequence=(
            "All their reports, decisions, rewards, replies and contact details are deleted for "
            "good. This cannot be undone. "
            "Their id, their enrolment's dates, their arms and the staff's reasons stay, and so do "
            "earlier backups. Afterwards, ask whoever runs the server for “rebandit db "
            "finish-erasure”, which clears the traces in the database's files."
        ),
        run=_erase,
        doubts=_unread_replies,
        offered=lambda participant: not participant.erased,
        fields=lambda _visit, _participant: [
            Field("Their id, typed again", "confirm", required=True)
        ],
        is_grave=True,
    ),
}
_ACTION_BY_STATUS: dict[Status, str] = {
    "active": "resume",
    "paused": "pause",
    "withdrawn": "withdraw",
}


def _handle(action: StaffAction[Participant], visit: StudyVisit, participant_id: str) -> Response:
    """Look the participant up, and then show the action's form or act on it."""
    participant = get_participant(visit.runtime, visit.study, participant_id)
    return handle_action(
        action,
        visit,
        participant,
        title=f"{action.label}: participant {participant.id}",
        back=visit.url("participants", participant.id),
        section="participants",
    )


def _add_page(name: str, action: StaffAction[Participant]) -> None:
    """Add the route that shows and takes an action's form, for those with its permission."""

    @router.api_route(f"{PARTICIPANT}/{name}", methods=["GET", "POST"])
    def page(
        visit: Annotated[StudyVisit, in_study(action.permission)], participant: Identifier
    ) -> Response:
        return _handle(action, visit, participant)


for _name, _action in PARTICIPANT_ACTIONS.items():
    _add_page(_name, _action)


@router.post(PARTICIPANT + "/status/{status}")
def change_status(visit: Coordinator, participant: Identifier, status: Status) -> Response:
    """Pause, resume or withdraw a participant, at the address that release 0.1.0 had for it."""
    return _handle(PARTICIPANT_ACTIONS[_ACTION_BY_STATUS[status]], visit, participant)
