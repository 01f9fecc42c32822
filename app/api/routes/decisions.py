"""Routes for what phones send at decision points, and for reading decisions back."""

from typing import Annotated

from fastapi import Response

from app.api import examples
from app.api.dependencies import (
    PARTICIPANT,
    ParticipantId,
    PointIndex,
    keyed_router,
    repeatable,
    stored_answer,
)
from app.api.paging import ByIndex, Listing, listing
from app.api.phones import Phone, PhoneOrStaff
from app.api.roles import Auditor
from app.service.decisions import answers, lookups
from app.service.decisions.ahead import NewDecisionsAhead, decide_ahead
from app.service.decisions.decide import NewDecision, decide
from app.service.decisions.deliveries import NewDelivery, record_delivery
from app.service.decisions.latest_state import NewState, StateInForce, set_state
from app.service.decisions.reports import NewReport, submit_report
from app.service.decisions.rewards import NewReward, submit_reward

router = keyed_router("decisions")


@router.post(PARTICIPANT + "/decisions", **repeatable(answers.Decision))
async def request_decision(
    phone: Phone, new: Annotated[NewDecision, examples.DECISION], response: Response
) -> answers.Decision:
    """For that participant or a backend: report, and learn whether to send a message.

    The decision is committed before it is answered. The same request is safe to repeat for ever.
    """
    return stored_answer(response, await phone.run(decide, new))


@router.post(PARTICIPANT + "/decisions/ahead", **repeatable(answers.DecisionsAhead))
async def request_decisions_ahead(
    phone: Phone, new: Annotated[NewDecisionsAhead, examples.AHEAD], response: Response
) -> answers.DecisionsAhead:
    """For that participant or a backend: decide the coming points now, to go offline with them.

    They are final. A later request for one of them returns it, and stores its report.
    """
    return stored_answer(response, await phone.run(decide_ahead, new))


@router.post(PARTICIPANT + "/reports", **repeatable(answers.Report))
async def send_report(
    phone: Phone, new: Annotated[NewReport, examples.REPORT], response: Response
) -> answers.Report:
    """For that participant or a backend: the closing report, or a late one. No randomisation."""
    return stored_answer(response, await phone.run(submit_report, new))


@router.post(PARTICIPANT + "/state")
async def send_state(phone: Phone, new: Annotated[NewState, examples.STATE]) -> StateInForce:
    """For that participant or a backend: the latest values, where the protocol has `dispatch`.

    Each holds for the service's own decisions, until it is sent anew.
    """
    return await phone.run(set_state, new)


@router.post(PARTICIPANT + "/decisions/{index}/reward", **repeatable(answers.Reward))
async def send_reward(
    phone: PhoneOrStaff,
    index: PointIndex,
    new: Annotated[NewReward, examples.REWARD],
    response: Response,
) -> answers.Reward:
    """For that participant or a backend: a decision's reward or outcomes, in any order.

    A backend or staff can replace or retract them with a correction. Later policies follow that.
    """
    return stored_answer(response, await phone.run(submit_reward, index, new))


@router.post(PARTICIPANT + "/decisions/{index}/delivery", **repeatable(answers.Delivery))
async def report_delivery(
    phone: Phone,
    index: PointIndex,
    new: Annotated[NewDelivery, examples.DELIVERY],
    response: Response,
) -> answers.Delivery:
    """For that participant or a backend: say whether a message was shown, was opened or failed.

    Learning keeps the assigned action.
    """
    return stored_answer(response, await phone.run(record_delivery, index, new))


@router.get(PARTICIPANT + "/decisions")
def list_decisions(
    call: Auditor, participant: ParticipantId, page: ByIndex
) -> Listing[answers.DecisionRecord]:
    """For an auditor: this participant's decisions, in order."""
    return listing(lookups.list_decisions(call.runtime, call.study, participant, page))


@router.get(PARTICIPANT + "/decisions/{index}")
def get_decision(
    call: Auditor, participant: ParticipantId, index: PointIndex
) -> answers.DecisionTrace:
    """For an auditor: one decision, with every input and intermediate value."""
    return lookups.get_decision(call.runtime, call.study, participant, index)
