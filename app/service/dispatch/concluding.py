"""Record what has become of a text: in the outbox and, for a message, as a delivery."""

from dataclasses import replace
from datetime import datetime
from typing import NamedTuple, Self

from sqlalchemy import Connection

from app.service.participants.locked import LockedParticipant
from app.store.decisions import records, traces
from app.store.decisions.records import DeliveryStatus, StoredDelivery
from app.store.dispatch import outbox
from app.store.dispatch.outbox import QueuedText, SendingStatus
from app.store.monitoring import incidents

_DELIVERY_STATUSES: dict[SendingStatus, DeliveryStatus] = {
    "sent": "sent",
    "delivered": "delivered",
    "unknown": "unknown",
    "failed": "failed",
    "expired": "failed",
    "stopped": "stopped",
}


class Stamp(NamedTuple):
    """What a study's new record is sealed with."""

    seed: str
    now: datetime
    log_position: int
    is_closed: bool  # a closed study takes no new record

    @classmethod
    def of(cls, participant: LockedParticipant) -> Self:
        """Return the stamp for a locked participant's records."""
        row = participant.row
        is_closed = row.study.status == "closed"
        return cls(participant.study.seed, participant.now, row.log_position, is_closed)


def conclude(
    db: Connection, stamp: Stamp, queued: QueuedText, status: SendingStatus, detail: str | None
) -> QueuedText:
    """Give a text a status after which it is not sent again, and return it."""
    queued = replace(queued, status=status, detail=detail, due_at=None)
    outbox.save(db, queued)
    if queued.type == "question" or stamp.is_closed:
        return queued
    delivery = StoredDelivery(
        *queued.key,
        queued.index,
        status=_DELIVERY_STATUSES[status],
        occurred_at=stamp.now,
        detail=detail,
        received_at=stamp.now,
        log_position=stamp.log_position,
    )
    if not _is_told(db, delivery, queued):
        records.add_delivery(db, stamp.seed, delivery)
    return queued


def tell_of_failure(db: Connection, queued: QueuedText, cause: str) -> None:
    """Raise the study's incident for a failing channel, which blinded staff cannot read."""
    detail = f"a text did not get through: {cause}"
    evidence = {"participant_id": queued.participant_id}
    incidents.record(db, queued.study_id, "channel_failing", detail, evidence=evidence)


def _is_told(db: Connection, delivery: StoredDelivery, queued: QueuedText) -> bool:
    """Whether this very failure is stored already, as the study's backend may report one too."""
    return delivery.status == "failed" and any(
        (earlier.status, earlier.occurred_at) == (delivery.status, delivery.occurred_at)
        for earlier in traces.deliveries_of(db, queued.key, queued.index)
    )
