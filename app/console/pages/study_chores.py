"""The changes to a whole study."""

from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial
from operator import attrgetter
from typing import Annotated, Any, TypeVar
from zoneinfo import ZoneInfo

from fastapi import APIRouter, Response

from app.console.chores import Chore, Field, Preview, attend, on_offer
from app.console.visits import STUDY, Reader, StudyVisit, in_study
from app.service.access.callers import Permission
from app.service.audit.staff_log import changes_to_study
from app.service.studies import amendments, changes, clock
from app.service.studies.amendments import NewAmendment
from app.service.studies.answers import Study
from app.service.studies.lookups import describe_study
from app.tabular.toml_files import toml_keys
from app.trial.errors import Invalid
from app.trial.fields import Instant, parse_value
from app.trial.protocol import amendments as rules
from app.trial.protocol.notes import protocol_notes
from app.trial.protocol.policy_kinds import LEARNING_POLICIES
from app.trial.schedule.zones import spell_time_zone
from app.web.lanes import in_lane
from app.web.templating import differences

router = APIRouter()

_Result = TypeVar("_Result")

_OTHER_KEYS = "As in a protocol file, such as late_hours = 8."
# The keys that are most often amended. Each field is named for its key.
_AMENDABLE = (
    Field("Days for each participant", "days", type="number", required=True),
    Field("Lowest probability", "allocation.lower", type="number", required=True),
    Field("Highest probability", "allocation.upper", type="number", required=True),
    Field("Probability under the fixed policy", "fixed_probability", type="number", required=True),
    Field("Most messages in a day", "max_messages_per_day", type="number"),
    Field("Fewest points between messages", "min_points_between_messages", type="number"),
    Field("Time of the nightly update", "update_time", type="time", required=True),
    Field("Time zone", "timezone", required=True),
)


def _change(asked: changes.StudyChange) -> Callable[[StudyVisit, Study], None]:
    return lambda visit, _: changes.change_study(*visit.acting, asked, visit.form.reason())


def _close(visit: StudyVisit, _study: Study) -> Response:
    line = changes.close_study(*visit.acting, visit.form.reason())
    return visit.page("fingerprint.html", line=line, study_status="closed")


def _clock_fields(visit: StudyVisit, study: Study) -> list[Field]:
    zone = visit.study.protocol.timezone
    now = study.now.astimezone(ZoneInfo(zone))
    hint = f"In {zone}. It now reads {now:%d %b %Y, %H:%M}."
    tomorrow = f"{now + timedelta(days=1):%Y-%m-%dT%H:%M}"
    return [Field("New time", "time", tomorrow, "datetime-local", True, hint)]


def _move_clock(visit: StudyVisit, _study: Study) -> None:
    try:
        typed = datetime.fromisoformat(visit.form.fields.get("time", ""))
    except ValueError:
        raise Invalid("invalid_input", "time: must be a date with a time of day") from None
    now = parse_value(
        Instant, typed.replace(tzinfo=ZoneInfo(visit.study.protocol.timezone)), "time"
    )
    clock.advance_clock(*visit.acting, now, visit.form.reason())


def _amendment_fields(visit: StudyVisit, _study: Study) -> list[Field]:
    protocol = visit.study.protocol
    learners = [protocol.policy] if protocol.policy in LEARNING_POLICIES else LEARNING_POLICIES
    policies = [*learners, "fixed", *["budget"] * bool(protocol.budget)]
    return [
        Field("Policy", "policy", protocol.policy, required=True, choices=policies),
        *(field._replace(value=attrgetter(field.name)(protocol)) for field in _AMENDABLE),
        Field("Other keys", "keys", type="lines", hint=_OTHER_KEYS),
    ]


def _with_amendment(visit: StudyVisit, use: Callable[[NewAmendment], _Result]) -> _Result:
    typed, keys = visit.form.fields, dict[str, Any](visit.form.only("policy"))
    for field in _AMENDABLE:
        section, _, name = field.name.rpartition(".")
        (keys.setdefault(section, {}) if section else keys)[name] = _value(
            field, typed.get(field.name)
        )
    with toml_keys(typed.get("keys", "# none").encode()) as others:
        return use(NewAmendment(changes=rules.merged(keys, others), reason=visit.form.reason()))


