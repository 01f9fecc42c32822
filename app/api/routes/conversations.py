"""Routes for participants' replies, and for reading what the service has sent them."""

from typing import Annotated

from fastapi import Path, Query, Response

from app.api import examples
from app.api.dependencies import (
    PARTICIPANT,
    STUDY,
    ParticipantId,
    keyed_router,
    repeatable,
    stored_answer,
)
from app.api.paging import BySerial, Listing, listing
from app.api.phones import Phone
from app.api.roles import Staff, StatusReader
from app.service.dispatch import conversation
from app.service.dispatch.conversation import MOST_ENTRIES, Conversation, InboxReply
from app.service.dispatch.handling import mark_handled
from app.service.dispatch.replies import NewReply, Reply, take_reply
from app.trial.fields import Input, OptionalReason

router = keyed_router("conversations")


@router.post(PARTICIPANT + "/replies", **repeatable(Reply))
async def send_reply(
    phone: Phone, new: Annotated[NewReply, examples.REPLY], response: Response
) -> Reply:
    """For that participant or a backend: a reply that came by the study's own channel.

    An answer to the open question becomes its point's reward. STOP opts out, and START opts in.
    Anything else goes to the staff's inbox.
    """
    return stored_answer(response, await phone.run(take_reply, new))


@router.get(PARTICIPANT + "/conversation")
def get_conversation(
    call: StatusReader,
    participant: ParticipantId,
    limit: Annotated[int, Query(ge=1, le=MOST_ENTRIES)] = MOST_ENTRIES,
) -> Conversation:
    """For a backend, an auditor, or in a rehearsal that participant: their texts and replies."""
    return conversation.conversation_of(call.runtime, call.caller, call.study, participant, limit)


@router.get(STUDY + "/inbox")
def list_inbox(call: Staff, page: BySerial, handled: bool | None = None) -> Listing[InboxReply]:
    """For unblinded staff: the replies that answer no question, the latest first."""
    return listing(conversation.inbox(call.runtime, call.caller, call.study, page, handled))


class ReplyHandling(Input):
    """Staff's word that they have dealt with a reply."""

    reason: OptionalReason = None


@router.post(STUDY + "/inbox/{reply_id}/handled")
def handle_reply(
    call: Staff,
    reply_id: Annotated[int, Path(ge=0, lt=2**63, openapi_examples=examples.only(1))],
    handling: Annotated[ReplyHandling | None, examples.HANDLED] = None,
) -> InboxReply:
    """For unblinded staff: mark a reply as handled. It is safe to repeat.

    With a sender's last reply, the incident about their replies is resolved too.
    """
    return mark_handled(*call.acting, reply_id, handling.reason if handling else None)
