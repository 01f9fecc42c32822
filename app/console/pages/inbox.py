"""The replies that the service could not act on, for staff to read and mark as handled."""

from typing import Annotated

from fastapi import APIRouter, Path, Query, Response

from app.console.paging import PAGE_SIZE
from app.console.rendering import redirect
from app.console.visits import STUDY, Staff
from app.postgres.paging import PageRequest
from app.service.dispatch.conversation import inbox
from app.service.dispatch.handling import mark_handled

router = APIRouter()


@router.get(STUDY + "/inbox")
def inbox_page(
    visit: Staff,
    handled: bool = False,
    after: Annotated[int | None, Query(ge=0, lt=2**63)] = None,
    done: bool = False,
) -> Response:
    """List the replies that wait for staff, or the handled ones, with the latest first."""
    request = PageRequest(after=after, limit=PAGE_SIZE)
    replies = inbox(visit.runtime, visit.caller, visit.study, request, handled)
    return visit.page("inbox.html", replies=replies, handled=handled, done=done)


@router.post(STUDY + "/inbox/{reply_id}/handled")
def handle_reply(visit: Staff, reply_id: Annotated[int, Path(ge=0, lt=2**63)]) -> Response:
    """Mark a reply as handled, with any note of what was done."""
    mark_handled(*visit.acting, reply_id, visit.form.optional_reason())
    return redirect(visit.url("inbox") + "?done=true")
