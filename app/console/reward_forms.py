"""The forms that correct or retract a participant's rewards."""

from typing import Annotated

import pydantic

from app.console.staff_actions import Field, Preview
from app.console.visits import StudyVisit
from app.service.access.callers import Permission
from app.service.access.senders import Sender
from app.service.decisions.lookups import get_decision
from app.service.decisions.rewards import NewReward, retract_rewards, submit_reward
from app.store.participants import Participant, ParticipantKey
from app.trial.errors import Invalid, NotFound
from app.trial.fields import Input, parse
from app.trial.protocol import ranges
from app.trial.protocol.declaring import MAX_DAYS
from app.trial.wording import words
from app.web.templating import differences

_Day = Annotated[int, pydantic.Field(ge=1, le=MAX_DAYS)]


class _Days(Input):
    """The form's range of study days, with both ends included."""

    first_day: _Day
    last_day: _Day


class _Point(Input):
    """The form's fields that name a scheduled point."""

    day: _Day
    time_of_day: str
    component: str | None = None


class _Event(Input):
    """The form's field that names an event, by its index."""

    event: Annotated[int, pydantic.Field(ge=1, le=10**9)]


def correction_fields(visit: StudyVisit, _participant: Participant) -> list[Field]:
    """Return the fields that name an event or a scheduled point, and its reward and outcomes."""
    protocol = visit.study.protocol
    has_events = bool(protocol.schedule.triggered)
    fields = []
    if has_events:
        fields.append(
            Field(
                "Event",
                "event",
                type="number",
                required=not protocol.times_of_day,
                hint="Its number in the timeline. With it, no day is needed.",
            )
        )
    if protocol.times_of_day:
        fields += [
            Field(
                "Day",
                "day",
                type="number",
                required=not has_events,
                hint="Of the decision that it followed.",
            ),
            Field("Time of day", "time_of_day", required=True, choices=protocol.times_of_day),
        ]
        if scheduled := [name for name, keys in protocol.components.items() if not keys.triggered]:
            fields.append(Field("Component", "component", required=True, choices=scheduled))
    hint = "" if protocol.components else f"From {protocol.reward}."
    fields.append(
        Field("Reward", "reward", type="number", required=not protocol.all_outcomes, hint=hint)
    )
    for name, limits in protocol.all_outcomes.items():
        label = words(name).capitalize()
        fields.append(Field(label, f"outcome:{name}", type="number", hint=f"From {limits}."))
    return fields


def _correction(visit: StudyVisit) -> tuple[int, NewReward]:
    """Return the index of the point that the form names, and its corrected reward and outcomes."""
    if event := visit.form.only("event"):
        index = parse(_Event, event, strict=False).event
    else:
        point = parse(_Point, visit.form.only(*_Point.model_fields), strict=False)
        index = visit.study.rules.schedule.point_at(**dict(point)).index
    fields = {**visit.form.only("reward"), "correction": True, "reason": visit.form.reason()}
    fields["outcomes"] = visit.form.group("outcome:")
    return index, parse(NewReward, fields, strict=False)


def preview_correction(visit: StudyVisit, participant: Participant) -> Preview:
    """Say which stored values the correction would replace, or refuse it if nothing was decided."""
    index, new = _correction(visit)
    try:
        stored = get_decision(visit.runtime, visit.study, participant.id, index)
    except NotFound as refusal:
        field = "event" if "event" in visit.form.fields else "day"
        raise Invalid(refusal.code, f"{field}: there was no decision at that point") from None
    keys = visit.study.protocol.keys_for(None, stored.component)
    doubts = ranges.check_number(keys, "reward", new.values.get(None), keys.reward)
    outcomes = {name: value for name, value in new.values.items() if name}
    doubts += ranges.check_outcomes(keys, outcomes, "outcomes")
    old_and_new = {
        name or "reward": (stored.outcomes.get(name) if name else stored.reward_sent, value)
        for name, value in new.values.items()
    }
    is_event = stored.component in visit.study.protocol.schedule.triggered
    point = f"event (point {index})" if is_event else stored.time_of_day
    when = ", ".join(filter(None, [f"day {stored.day}", point, stored.component]))
    return Preview([f"{when}: {phrase}" for phrase in differences(old_and_new)], doubts)


def correct_reward(visit: StudyVisit, participant: Participant) -> None:
    """Submit the form's reward and outcomes as a correction, in the visitor's name."""
    sender = Sender(
        key=None,
        address="",
        claimed=ParticipantKey(participant.study_id, participant.id),
        permission=Permission.COORDINATE,
        caller=visit.caller,
    )
    submit_reward(visit.runtime, sender, *_correction(visit))


def retract(visit: StudyVisit, participant: Participant) -> None:
    """Retract the participant's rewards on the form's days, in one component or in all."""
    days = parse(_Days, visit.form.only("first_day", "last_day"), strict=False)
    schedule = visit.study.protocol.schedule
    component = visit.form.fields.get("component")
    indices = schedule.on_days(days.first_day, days.last_day)
    points = [index for index in indices if component in (None, schedule.component_of(index))]
    key = ParticipantKey(participant.study_id, participant.id)
    if not retract_rewards(visit.runtime, visit.actor, key, points, visit.form.reason()):
        raise Invalid("invalid_input", "they have no reward on those days")


def retraction_fields(visit: StudyVisit, _participant: Participant) -> list[Field]:
    """Return the fields for a range of days and, in a study that has them, a component."""
    names = list(visit.study.protocol.components)
    every = [Field("Component", "component", choices=["", *names], hint="Left blank: all.")]
    return [
        *(every if names else []),
        Field("From their day", "first_day", type="number", required=True),
        Field("To their day", "last_day", type="number", required=True, hint="It is included."),
    ]
