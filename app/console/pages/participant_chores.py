"""The changes to one participant."""

from collections.abc import Callable
from typing import Annotated, Any

import pydantic
from fastapi import APIRouter, Response

from app.console.chores import Chore, Field, Preview, attend
from app.console.participant_form import settings_fields, typed_settings
from app.console.tokens import token_page
from app.console.visits import PARTICIPANT, Coordinator, StudyVisit, in_study
from app.service.access.callers import Permission
from app.service.access.senders import Sender
from app.service.decisions.lookups import get_decision
from app.service.decisions.rewards import NewReward, retract_rewards, submit_reward
from app.service.participants import changes, erasure
from app.service.participants.amending import Amend
from app.service.participants.lookups import describe_participant, get_participant
from app.store.participants import Participant, ParticipantKey
from app.trial.errors import Invalid, NotFound
from app.trial.fields import Identifier, Input, parse
from app.trial.participants.changes import Status
from app.trial.protocol.declaring import MAX_DAYS
from app.trial.wording import words
from app.web.templating import differences

router = APIRouter()


_LATE_DATA = (
    "They agree that late rewards, outcomes and deliveries of earlier points are still taken"
)

_Day = Annotated[int, pydantic.Field(ge=1, le=MAX_DAYS)]


class _Days(Input):
    first_day: _Day
    last_day: _Day


class _Point(Input):
    day: _Day
    time_of_day: str
    component: str | None = None


class _Event(Input):
    event: Annotated[int, pydantic.Field(ge=1, le=10**9)]


def _change(
    kind: type[changes.Justified], *names: str
) -> Callable[[StudyVisit, Participant], None]:
    def run(visit: StudyVisit, one: Participant) -> None:
        asked = parse(kind, visit.form.only(*names) | {"reason": visit.form.reason()}, strict=False)
        changes.change_participant(*visit.acting, one.id, asked)

    return run


def _described(visit: StudyVisit, one: Participant) -> dict[str, Any]:
    return vars(describe_participant(*visit.acting, one.id))


def _amendment(visit: StudyVisit, one: Participant) -> tuple[Amend, dict[str, tuple[Any, Any]]]:
    """Of only what differs, with each such setting's old and new value."""
    reason, now = {"reason": visit.form.reason()}, _described(visit, one)
    typed = parse(
        Amend, typed_settings(visit.study.protocol, visit.form) | reason, strict=False
    ).given
    typed["attributes"] = now["attributes"] | typed["attributes"]
    differing = {name: value for name, value in typed.items() if value != now[name]}
    if not differing:
        raise Invalid("invalid_input", "nothing would change")
    return parse(Amend, differing | reason), {name: (now[name], typed[name]) for name in differing}


def _preview_amendment(visit: StudyVisit, one: Participant) -> Preview:
    asked, pairs = _amendment(visit, one)
    return Preview(
        differences(pairs), changes.doubts_about(visit.runtime, visit.study, one.id, asked)
    )


def _amend(visit: StudyVisit, one: Participant) -> None:
    asked, _ = _amendment(visit, one)
    changes.change_participant(*visit.acting, one.id, asked)


def _replace_token(visit: StudyVisit, one: Participant) -> Response:
    token = changes.replace_token(*visit.acting, one.id, visit.form.reason())
    return token_page(visit, one.id, token, enrolled=False)


def _component_field(visit: StudyVisit, required: bool) -> list[Field]:
    names = list(visit.study.protocol.components)
    field = Field(
        "Component", "component", required=required, choices=[""] * (not required) + names
    )
    return [field] if names else []