def _value(field: Field, text: str | None) -> object:
    if text is None and field.required:
        raise Invalid("invalid_input", f"{field.label} is required")
    if text is None or field.type != "number":
        return text and (spell_time_zone(text) if field.name == "timezone" else text)
    try:
        return float(text)
    except ValueError:
        raise Invalid("invalid_input", f"{field.label} must be a number") from None


def _preview_amendment(visit: StudyVisit, _study: Study) -> Preview:
    old = visit.study.protocol
    new = _with_amendment(visit, partial(amendments.as_amended, visit.runtime, visit.study))
    pairs = {key: (to["before"], to["after"]) for key, to in rules.differences(old, new).items()}
    doubts = [note for note in protocol_notes(new) if note not in protocol_notes(old)]
    shorter = f"Anyone past day {new.days} finishes at once, and gets no more decisions."
    return Preview(differences(pairs), doubts + [shorter] * (new.days < old.days))


def _amend(visit: StudyVisit, _study: Study) -> None:
    _with_amendment(visit, partial(amendments.amend_protocol, *visit.acting))


CHORES: dict[str, Chore[Study]] = {
    "pause": Chore(
        "Stop all messages",
        Permission.MANAGE,
        "From this moment nobody in the study is assigned a message, until someone resumes. "
        "Reports are still taken. Messages that were already assigned are not called back. "
        "Those decided ahead are cancelled, but an offline phone shows them until it connects.",
        _change("pause"),
        lambda study: study.status == "active",
        is_grave=True,
    ),
    "resume": Chore(
        "Resume messages",
        Permission.MANAGE,
        "Messages are randomised again. Participants who were paused singly stay paused.",
        _change("resume"),
        lambda study: study.status == "paused",
    ),
    "clock": Chore(
        "Move the clock",
        Permission.MANAGE,
        "The rehearsal's time jumps ahead, and the updates then due run. It cannot be moved back.",
        _move_clock,
        lambda study: study.clock == "simulated",
        _clock_fields,
    ),
    "amend": Chore(
        "Amend the protocol",
        Permission.ADMINISTER,
        "A new version of the protocol holds from the next request on. Earlier decisions keep "
        "theirs. The terms, their priors and the times of day can never change.",
        _amend,
        lambda study: study.status != "closed",
        _amendment_fields,
        _preview_amendment,
    ),
    "close": Chore(
        "Close the study",
        Permission.ADMINISTER,
        "Nothing more is recorded or scheduled, and phones are refused, also for late reports and "
        "rewards. A last update runs, and you get a fingerprint to keep. An admin can reopen it.",
        _close,
        lambda study: study.status != "closed",
        is_grave=True,
    ),
    "reopen": Chore(
        "Reopen the study",
        Permission.ADMINISTER,
        "Phones are answered again, and the nightly updates go on. If it was paused, it stays so.",
        _change("reopen"),
        lambda study: study.status == "closed",
    ),
}


@router.get(STUDY + "/manage")
def manage_page(visit: Reader, done: bool = False) -> Response:
    described = describe_study(*visit.acting)
    chores = on_offer(CHORES, visit, described)
    history = changes_to_study(visit.runtime, visit.study)[::-1]
    return visit.page("manage.html", described=described, chores=chores, history=history, done=done)


def _add_page(name: str, chore: Chore[Study]) -> None:
    def show_or_do(visit: StudyVisit) -> Response:
        described = describe_study(*visit.acting)
        return attend(chore, visit, described, chore.label, visit.url("manage"), "manage")

    @router.api_route(f"{STUDY}/manage/{name}", methods=["GET", "POST"], name=f"{name}_study")
    async def page(visit: Annotated[StudyVisit, in_study(chore.permission)]) -> Response:
        return await in_lane(visit.request, show_or_do, visit)


for _name, _chore in CHORES.items():
    _add_page(_name, _chore)
