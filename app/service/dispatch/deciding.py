"""Decide a point as if the participant's phone had asked at its moment, and queue its texts."""

from dataclasses import replace
from datetime import datetime, timedelta

from sqlalchemy import Connection

from app.service.decisions.decide import add_decision
from app.service.decisions.reports import Submission
from app.service.dispatch.agenda import TimedPoint
from app.service.participants.locked import LockedParticipant
from app.service.participants.past_settings import PastSettings
from app.service.runtime import Runtime
from app.store import latest_states
from app.store.decisions.records import StoredDecision
from app.store.dispatch import outbox
from app.store.dispatch.outbox import QueuedText, TextType
from app.store.monitoring import incidents
from app.trial.assignment.availability import DecisionRequest
from app.trial.dispatch import questions
from app.trial.errors import Invalid
from app.trial.participants.situations import missing_states
from app.trial.protocol import ranges
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.records import seals
from app.trial.states.design import State


def decide_point(
    runtime: Runtime,
    db: Connection,
    participant: LockedParticipant,
    due: TimedPoint,
    was_overdue_by: timedelta,
) -> list[QueuedText]:
    """Store the point's report, decision, message and question, and return the last two.

    `was_overdue_by` is how much later than planned the service came to the participant.
    """
    point, moment = due
    rules = participant.rules_at(point)
    keys = rules.keys
    latest = latest_states.of(db, participant.key)
    state = _still_allowed(keys, latest.state)
    report = {"state": state}
    sent = Submission(point, seals.as_jsonb(report), keys.read_report(report), moment)
    asking = DecisionRequest(point, participant.now, latest.available, moment, "dispatched")
    decision, _ = add_decision(runtime, db, participant, sent, asking)

    lasts = timedelta(minutes=keys.expires_after_minutes or 0)
    texts = []
    if decision.action:
        texts.append(_new_text(participant, decision, "message", moment, moment + lasts))
    if keys.question and _is_asked(runtime, db, participant, due, decision):
        window = questions.window(keys.question, moment)
        texts.append(_new_text(participant, decision, "question", *window))
    outbox.add(db, texts)

    study_id, participant_id = participant.key
    unknown = [name for name in latest.state if name not in state]
    if decision.unavailable_reason == "unknown_state":
        unknown = missing_states(rules.needed_states, decision.state)
    if unknown:
        detail = f"no value within its range has been sent for {', '.join(unknown)}"
        evidence = {"participant_id": participant_id, "states": unknown}
        incidents.record(db, study_id, "unknown_state", detail, evidence=evidence)
    if decision.unavailable_reason == "stale" and was_overdue_by > lasts:
        detail = "the service reached points after they had expired, so they were not randomised"
        incidents.record(db, study_id, "late_points", detail)
    return texts


def _still_allowed(keys: ResolvedKeys, state: State) -> State:
    """Return the latest values without those that an amendment has since put out of range."""

    def is_allowed(name: str) -> bool:
        try:
            ranges.check_state(keys, name, state[name], keys.reported_states[name])
        except Invalid:
            return False
        return True

    return {
        name: state[name] for name in state if name in keys.reported_states and is_allowed(name)
    }


def _is_asked(
    runtime: Runtime,
    db: Connection,
    participant: LockedParticipant,
    due: TimedPoint,
    decision: StoredDecision,
) -> bool:
    """Whether the point's question is asked.

    That never depends on a cap or an action, or else missing outcomes would follow from messages.
    """
    if decision.unavailable_reason == "lost":
        return False
    if decision.unavailable_reason == "stale":  # a stop may have ended since
        then = PastSettings(runtime, db, participant).at(due.moment)
        if then.stop_of(due.point, due.moment):
            return False
    return not participant.in_force.stop_of(due.point, participant.now)


def _new_text(
    participant: LockedParticipant,
    decision: StoredDecision,
    text_type: TextType,
    send_at: datetime,
    expires_at: datetime,
) -> QueuedText:
    """Return the outbox's row for a point's message or question."""
    place = (*participant.key, decision.index, text_type)
    outbox_id = seals.seal_values(participant.study.seed, ["outbox", *place]).hex()
    queued = QueuedText(*place, outbox_id, send_at, expires_at, "waiting", due_at=send_at)
    if text_type == "question" and expires_at <= participant.now:
        detail = "its time was over when the service reached its point"
        return replace(queued, status="expired", detail=detail, due_at=None, closed_at=expires_at)
    return queued
