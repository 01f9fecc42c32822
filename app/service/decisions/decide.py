"""Make a decision: once per point, committed before anyone sees it."""

from pydantic import Field
from sqlalchemy import Connection

from app.service.access.senders import Sender
from app.service.decisions import reports
from app.service.decisions.answers import Decision
from app.service.decisions.randomising import new_decision
from app.service.decisions.refusals import noticing_refusals
from app.service.participants.locking import Locked
from app.service.runtime import Runtime, Stored
from app.store.decisions import traces
from app.store.decisions.records import StoredReport
from app.store.monitoring import incidents
from app.trial.assignment.availability import Asking, why_not_at_all
from app.trial.errors import Conflict
from app.trial.schedule.clocks import clock_doubt
from app.trial.schedule.points import MOST_EVENTS


class NewDecision(reports.NewReport):
    available: bool = Field(default=True, description="False where no message may be sent.")
    points_left: float | None = Field(
        default=None,
        ge=0,
        le=MOST_EVENTS,
        description="For a budget: how many more available points the app expects today.",
    )


def decide(runtime: Runtime, sender: Sender, new: NewDecision) -> Stored[Decision]:
    noticing = noticing_refusals(runtime, sender, available=new.available)
    with noticing, runtime.decisions.begin() as db:
        participant, sent = reports.receive(runtime, db, sender, new)
        earlier = reports.repeated_report(db, participant, sent)
        if sent.point.index in participant.history.actions:
            return Stored(_stored_answer(db, participant, sent, earlier, new), created=False)
        points_left = None if new.points_left is None else abs(new.points_left)  # never -0.0
        asking = Asking(sent.point, participant.now, new.available, sent.at, False, points_left)
        if earlier:
            report, taken = earlier, reports.Taken()
        else:
            report, taken = reports.take_report(db, participant, sent, _notes(participant, asking))
        participant.check_taking_records()
        _check_order(participant, asking)
        decision = new_decision(db, participant, asking, sent.report)
        if doubt := clock_doubt(asking.at, asking.now):
            incidents.record(db, participant.study.id, "wrong_clock", doubt, sender.claimed[1])
        reports.store(db, participant, taken, decision)
        return Stored(reports.answer_of(db, decision, report), created=True)


def _stored_answer(
    db: Connection,
    participant: Locked,
    sent: reports.Submission,
    report: StoredReport | None,
    new: NewDecision,
) -> Decision:
    """A point that was decided ahead gets its report now."""
    decision = traces.decision(db, participant.key, sent.point.index)
    assert decision, "it is in the history"
    answer = reports.answer_of(db, decision, report or reports.add_report(db, participant, sent))
    if decision.requested_available != new.available and not answer.decided_ahead:
        raise reports.conflicting(sent, "a different value of `available`", answer)
    return answer


def _notes(participant: Locked, asking: Asking) -> list[str]:
    if doubt := clock_doubt(asking.at, asking.now):
        return [f"{doubt}."]
    if asking.at or participant.rules_at(asking.point).protocol.expires_after_minutes is None:
        return []
    return ["Without `at`, nobody can tell whether this request has expired."]


def _check_order(participant: Locked, asking: Asking) -> None:
    """A later report counts too: it would be the reward of a message that was not yet decided."""
    point, standing = asking.point, participant.standing
    if point.index >= (latest := standing.last_reported):
        return
    rules = participant.rules_at(point)
    is_event = point.component in rules.schedule.triggered
    if not (is_event or why_not_at_all(asking, rules, standing.study, standing.settings)):
        raise Conflict(
            "out_of_order",
            f"point {point.index} comes before point {latest}, which is already recorded; "
            "send the report to /reports",
        )
