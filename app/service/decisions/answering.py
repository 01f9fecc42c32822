"""What a phone is told of a stored decision."""

from sqlalchemy import Connection

from app.service.decisions.answers import Decision, unavailable
from app.service.participants.locked import LockedParticipant
from app.store.decisions import plans
from app.store.decisions.records import StoredDecision, StoredReport
from app.trial.participants.plans import CANCELLED


def answer_of(
    db: Connection,
    participant: LockedParticipant,
    decision: StoredDecision,
    report: StoredReport | None,
) -> Decision:
    """Return what the phone is told of a stored decision, given the point's plan and report.

    Once the phone has asked for the point, the answer never changes.
    """
    cancels = []
    if report and participant.row.plan_count:
        first_index = participant.study.rules.schedule.on_days(decision.day - 2, decision.day).start
        cancels = plans.cancelled_by(db, participant.key, decision.index, first_index)
    answer: dict[str, object] = {"at": decision.local_at, "cancels": cancels}
    answer["notes"] = report.notes if report else []
    if decision.origin == "ahead":
        answer |= _fields_from_plan(participant, decision.index)
    return Decision.of(decision, **answer)


def _fields_from_plan(participant: LockedParticipant, index: int) -> dict[str, object]:
    """Return the answer's fields that follow from the plan of a point that was decided ahead."""
    planned = participant.history.plans[index]
    plan = planned.plan
    now = participant.now
    answer: dict[str, object] = {"decided_ahead": True, "at": plan.at}
    if plan.is_cancelled:
        return answer | unavailable(CANCELLED) | {"cancelled": True, "cancelled_by": plan.cause}
    if plan.unavailable_reason:
        return answer | unavailable(plan.unavailable_reason)
    if participant.in_force.holds_back(planned, now):
        return answer | unavailable(CANCELLED) | {"cancelled": True, "withheld": True}
    return answer
