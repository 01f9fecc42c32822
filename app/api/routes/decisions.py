from typing import Annotated

from fastapi import Response

from app.api import examples, schemas
from app.api.dependencies import (
    PARTICIPANT,
    Auditor,
    ParticipantId,
    Phone,
    PointIndex,
    keyed_router,
    repeatable,
)
from app.api.paging import ByIndex, listing
from app.service.decisions import lookups
from app.service.decisions.deliveries import NewDelivery, record_delivery

router = keyed_router("decisions")


@router.post(PARTICIPANT + "/decisions/{index}/delivery", **repeatable(schemas.Delivery))
def report_delivery(
    call: Phone,
    participant: ParticipantId,
    index: PointIndex,
    new: Annotated[NewDelivery, examples.DELIVERY],
    response: Response,
) -> object:
    """For that participant or a backend. Learning keeps the assigned action."""
    stored = record_delivery(call.runtime, call.study, participant, index, new)
    response.status_code = 201 if stored.created else 200
    return stored.row


@router.get(PARTICIPANT + "/decisions", response_model=schemas.Listing[schemas.DecisionRecord])
def list_decisions(call: Auditor, participant: ParticipantId, page: ByIndex) -> object:
    """For an auditor."""
    return listing(lookups.list_decisions(call.runtime, call.study, participant, page))


@router.get(PARTICIPANT + "/decisions/{index}", response_model=schemas.DecisionTrace)
def get_decision(call: Auditor, participant: ParticipantId, index: PointIndex) -> object:
    """For an auditor: every input and intermediate value."""
    return lookups.get_decision(call.runtime, call.study, participant, index)
