"""Decide a participant's coming points now, for a phone that may be offline when they come."""

from collections.abc import Iterator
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
from app.service.participants.stages import next_stage_day, settle_due_stages
from app.service.runtime import Runtime, StoreResult
from app.store.decisions import further_history, records, traces
from app.store.decisions.records import StoredDecision
from app.trial.assignment.availability import DecisionRequest
from app.trial.errors import Conflict, Invalid
from app.trial.fields import Input, StateValue, Whole
from app.trial.participants.plans import PlannedPoint
from app.trial.protocol import ranges
from app.trial.protocol.declaring import MOST_DAYS_AHEAD
from app.trial.protocol.keys import DESIGNS
from app.trial.records.seals import as_jsonb
from app.trial.schedule.points import Point

_REPORTS_SEARCHED = 50  # how many recent reports are searched for each state's last value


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
        points = list(_coming_points(db, participant, new.days))
        if (stage_day := next_stage_day(participant)) and stage_day <= today + new.days:
            points = [point for point in points if point.day < stage_day]
            notes.append(f"Nothing from day {stage_day} on is decided until that day has begun.")
        if not participant.row.plan_count:
            plans.recall()
        indices = range(points[0].index, points[-1].index + 1) if points else range(0)
        decisions = {decision.index: decision for decision in traces.decisions_at(db, key, indices)}
        undecided = [point for point in points if point.index not in decisions]
        if participant.in_force.stop_at(participant.now) in ("paused", "study_paused"):
            notes.append("During a pause, nothing new is decided ahead.")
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
    history = participant.history
    planner = plans.planner
    study = participant.study
    report = study.protocol.read_report(assumed)
    decisions = {}
    recalled = set()
    first_plans = {point: planner.first_plan(point) for point in points}
    in_time_order = sorted(
        points, key=lambda point: history.order_of(point.index, first_plans[point].moment)
    )
    for point in in_time_order:
        plan = first_plans[point]
        asking = DecisionRequest(point, participant.now, at=plan.at, origin="ahead")
        if (point.day, point.component) not in recalled:
            recall_further_history(db, participant, asking)
            recalled.add((point.day, point.component))
        decision = new_decision(db, participant, asking, report, assumed)
        decisions[point.index] = decision
        planned = PlannedPoint(
            decision.action, decision.available, study.protocol_version, plan, decision.stages or ()
        )
        earlier = history.before(point.index, plan.moment, participant.now)
        plan = planner.with_caps(point, planned, earlier)
        probability = decision.probability if decision.available else None
        history.add_decision(point, asking.moment, decision.action, probability)
        history.set_plan(point.index, planned)
        plans.change(point.index, plan, decision.sequence)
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
    reports = [*further_history.last_reports(db, participant.key, _REPORTS_SEARCHED)]
    if new.state:
        if protocol.design != "custom":
            raise Invalid("invalid_input", "state: this design takes it from the last report")
        sent = {"state": new.state}
        reports.append(sent)
        notes = ranges.check_report(protocol, sent, protocol.read_report(sent))
    return as_jsonb(DESIGNS[protocol.design].assumed(reports, protocol.reported_states)), notes


def _coming_points(db: Connection, participant: LockedParticipant, days: int) -> Iterator[Point]:
    """Yield the scheduled points of the next `days` days that can still be decided ahead.

    The days count from the first point that is neither past nor reported. Events are left out.
    """
    calendar = participant.calendar
    now = participant.now
    schedule = participant.study.protocol.schedule_in(participant.row.arm).due
    today = calendar.day_at(now)
    last_reported = traces.last_reported(db, participant.key)
    end_index = None
    first_open = max(today, participant.in_force.last_closed_day(now) + 1)
    for index in schedule.on_days(first_open, min(today + days, schedule.days)):
        point = schedule.point(index)
        if point.component in schedule.triggered:
            continue
        at = calendar.notification_time(point)
        if index <= last_reported.get(point.component, 0) or (at and at < now):
            continue
        end_index = end_index or index + days * schedule.slots_per_day
        if index >= end_index:
            return
        if schedule.is_scheduled(index, calendar.start_date) and calendar.has_consent(point.day):
            _check_has_time(participant, point, at)
            yield point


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
