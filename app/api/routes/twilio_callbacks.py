"""The routes that Twilio calls. They take its signature in place of a key."""

from urllib.parse import parse_qsl

from fastapi import APIRouter, Request, Response
from fastapi.concurrency import run_in_threadpool

from app.api.dependencies import STUDY, ServiceSettings, StudyId
from app.service.access.callers import Forbidden
from app.service.channels import callbacks, twilio_account
from app.service.channels.callbacks import Callback
from app.service.dispatch.replies import take_sms
from app.service.dispatch.settling import settle
from app.service.runtime import Runtime
from app.settings import Settings
from app.trial.fields import Identifier
from app.web.bodies import read_body
from app.web.lanes import runtime_of

router = APIRouter(include_in_schema=False)  # no client of ours calls them

_MAX_FORM_BYTES = 64 * 1024
_NO_ANSWER = '<?xml version="1.0" encoding="UTF-8"?><Response/>'  # Twilio would text anything else


@router.post(STUDY + "/channel/twilio/status/{outgoing_id}")
async def take_status(
    request: Request, settings: ServiceSettings, study: StudyId, outgoing_id: Identifier
) -> Response:
    """Record what became of an SMS."""
    url = twilio_account.status_url(settings, study, outgoing_id)
    callback = await _admit(request, settings, study, url)
    await run_in_threadpool(_settle, runtime_of(request), callback, outgoing_id)
    return Response(status_code=204)


@router.post(STUDY + "/channel/twilio/replies")
async def take_incoming_sms(
    request: Request, settings: ServiceSettings, study: StudyId
) -> Response:
    """Take an SMS that someone has sent to the study's number."""
    callback = await _admit(request, settings, study, twilio_account.replies_url(settings, study))
    runtime = runtime_of(request)
    sms = await run_in_threadpool(callbacks.read_reply, runtime, callback)
    await run_in_threadpool(take_sms, runtime, sms.study, sms.phone, sms.id, sms.text)
    return Response(_NO_ANSWER, media_type="text/xml")


async def _admit(request: Request, settings: Settings, study_id: str, url: str) -> Callback:
    """Read the posted form, and refuse it unless Twilio signed it for this public address."""
    body = await read_body(request, _MAX_FORM_BYTES)
    fields = dict(parse_qsl(body.decode(errors="replace"), keep_blank_values=True))
    if query := request.scope["query_string"]:
        url += "?" + query.decode(errors="replace")
    callback = Callback(study_id, url, fields, request.headers.get("X-Twilio-Signature", ""))
    if not await run_in_threadpool(callbacks.is_genuine, runtime_of(request), settings, callback):
        raise Forbidden("forbidden", "X-Twilio-Signature is missing, or is not this request's")
    return callback


def _settle(runtime: Runtime, callback: Callback, outgoing_id: str) -> None:
    """Pass on to the outbox what a status callback settles, if it settles anything."""
    if report := callbacks.read_status(runtime, callback, outgoing_id):
        settle(runtime, runtime.study(callback.study_id), outgoing_id, report.status, report.detail)
