"""Record what became of a message. Learning keeps the assigned action whatever is said here."""

from pydantic import Field
from sqlalchemy import Connection

from app.service.access.senders import Sender
from app.service.decisions.answers import Delivery
from app.service.decisions.lookups import no_decision
from app.service.participants.locking import lock
from app.service.runtime import Runtime, StoreResult
from app.store.decisions import plans, records, traces
from app.store.decisions.records import ReportedStatus, StoredDecision, StoredDelivery
from app.store.monitoring import incidents
from app.store.participants import ParticipantKey
from app.trial.assignment.caps import CAPS
from app.trial.errors import Conflict
from app.trial.fields import Input, Instant, Prose

_MOST_DELIVERIES = 20  # for one decision


class NewDelivery(Input):
    """A phone's word that a message was shown, was opened, or failed."""

    status: ReportedStatus
    occurred_at: Instant | None = Field(default=None, description="When, by the phone's clock.")
    detail: Prose | None = Field(default=None, description="Why it failed, for example.")
    only_if_assigned: bool = Field(
        default=False,
        description="For a phone that never heard the decision: without a message, store nothing.",
    )


def record_delivery(
    runtime: Runtime, sender: Sender, index: int, new: NewDelivery
) -> StoreResult[Delivery]:
    """Store what became of the message at this point. A repeat gets the stored record."""
    with runtime.decisions.begin() as db:
        key, _ = sender.admit(runtime, db)
        participant = lock(runtime, db, key)
        decision = traces.decision(db, participant.key, index)
        if decision is None:
            raise no_decision(index)
        if new.only_if_assigned and not _has_a_message(db, key, decision):
            raise Conflict("no_message", f"point {index} has no message, so nothing was stored")
        deliveries = traces.deliveries_of(db, participant.key, index)
        for earlier in deliveries:
            if (earlier.status, earlier.occurred_at) == (new.status, new.occurred_at):
                return StoreResult(Delivery.of(earlier), created=False)
        participant.check_taking_records(is_late=True)
        if len(deliveries) >= _MOST_DELIVERIES:
            raise Conflict("too_many_deliveries", f"a decision takes {_MOST_DELIVERIES} of these")
        if new.status != "failed":
            _raise_incident_unless_assigned(db, key, decision, new.status)
        delivery = StoredDelivery(
            *participant.key,
            index,
            **new.model_dump(exclude={"only_if_assigned"}),
            received_at=participant.now,
            log_position=participant.row.log_position,
        )
        records.add_delivery(db, participant.study.seed, delivery)
    return StoreResult(Delivery.of(delivery), created=True)


def _has_a_message(db: Connection, key: ParticipantKey, decision: StoredDecision) -> bool:
    """Return whether the decision assigned a message that has not been cancelled."""
    return bool(decision.action) and _cancellation(db, key, decision) is None


def _cancellation(db: Connection, key: ParticipantKey, decision: StoredDecision) -> str | None:
    """Return why a point that was decided ahead no longer stands, or None if it does."""
    planned = plans.in_force(db, key, decision.index, decision.index).get(decision.index)
    return planned.plan.unavailable_reason if planned else None


def _raise_incident_unless_assigned(
    db: Connection, key: ParticipantKey, decision: StoredDecision, status: ReportedStatus
) -> None:
    """Tell staff of a shown message that was never assigned, or that had been cancelled."""
    if decision.unavailable_reason == "lost":  # the phone may rightly hold a message for it
        return
    cancellation = _cancellation(db, key, decision)
    if not decision.action or cancellation in CAPS:
        kind = "unassigned_message"
        circumstance = "where none was assigned"
    elif cancellation == "cancelled":
        kind = "cancelled_message_shown"
        circumstance = "which had been cancelled"
    else:
        return
    detail = f"a message was {status} at point {decision.index}, {circumstance}"
    incidents.record(db, key.study_id, kind, detail, key.participant_id, {"index": decision.index})
