"""Read decisions, with all that belongs to them."""

from collections.abc import Mapping
from typing import Any

from sqlalchemy import Connection

from app.postgres.paging import Page, PageRequest
from app.service.decisions.answers import (
    DecisionRecord,
    DecisionTrace,
    OutcomeRevision,
    RewardRevision,
    unavailable,
)
from app.service.decisions.outcomes import current_values
from app.service.participants.lookups import get_participant
from app.service.runtime import Runtime, Study
from app.store.decisions import plans, traces
from app.store.dispatch import outbox, readings
from app.store.participants import ParticipantKey
from app.trial.errors import NotFound
from app.trial.schedule.calendar import with_offset


def no_decision(index: int) -> NotFound:
    """Return the refusal for a point that has no decision."""
    return NotFound("decision_not_found", f"the participant has no decision at point {index}")


def get_decision(runtime: Runtime, study: Study, participant_id: str, index: int) -> DecisionTrace:
    """Return one decision's full record, with its deliveries, rewards and outcomes."""
    get_participant(runtime, study, participant_id)
    key = ParticipantKey(study.id, participant_id)
    with runtime.requests.connect() as db:
        trace = traces.trace(db, key, index)
        if trace is None:
            raise no_decision(index)
        rewards = [
            RewardRevision.of(reward, reward_sent=reward.as_sent)
            for reward in traces.rewards_of(db, key, index)
        ]
        outcomes = traces.outcomes_of(db, key, index)
        is_dispatched = trace["origin"] == "dispatched"
        return DecisionTrace.of(
            _record_fields(db, key, trace),
            texts=outbox.of_point(db, key, index) if is_dispatched else [],
            readings=readings.of(db, key, index=index) if is_dispatched else [],
            deliveries=traces.deliveries_of(db, key, index),
            rewards=rewards,
            outcomes=current_values(outcomes),
            outcome_revisions=[
                OutcomeRevision.of(outcome, value_sent=outcome.as_sent) for outcome in outcomes
            ],
        )


def list_decisions(
    runtime: Runtime, study: Study, participant_id: str, request: PageRequest
) -> Page[DecisionRecord]:
    """Return a page of the participant's decisions, as auditors see them."""
    get_participant(runtime, study, participant_id)
    key = ParticipantKey(study.id, participant_id)
    with runtime.requests.connect() as db:
        page = traces.page(db, key, request)
        return page.map(lambda trace: DecisionRecord.of(_record_fields(db, key, trace)))


def _record_fields(
    db: Connection, key: ParticipantKey, trace: Mapping[Any, Any]
) -> dict[str, object]:
    """Return the fields of a `DecisionRecord`: the stored trace, and what the point's plan adds.

    Auditors see what was drawn, also where it was cancelled.
    """
    index = trace["index"]
    report = trace["report"]
    record = dict(trace) | {
        "at": with_offset(trace["at"], trace["utc_offset"]),
        "notes": trace["notes"] or [],
        "confirmed": report is not None,
        "cancels": plans.cancelled_by(db, key, index, first=1) if report is not None else [],
    }
    if trace["origin"] != "ahead":
        return record
    plan = plans.in_force(db, key, index, index)[index].plan
    record |= {"decided_ahead": True, "at": plan.at, "withheld": plan.withheld}
    if plan.requested_available is not None:
        record["requested_available"] = plan.requested_available
    if plan.is_cancelled:
        return record | {"cancelled": True, "cancelled_by": plan.cause}
    if plan.unavailable_reason:
        return record | unavailable(plan.unavailable_reason) | {"message_draw": None}
    return record
