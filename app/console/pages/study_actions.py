"""The changes that staff can make to a whole study, with a page for each."""

from collections.abc import Callable
from datetime import datetime, timedelta
from functools import partial
from operator import attrgetter
from typing import Annotated, Any, TypeVar
from zoneinfo import ZoneInfo

from fastapi import APIRouter, Response

from app.console.staff_actions import Field, Preview, StaffAction, handle_action, offered_actions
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


def _run_change(change: changes.StudyChange) -> Callable[[StudyVisit, Study], None]:
    """Return a `run` that pauses, resumes or reopens the study, with the form's reason."""
    return lambda visit, _: changes.change_study(*visit.acting, change, visit.form.reason())


def _close(visit: StudyVisit, _study: Study) -> Response:
    """Close the study, and show its fingerprint."""
    line = changes.close_study(*visit.acting, visit.form.reason())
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
    clock.advance_clock(*visit.acting, now, visit.form.reason())


def _amendment_fields(visit: StudyVisit, _study: Study) -> list[Field]:
    """Return the fields for the policy and the usual keys, and a box for any others as TOML."""
    protocol = visit.study.protocol
    learners = [protocol.policy] if protocol.policy in LEARNING_POLICIES else LEARNING_POLICIES
    policies = [*learners, "fixed"]
    if protocol.budget:
        policies.append("budget")
    return [
        Field("Policy", "policy", protocol.policy, required=True, choices=policies),
        *(field._replace(value=attrgetter(field.name)(protocol)) for field in _AMENDABLE),
        Field("Other keys", "keys", type="lines", hint=_OTHER_KEYS),
    ]


def _with_amendment(visit: StudyVisit, use: Callable[[NewAmendment], _Result]) -> _Result:
    """Call `use` with the amendment in the form, and return its result.

    The call is made here, so that a refusal can say that a key is in the TOML's wrong section.
    """
    typed = visit.form.fields
    keys = dict[str, Any](visit.form.only("policy"))
    for field in _AMENDABLE:
        table_name, _, name = field.name.rpartition(".")
        table = keys.setdefault(table_name, {}) if table_name else keys
        table[name] = _key_value(field, typed.get(field.name))
    with toml_keys(typed.get("keys", "# none").encode()) as other_keys:
        return use(NewAmendment(changes=rules.merged(keys, other_keys), reason=visit.form.reason()))


def _key_value(field: Field, text: str | None) -> object:
    """Convert a field's text to its key's value. Refuse a bad number, or a missing value."""
    if text is None:
        if field.required:
            raise Invalid("invalid_input", f"{field.label} is required")
        return None
    if field.type != "number":
        return spell_time_zone(text) if field.name == "timezone" else text
    try:
        return float(text)
    except ValueError:
        raise Invalid("invalid_input", f"{field.label} must be a number") from None


def _preview_amendment(visit: StudyVisit, _study: Study) -> Preview:
    """Say which of the protocol's keys the form would change, with any new warnings."""
    old = visit.study.protocol
    new = _with_amendment(visit, partial(amendments.as_amended, visit.runtime, visit.study))
    old_and_new = {
        key: (change["before"], change["after"])
        for key, change in rules.differences(old, new).items()
    }
    doubts = [note for note in protocol_notes(new) if note not in protocol_notes(old)]
    if new.days < old.days:
        doubts.append(f"Anyone past day {new.days} finishes at once, and gets no more decisions.")
    return Preview(differences(old_and_new), doubts)


def _amend(visit: StudyVisit, _study: Study) -> None:
    """Make a new version of the protocol, with the keys in the form."""
    _with_amendment(visit, partial(amendments.amend_protocol, *visit.acting))


STUDY_ACTIONS: dict[str, StaffAction[Study]] = {
    "pause": StaffAction(
        label="Stop all messages",
        permission=Permission.MANAGE,
        consequence=(
            "From this moment nobody in the study is assigned a message, until someone resumes. "
            "Reports are still taken. Messages that were already assigned are not called back. "
            "Those decided ahead are cancelled, but an offline phone shows them until it connects."
        ),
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
        run=_amend,
        offered=lambda study: study.status != "closed",
        fields=_amendment_fields,
        preview=_preview_amendment,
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
    async def page(visit: Annotated[StudyVisit, in_study(action.permission)]) -> Response:
        return await in_lane(visit.request, show_or_do, visit)


for _name, _action in STUDY_ACTIONS.items():
    _add_page(_name, _action)
