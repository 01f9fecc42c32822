"""Make a decision: once per point, committed before anyone sees it."""

from pydantic import Field
from sqlalchemy import Connection

from app.service.access.senders import Sender
from app.service.decisions import reports
from app.service.decisions.answering import answer_of
from app.service.decisions.answers import Decision
from app.service.decisions.confirming import confirm
from app.service.decisions.randomising import new_decision
from app.service.decisions.recalling import recall_further_history
from app.service.decisions.refusals import noticing_refusals
from app.service.participants.locked import LockedParticipant
from app.service.participants.plans import Plans
from app.service.runtime import Runtime, StoreResult
from app.store.decisions import traces
from app.store.decisions.records import StoredDecision, StoredReport
from app.store.monitoring import incidents
from app.trial.assignment.availability import DecisionRequest, lost_or_stale_reason
from app.trial.assignment.caps import BURST_MINUTES, event_is_near
from app.trial.errors import Conflict
from app.trial.schedule.clocks import clock_doubt
from app.trial.schedule.points import MOST_EVENTS


class NewDecision(reports.NewReport):
    """A request for one decision point's decision, with the report on that point."""

    available: bool = Field(default=True, description="False where no message may be sent.")
    points_left: float | None = Field(
        default=None,
        ge=0,
        le=MOST_EVENTS,
        description="For a budget: how many more available points the app expects today.",
    )


def decide(runtime: Runtime, sender: Sender, new: NewDecision) -> StoreResult[Decision]:
    """Store a point's report and decision in one transaction, and return the decision.

    A point that already has a decision gets that one, and is never drawn again.
    """
    noticing = noticing_refusals(runtime, sender, available=new.available)
    with noticing, runtime.decisions.begin() as db:
        participant, sent = reports.receive(runtime, db, sender, new)
        stored_report = reports.repeated_report(db, participant, sent)
        if sent.point.index in participant.history.actions:
            answer = _stored_answer(runtime, db, participant, sent, stored_report, new)
            return StoreResult(answer, created=False)

        points_left = None if new.points_left is None else abs(new.points_left)  # never -0.0
        asking = DecisionRequest(
            sent.point,
            participant.now,
            available=new.available,
            at=sent.at,
            origin="asked",
            points_left=points_left,
        )
        decision, report = add_decision(runtime, db, participant, sent, asking, stored_report)
        return StoreResult(answer_of(db, participant, decision, report), created=True)


def add_decision(
    runtime: Runtime,
    db: Connection,
    participant: LockedParticipant,
    sent: reports.Submission,
    asking: DecisionRequest,
    stored_report: StoredReport | None = None,
) -> tuple[StoredDecision, StoredReport]:
    """Make and store an undecided point's decision, with its report unless that is stored.

    A phone's request and the service's own clock both come here, each within its transaction.
    """
    is_phones = asking.origin == "asked"
    if stored_report:
        report = stored_report
        new_records = reports.ReportRecords()
    else:
        notes = _notes_on_clock(participant, asking) if is_phones else []
        report, new_records = reports.prepare_report(db, participant, sent, notes)
    participant.check_taking_records()
    _check_order(participant, asking)

    recall_further_history(db, participant, asking)
    decision = new_decision(db, participant, asking, sent.report)
    if is_phones:
        _raise_incidents(db, participant, asking, decision)
    reports.store(db, participant, new_records, decision)
    if participant.row.plans_reviewed is not None:  # they have points decided ahead
        _update_plans(runtime, db, participant, asking, decision.action)
    return decision, report


def _stored_answer(
    runtime: Runtime,
    db: Connection,
    participant: LockedParticipant,
    sent: reports.Submission,
    report: StoredReport | None,
    new: NewDecision,
) -> Decision:
    """Answer a repeat, or the first request for a point that was decided ahead.

    A first request settles the point's plan. A repeat is refused if its `available` differs.
    """
    decision = traces.decision(db, participant.key, sent.point.index)
    assert decision, "it is in the history"
    planned = participant.history.plans.get(sent.point.index)
    if planned and planned.plan.stage != "asked":
        report = report or _add_late_report(db, participant, sent, new)
        participant.check_taking_records(is_late=True)
        confirm(runtime, db, participant, sent.point, sent.at, new.available)
        return answer_of(db, participant, decision, report)
    answer = answer_of(db, participant, decision, report)
    requested = planned.plan.requested_available if planned else decision.requested_available
    if requested not in (None, new.available):
        raise reports.conflicting(sent, "a different value of `available`", answer)
    return answer


def _add_late_report(
    db: Connection, participant: LockedParticipant, sent: reports.Submission, new: NewDecision
) -> StoredReport:
    """Store the first report on a point that was decided ahead, and return it.

    If an old `at` alone names the point, a slow clock looks just like a late upload, so that raises
    a `wrong_clock` incident.
    """
    doubt = None if new.day or new.sent_at else clock_doubt(sent.at, participant.now)
    report = reports.add_report(db, participant, sent, [f"{doubt}."] if doubt else [])
    if doubt:
        study_id, participant_id = participant.key
        incidents.record(db, study_id, "wrong_clock", doubt, participant_id)
    return report


def _update_plans(
    runtime: Runtime,
    db: Connection,
    participant: LockedParticipant,
    asking: DecisionRequest,
    action: int,
) -> None:
    """Settle the points decided ahead before this one, and cancel later ones that it rules out."""
    participant.history.add_decision(asking.point, asking.moment, action, None)
    plans = Plans(runtime, db, participant)
    if plans.heed_decision(asking, action):
        plans.save()


def _raise_incidents(
    db: Connection,
    participant: LockedParticipant,
    asking: DecisionRequest,
    decision: StoredDecision,
) -> None:
    """Raise an incident if the phone's clock looks wrong, or if events come in a burst."""
    study_id, participant_id = participant.key
    if doubt := clock_doubt(asking.at, asking.now):
        incidents.record(db, study_id, "wrong_clock", doubt, participant_id)
    has_minimum_gap = participant.rules_at(asking.point).values_of("min_minutes_between_events")
    is_near = event_is_near(BURST_MINUTES, participant.history, asking.point, asking.moment)
    if decision.available and is_near and not has_minimum_gap:
        detail = f"events within {60 * BURST_MINUTES:.0f} seconds were each randomised"
        incidents.record(
            db, study_id, "event_bursts", detail, participant_id, {"index": decision.index}
        )


def _notes_on_clock(participant: LockedParticipant, asking: DecisionRequest) -> list[str]:
    """Return a note for the answer if the request's `at` is doubtful, or is needed and missing."""
    if doubt := clock_doubt(asking.at, asking.now):
        return [f"{doubt}."]
    if asking.at or participant.rules_at(asking.point).keys.expires_after_minutes is None:
        return []
    return ["Without `at`, nobody can tell whether this request has expired."]


def _check_order(participant: LockedParticipant, asking: DecisionRequest) -> None:
    """Refuse a point that comes before the latest reported one, unless an event, lost or stale.

    A later report counts even without a decision: it would be the reward of a message that was not
    yet decided.
    """
    point = asking.point
    standing = participant.row
    latest = standing.last_reported
    if point.index >= latest:
        return
    rules = participant.rules_at(point)
    is_event = point.component in rules.schedule.triggered
    if not (
        is_event or lost_or_stale_reason(asking, rules, standing.settings, participant.history)
    ):
        raise Conflict(
            "out_of_order",
            f"point {point.index} comes before point {latest}, which is already recorded; "
            "send the report to /reports",
        )
