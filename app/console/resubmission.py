"""Give a form that is sent twice the answer that it got the first time.

A double click or a reload sends the same fields again. The first request claims the submission,
and the others wait for its answer. That answer is kept if the form wrote to the staff log, as every
change and every look does. Any other form is harmless to act on twice.
"""

import asyncio
import json
import logging
import time
from dataclasses import dataclass

from fastapi import Request, Response
from fastapi.concurrency import run_in_threadpool
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.console import forms
from app.console.forms import Form
from app.console.refilling import page_of
from app.postgres.errors import DATABASE_FAILURES, describe
from app.service.access.submissions import Slot
from app.service.audit.staff_log import LogWatch
from app.trial.errors import Conflict
from app.web.lanes import is_emergency_stop, runtime_of

logger = logging.getLogger(__name__)

_PATIENCE_SECONDS = 120
_POLL_SECONDS = 0.2


class Answered(Exception):
    """The form has been sent before, and `response` is what it got."""

    def __init__(self, response: Response) -> None:
        self.response = response


@dataclass
class _Claim:
    """A submission that this request is the first to answer."""

    slot: Slot
    log: LogWatch
    study_id: str | None
    # The answer tells of the study's state, so a later change makes it untrue. The same form then
    # counts as a new one: someone who pauses, resumes, goes back and pauses again must be obeyed.
    tells_of_state: bool = False
    is_review: bool = False

    def settle(self, start: Message, body: Message) -> None:
        """Keep the answer that these two ASGI messages give, or else release the claim."""
        is_whole = start["status"] < 400 and not body.get("more_body")
        if self.is_review or not (is_whole and self.log.has_new_entry()):
            self.slot.release()
            return
        headers = [[part.decode("latin-1") for part in header] for header in start["headers"]]
        head = json.dumps({"status": start["status"], "headers": headers}).encode()
        expires = self.tells_of_state or start["status"] == 303
        self.slot.fill(head + b"\n" + body["body"], self.study_id if expires else None)


def _response_from(content: bytes) -> Response:
    """Rebuild the answer that `_Claim.settle` kept."""
    head, _, body = content.partition(b"\n")
    start = json.loads(head)
    return Response(body, start["status"], dict(start["headers"]))


async def claim_or_replay(request: Request, cookie: str, form: Form, study_id: str | None) -> None:
    """Claim the form's submission for this request, or raise `Answered` with the first's answer."""
    # The emergency stop is safe to repeat, and must never wait for anything.
    if forms.SUBMISSION not in form.fields or is_emergency_stop(request):
        return
    runtime = runtime_of(request)
    sent = json.dumps([page_of(request), sorted(form.fields.items())]).encode()
    slot = Slot(runtime, cookie, sent + (form.file or b""))
    log = await run_in_threadpool(LogWatch.start, runtime, request.state.caller.actor)
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while not await run_in_threadpool(slot.claim):
        if content := await run_in_threadpool(slot.read, study_id):
            raise Answered(_response_from(content))
        if time.monotonic() > deadline:
            raise Conflict(
                "too_early",
                "this form was sent before, and the service is still at work on it. Reload this "
                "page in a minute to get its answer. If that never comes, the work was "
                "interrupted: see in the staff log whether it was done",
            )
        await asyncio.sleep(_POLL_SECONDS)
    request.state.claim = _Claim(slot, log, study_id)


def mark_as_telling_of_state(request: Request) -> None:
    """Say that the page which answers this form stops being true when the study next changes."""
    if claim := getattr(request.state, "claim", None):
        claim.tells_of_state = True


def mark_as_review(request: Request) -> None:
    """Say that the answer only shows what was sent, so that it is never kept.

    It may hold contact details, which must not outlive an erasure.
    """
    if claim := getattr(request.state, "claim", None):
        claim.is_review = True


class KeepAnswers:
    """Middleware that settles a request's claim, before the browser gets any of the answer."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Run the request, holding back the start of its response until the body comes."""
        state = scope.setdefault("state", {})
        held: list[Message] = []

        async def settle_and_send(message: Message) -> None:
            if "claim" in state:
                if message["type"] == "http.response.start":
                    held.append(message)
                    return
                await run_in_threadpool(_settle, state.pop("claim"), held[0], message)
                await send(held[0])
            await send(message)

        try:
            await self._app(scope, receive, settle_and_send)
        finally:
            if "claim" in state:
                await run_in_threadpool(state.pop("claim").slot.release)


def _settle(claim: _Claim, start: Message, body: Message) -> None:
    """Settle the claim. If the database fails now, the answer must still reach the browser."""
    try:
        claim.settle(start, body)
    except DATABASE_FAILURES as error:
        logger.error("a form's answer could not be kept: %s", describe(error))
