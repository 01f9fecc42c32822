from typing import Annotated

from fastapi import Response

from app.api import examples, schemas
from app.api.dependencies import (
    PARTICIPANT,
    Auditor,
    ParticipantId,
    PointIndex,
    keyed_router,
    repeatable,
    stored_answer,
)
from app.api.paging import ByIndex, listing
from app.api.phones import Phone, PhoneOrStaff
from app.service.decisions import lookups
from app.service.decisions.decide import NewDecision, decide
from app.service.decisions.deliveries import NewDelivery, record_delivery
from app.service.decisions.reports import NewReport, submit_report
from app.service.decisions.rewards import NewReward, submit_reward
from app.store.decisions.records import StoredDelivery, StoredReport

router = keyed_router("decisions")


@router.post(PARTICIPANT + "/decisions", **repeatable(schemas.Decision))
async def request_decision(
    phone: Phone,
    new: Annotated[NewDecision, examples.DECISION],
    response: Response,
) -> object:
    """For that participant or a backend: report, and learn whether to send a message.

    The decision is committed before it is answered. The same request is safe to repeat for ever.
    """
    return stored_answer(response, await phone.run(decide, new))


@router.post(PARTICIPANT + "/reports", **repeatable(schemas.Report))
async def send_report(
    phone: Phone,
    new: Annotated[NewReport, examples.REPORT],
    response: Response,
) -> StoredReport:
    """For that participant or a backend: the closing report, or a late one. No randomisation."""
    return stored_answer(response, await phone.run(submit_report, new))


@router.post(PARTICIPANT + "/decisions/{index}/reward", **repeatable(schemas.Reward))
async def send_reward(
    phone: PhoneOrStaff,
    index: PointIndex,
    new: Annotated[NewReward, examples.REWARD],
    response: Response,
) -> object:
    """For that participant or a backend: a decision's reward, at any time and in any order.

    A backend or staff can replace it with a correction. Later policies use the newest value.
    """
    return stored_answer(response, await phone.run(submit_reward, index, new))


@router.post(PARTICIPANT + "/decisions/{index}/delivery", **repeatable(schemas.Delivery))
async def report_delivery(
    phone: Phone,
    index: PointIndex,
    new: Annotated[NewDelivery, examples.DELIVERY],
    response: Response,
) -> StoredDelivery:
    """For that participant or a backend. Learning keeps the assigned action."""
    return stored_answer(response, await phone.run(record_delivery, index, new))


@router.get(PARTICIPANT + "/decisions", response_model=schemas.Listing[schemas.DecisionRecord])
def list_decisions(call: Auditor, participant: ParticipantId, page: ByIndex) -> object:
    """For an auditor."""
    return listing(lookups.list_decisions(call.runtime, call.study, participant, page))


@router.get(PARTICIPANT + "/decisions/{index}", response_model=schemas.DecisionTrace)
def get_decision(call: Auditor, participant: ParticipantId, index: PointIndex) -> object:
    """For an auditor: every input and intermediate value."""
    return lookups.get_decision(call.runtime, call.study, participant, index)
