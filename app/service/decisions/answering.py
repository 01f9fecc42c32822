"""What a phone is told of a stored decision."""

from sqlalchemy import Connection

from app.service.decisions.answers import Decision, unavailable
from app.service.participants.locked import Locked
from app.store.decisions import plans
from app.store.decisions.records import StoredDecision, StoredReport
from app.trial.participants.plans import CANCELLED


def answer_of(
    db: Connection, participant: Locked, decision: StoredDecision, report: StoredReport | None
) -> Decision:
    """Once the phone has asked for the point, it never changes."""
    cancels = []
    if report and participant.standing.plan_count:
        first = participant.study.rules.schedule.on_days(decision.day - 2, decision.day).start
        cancels = plans.cancelled_by(db, participant.key, decision.index, first)
    answer: dict[str, object] = {"at": decision.local_at, "cancels": cancels}
    answer["notes"] = report.notes if report else []
    if decision.origin == "ahead":
        answer |= _as_planned(participant, decision.index)
    return Decision.of(decision, **answer)


def _as_planned(participant: Locked, index: int) -> dict[str, object]:
    plan, now = participant.history.plans[index].plan, participant.now
    answer: dict[str, object] = {"decided_ahead": True, "at": plan.at}
    if plan.is_cancelled:
        return answer | unavailable(CANCELLED) | {"cancelled": True, "cancelled_by": plan.cause}
    if plan.unavailable_reason:
        return answer | unavailable(plan.unavailable_reason)
    if participant.in_force.holds_back(plan, now):
        return answer | unavailable(CANCELLED) | {"cancelled": True, "withheld": True}
    return answer