def _reward_fields(visit: StudyVisit, _one: Participant) -> list[Field]:
    protocol = visit.study.protocol
    limits = "" if protocol.components else f"From {protocol.reward}."
    has_events = bool(protocol.schedule.triggered)
    scheduled = [
        Field(
            "Day",
            "day",
            type="number",
            required=not has_events,
            hint="Of the decision that it followed.",
        ),
        Field("Time of day", "time_of_day", required=True, choices=protocol.times_of_day),
        *_component_field(visit, required=True),
    ]
    event = Field(
        "Event",
        "event",
        type="number",
        required=not protocol.times_of_day,
        hint="Its number in the timeline.",
    )
    return [
        *[event] * has_events,
        *scheduled * bool(protocol.times_of_day),
        Field("Reward", "reward", type="number", required=not protocol.all_outcomes, hint=limits),
        *(
            Field(words(name).capitalize(), f"outcome:{name}", type="number", hint=f"From {own}.")
            for name, own in protocol.all_outcomes.items()
        ),
    ]


def _correction(visit: StudyVisit) -> tuple[int, NewReward]:
    if event := visit.form.only("event"):
        index = parse(_Event, event, strict=False).event
    else:
        point = parse(_Point, visit.form.only(*_Point.model_fields), strict=False)
        index = visit.study.rules.schedule.point_at(**dict(point)).index
    given = {**visit.form.only("reward"), "correction": True, "reason": visit.form.reason()}
    given["outcomes"] = visit.form.group("outcome:")
    return index, parse(NewReward, given, strict=False)


def _preview_correction(visit: StudyVisit, one: Participant) -> Preview:
    index, new = _correction(visit)
    try:
        stored = get_decision(visit.runtime, visit.study, one.id, index)
    except NotFound as refusal:
        raise Invalid(refusal.code, "there was no decision on that day at that time") from None
    pairs = {
        name or "reward": (stored.outcomes.get(name) if name else stored.reward_sent, value)
        for name, value in new.values.items()
    }
    when = f"day {stored.day}, {stored.time_of_day}"
    return Preview([f"{when}: {phrase}" for phrase in differences(pairs)], [])


def _correct_reward(visit: StudyVisit, one: Participant) -> None:
    sender = Sender(
        None, "", ParticipantKey(one.study_id, one.id), Permission.COORDINATE, visit.caller
    )
    submit_reward(visit.runtime, sender, *_correction(visit))


def _retract(visit: StudyVisit, one: Participant) -> None:
    days = parse(_Days, visit.form.only("first_day", "last_day"), strict=False)
    schedule, component = visit.study.protocol.schedule, visit.form.fields.get("component")
    every = schedule.on_days(days.first_day, days.last_day)
    points = [at for at in every if component in (None, schedule.component_of(at))]
    key = ParticipantKey(one.study_id, one.id)
    if not retract_rewards(visit.runtime, visit.actor, key, points, visit.form.reason()):
        raise Invalid("invalid_input", "they have no reward on those days")


def _erase(visit: StudyVisit, one: Participant) -> None:
    # The form trims what is typed, and an id may end in a space.
    typed = visit.form.fields.get("confirm", "")
    asked = erasure.Erase(
        reason=visit.form.reason(), confirm=one.id if typed == one.id.strip() else ""
    )
    erasure.erase(*visit.acting, one.id, asked)


