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
from app.service.decisions.outcomes import in_force
from app.service.participants.lookups import get_participant
from app.service.runtime import Runtime, Study
from app.store.decisions import plans, traces
from app.store.participants import ParticipantKey
from app.trial.errors import NotFound
from app.trial.schedule.calendar import with_offset


def no_decision(index: int) -> NotFound:
    return NotFound("decision_not_found", f"the participant has no decision at point {index}")


def get_decision(runtime: Runtime, study: Study, participant_id: str, index: int) -> DecisionTrace:
    get_participant(runtime, study, participant_id)
    key = ParticipantKey(study.id, participant_id)
    with runtime.requests.connect() as db:
        trace = traces.trace(db, key, index)
        if trace is None:
            raise no_decision(index)
        rewards = [
            RewardRevision.of(r, reward_sent=r.as_sent) for r in traces.rewards_of(db, key, index)
        ]
        further = traces.outcomes_of(db, key, index)
        return DecisionTrace.of(
            _completed(db, key, trace),
            deliveries=traces.deliveries_of(db, key, index),
            rewards=rewards,
            outcomes=in_force(further),
            outcome_revisions=[OutcomeRevision.of(one, value_sent=one.as_sent) for one in further],
        )


def list_decisions(
    runtime: Runtime, study: Study, participant_id: str, request: PageRequest
) -> Page[DecisionRecord]:
    get_participant(runtime, study, participant_id)
    key = ParticipantKey(study.id, participant_id)
    with runtime.requests.connect() as db:
        page = traces.page(db, key, request)
        return page.map(lambda trace: DecisionRecord.of(_completed(db, key, trace)))


def _completed(db: Connection, key: ParticipantKey, trace: Mapping[Any, Any]) -> dict[str, object]:
    """Auditors see what was drawn, also where it was cancelled."""
    index, report = trace["index"], trace["report"]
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
