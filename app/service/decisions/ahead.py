"""Decide a participant's coming points now, for a phone that may be offline when they come."""

from datetime import datetime
from typing import Any

from pydantic import Field
from sqlalchemy import Connection

from app.service.access.senders import Sender
from app.service.decisions.answering import answer_of
from app.service.decisions.answers import DecisionsAhead
from app.service.decisions.randomising import new_decision
from app.service.decisions.recalling import recall_further_history
from app.service.decisions.refusals import noticing_refusals
from app.service.participants.locked import LockedParticipant
from app.service.participants.locking import lock
from app.service.participants.plans import Plans
from app.service.participants.stages import settle_due_stages
from app.service.runtime import Runtime, StoreResult
from app.store.decisions import further_history, records, traces
from app.store.decisions.records import StoredDecision
from app.trial.assignment.coming_points import REPORTS_SEARCHED, coming_points
from app.trial.errors import Conflict, Invalid
from app.trial.fields import Input, StateValue, Whole
from app.trial.protocol import ranges
from app.trial.protocol.declaring import MOST_DAYS_AHEAD
from app.trial.protocol.keys import DESIGNS
from app.trial.records.seals import as_jsonb
from app.trial.schedule.points import Point


class NewDecisionsAhead(Input):
    """A request to decide the coming days' points now, for a phone that may be offline."""

    days: Whole = Field(
        ge=1, le=MOST_DAYS_AHEAD, description="At most the protocol's `ahead_days`."
    )
    state: dict[str, StateValue] = Field(
        default_factory=dict, description="In a custom design: values newer than those reported."
    )


def decide_ahead(
    runtime: Runtime, sender: Sender, new: NewDecisionsAhead
) -> StoreResult[DecisionsAhead]:
    """Decide the participant's points of the coming days, and return their decisions.

    All of them are stored, or none. Those that were decided ahead before come as they are.
    """
    with noticing_refusals(runtime, sender), runtime.decisions.begin() as db:
        key, _ = sender.admit(runtime, db)
        participant = lock(runtime, db, key, every_reward=True)
        participant.check_taking_records()
        _check_days(participant, new.days)
        today = participant.calendar.day_at(participant.now)
        participant = settle_due_stages(runtime, db, participant, asked_day=today)
        assumed, notes = _assumed_report(db, participant, new)
        plans = Plans(runtime, db, participant)
        points = _coming_points(db, participant, new.days)
        stage_day = participant.study.protocol.next_stage_day(participant.row.stages or ())
        if stage_day and stage_day <= today + new.days:
            points = [point for point in points if point.day < stage_day]
            notes.append(f"Nothing from day {stage_day} on is decided until that day has begun.")
        if not participant.row.plan_count:
            plans.recall()
        indices = range(points[0].index, points[-1].index + 1) if points else range(0)
        decisions = {decision.index: decision for decision in traces.decisions_at(db, key, indices)}
        undecided = [point for point in points if point.index not in decisions]
        stop = participant.in_force.stop_at(participant.now)
        if stop in ("paused", "study_paused", "opted_out"):
            during = "an opt-out" if stop == "opted_out" else "a pause"
            notes.append(f"During {during}, nothing new is decided ahead.")
            undecided = []
        if undecided:
            decisions |= _decide_points(db, participant, plans, undecided, assumed)
        answers = [
            answer_of(db, participant, decisions[point.index], None)
            for point in points
            if point.index in decisions
        ]
        notes += _notes_on_times(participant, points)
    answer = DecisionsAhead(participant_id=key.participant_id, decisions=answers, notes=notes)
    return StoreResult(answer, created=bool(undecided))


def _decide_points(
    db: Connection,
    participant: LockedParticipant,
    plans: Plans,
    points: list[Point],
    assumed: dict[str, Any],
) -> dict[int, StoredDecision]:
    """Draw each point as if it will be available, in time order, and give it its first plan.

    The decisions are stored, and returned by index.
    """
    study = participant.study
    report = study.protocol.read_report(assumed)
    decisions = {}
    recalled = set()
    for asking in plans.requests_for(points):
        point = asking.point
        if (point.day, point.component) not in recalled:
            recall_further_history(db, participant, asking)
            recalled.add((point.day, point.component))
        decision = new_decision(db, participant, asking, report, assumed)
        decisions[point.index] = decision
        probability = decision.probability if decision.available else None
        stages = decision.stages or ()
        plans.add_drawn(asking, decision.action, probability, stages, decision.sequence)
    records.add_decisions(db, study.seed, list(decisions.values()))
    plans.review()
    plans.save()
    return decisions


def _check_days(participant: LockedParticipant, days: int) -> None:
    """Refuse the request unless the protocol allows deciding so many days ahead."""
    most = participant.study.protocol.ahead_days
    if not most:
        raise Conflict("not_ahead", "the protocol has no `ahead_days`, so nothing is decided ahead")
    if days > most:
        raise Invalid("invalid_input", f"days: must be at most {most}, the protocol's `ahead_days`")


def _assumed_report(
    db: Connection, participant: LockedParticipant, new: NewDecisionsAhead
) -> tuple[dict[str, Any], list[str]]:
    """Return the report that stands in at the coming points, and notes on the state that was sent.

    It is made from the participant's last reports, and any newer state in the request.
    """
    protocol = participant.study.protocol
    notes = []
    reports = [*further_history.last_reports(db, participant.key, REPORTS_SEARCHED)]
    if new.state:
        if protocol.design != "custom":
            raise Invalid("invalid_input", "state: this design takes it from the last report")
        sent = {"state": new.state}
        reports.append(sent)
        notes = ranges.check_report(protocol, sent, protocol.read_report(sent))
    return as_jsonb(DESIGNS[protocol.design].assumed(reports, protocol.reported_states)), notes


def _coming_points(db: Connection, participant: LockedParticipant, days: int) -> list[Point]:
    """Return the points of the next `days` days that can still be decided ahead."""
    schedule = participant.study.protocol.schedule_in(participant.row.arm)
    last_reported = traces.last_reported(db, participant.key)
    in_force = participant.in_force
    points = list(coming_points(schedule, in_force, participant.now, days, last_reported))
    for point in points:
        _check_has_time(participant, point, in_force.calendar.notification_time(point))
    return points


def _notes_on_times(participant: LockedParticipant, points: list[Point]) -> list[str]:
    """Return a warning if a point with no notification time could block that day's events."""
    calendar = participant.calendar
    if not calendar.schedule.triggered or all(map(calendar.notification_time, points)):
        return []
    return [
        "Without notification_times, a point counts from the start of its day, so its message "
        "can block that day's earlier events."
    ]


def _check_has_time(participant: LockedParticipant, point: Point, at: datetime | None) -> None:
    """Refuse the request if a minimum gap between messages needs a time that the point lacks."""
    caps = participant.rules_at(point).caps
    if at is None and any(name == "min_minutes_between_messages" for name, *_ in caps):
        raise Conflict(
            "no_notification_time",
            f"min_minutes_between_messages needs the time of {point.time_of_day}; set the "
            "participant's notification_times",
        )