CHORES: dict[str, Chore[Participant]] = {
    "amend": Chore(
        "Amend",
        Permission.COORDINATE,
        "This holds from now on, and changes no earlier decision. After a move to another time "
        "zone, each study day keeps its date.",
        _amend,
        lambda one: not one.erased,
        lambda visit, one: settings_fields(visit.study.protocol, _described(visit, one)),
        _preview_amendment,
    ),
    "pause": Chore(
        "Pause",
        Permission.COORDINATE,
        "They get no message until the pause ends. Their reports are still taken, and their study "
        "days go on.",
        _change(changes.Pause, "until"),
        lambda one: one.status == "active",
        lambda _visit, _one: [Field("Messages resume on", "until", type="date")],
    ),
    "resume": Chore(
        "Resume",
        Permission.COORDINATE,
        "They can get messages again, from their next decision point.",
        _change(changes.Resume),
        lambda one: one.status == "paused",
    ),
    "token": Chore(
        "New token",
        Permission.COORDINATE,
        "This is for a new or lost phone. The old token stops working at once.",
        _replace_token,
        lambda one: not one.erased,
    ),
    "reward": Chore(
        "Correct a reward",
        Permission.COORDINATE,
        "Later updates and exports use the new value. The old one is kept beside it.",
        _correct_reward,
        lambda one: not one.erased,
        _reward_fields,
        _preview_correction,
    ),
    "retract": Chore(
        "Retract rewards",
        Permission.COORDINATE,
        "This is for rewards that are not real, as from a watch that was not worn. Those of these "
        "days count as missing, and the next update unlearns them. The old values stay in the "
        "history, and a correction brings one back.",
        _retract,
        lambda one: not one.erased,
        lambda visit, _one: [
            *_component_field(visit, required=False),
            Field("From their day", "first_day", type="number", required=True),
            Field("To their day", "last_day", type="number", required=True, hint="It is included."),
        ],
    ),
    "exclude": Chore(
        "Exclude",
        Permission.COORDINATE,
        "This is for test phones and ineligible people. They still get messages, but learning, "
        "results, rates and exports leave them out. It can be undone.",
        _change(changes.Exclude),
        lambda one: not one.excluded,
    ),
    "include": Chore(
        "Include again",
        Permission.COORDINATE,
        "All their records count again, in learning, results, rates and exports.",
        _change(changes.Include),
        lambda one: one.excluded and not one.erased,
    ),
    "withdraw": Chore(
        "Withdraw",
        Permission.COORDINATE,
        "They get no more messages, and nothing new is taken from them unless you tick the box. "
        "What is recorded stays, and is learned from. It can be undone.",
        _change(changes.Withdraw, "accept_late_data"),
        lambda one: one.status != "withdrawn",
        lambda _visit, _one: [Field(_LATE_DATA, "accept_late_data", type="tick")],
        is_grave=True,
    ),
    "reinstate": Chore(
        "Reinstate",
        Permission.COORDINATE,
        "Their withdrawal is undone, and their phone works again. If they were paused, they stay "
        "so.",
        _change(changes.Reinstate),
        lambda one: one.status == "withdrawn" and not one.erased,
    ),
    "erase": Chore(
        "Erase",
        Permission.ADMINISTER,
        "All their reports, decisions and rewards are deleted for good. This cannot be undone. "
        "Their id, their enrolment's dates and the staff's reasons stay, and so do earlier "
        "backups. Afterwards, ask whoever runs the server for “rebandit db finish-erasure”, which "
        "clears the traces in the database's files.",
        _erase,
        lambda one: not one.erased,
        lambda _visit, _one: [Field("Their id, typed again", "confirm", required=True)],
        is_grave=True,
    ),
}
_BY_STATUS: dict[Status, str] = {"active": "resume", "paused": "pause", "withdrawn": "withdraw"}


def _attend(chore: Chore[Participant], visit: StudyVisit, participant_id: str) -> Response:
    one = get_participant(visit.runtime, visit.study, participant_id)
    title, back = f"{chore.label}: participant {one.id}", visit.url("participants", one.id)
    return attend(chore, visit, one, title, back, "participants")


def _add_page(name: str, chore: Chore[Participant]) -> None:
    @router.api_route(f"{PARTICIPANT}/{name}", methods=["GET", "POST"])
    def page(
        visit: Annotated[StudyVisit, in_study(chore.permission)], participant: Identifier
    ) -> Response:
        return _attend(chore, visit, participant)


for _name, _chore in CHORES.items():
    _add_page(_name, _chore)


@router.post(PARTICIPANT + "/status/{status}")
def change_status(visit: Coordinator, participant: Identifier, status: Status) -> Response:
    """Release 0.1.0's address for three of them."""
    return _attend(CHORES[_BY_STATUS[status]], visit, participant)
