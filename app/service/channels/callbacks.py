"""Check and read what Twilio posts to us: an SMS's status, or a reply."""

import hmac
import logging
from collections.abc import Mapping
from typing import Literal, NamedTuple

from app.service.channels import twilio_account
from app.service.channels.settings import TEST_ID_PREFIX
from app.service.channels.twilio_errors import explain
from app.service.runtime import Runtime, Study
from app.settings import Settings
from app.store import channels
from app.store.monitoring import incidents
from app.trial.errors import Invalid

logger = logging.getLogger(__name__)

Status = Literal["sent", "delivered", "failed"]
# Twilio's other statuses, such as `queued`, settle nothing.
_STATUSES: dict[str, Status] = {
    "sent": "sent",
    "delivered": "delivered",
    "read": "delivered",
    "undelivered": "failed",
    "failed": "failed",
    "canceled": "failed",
}
_NO_TEXT = "(no text; it may hold a picture, which only Twilio has)"


class Callback(NamedTuple):
    """A form that claims to come from Twilio."""

    study_id: str
    url: str  # the public one, which is what Twilio signs
    fields: Mapping[str, str]
    signature: str


class StatusReport(NamedTuple):
    """What has become of a participant's SMS."""

    status: Status
    detail: str


class IncomingSms(NamedTuple):
    """An SMS that someone has sent to a study's number."""

    study: Study
    phone: str
    id: str
    text: str


def is_genuine(runtime: Runtime, settings: Settings, callback: Callback) -> bool:
    """Whether Twilio signed the callback. Staff are told if it looks like Twilio's, and is not."""
    if lack := twilio_account.why_no_sms(settings):
        logger.warning("a callback was refused: %s", lack)
        return False
    from app.service.channels.twilio_client import is_signed  # of the extra `sms`

    if is_signed(settings, callback.url, callback.fields, callback.signature):
        return True
    # Strangers do not know the account, and so cannot raise the incident.
    account = callback.fields.get("AccountSid", "")
    if hmac.compare_digest(account.encode(), str(settings.twilio_account_sid).encode()):
        with runtime.requests.begin() as db:
            channel = channels.of(db, callback.study_id)
            if channel and channel.kind == "twilio":
                detail = "a callback named our Twilio account, but its signature did not match"
                incidents.record(db, callback.study_id, "callback_refused", detail)
    return False


def read_status(runtime: Runtime, callback: Callback, outgoing_id: str) -> StatusReport | None:
    """Return what a status callback settles, if anything. A test's is kept with the channel."""
    reported = _required(callback, "MessageStatus")
    if reported not in _STATUSES:
        return None
    status = _STATUSES[reported]
    detail = f"Twilio reports it as {reported}{explain(callback.fields.get('ErrorCode'))}"
    if not outgoing_id.startswith(TEST_ID_PREFIX):
        return StatusReport(status, detail)
    with runtime.requests.begin() as db:
        channels.report_test(db, callback.study_id, outgoing_id, detail, is_final=status != "sent")
    return None


def read_reply(runtime: Runtime, callback: Callback) -> IncomingSms:
    """Return an incoming SMS, with the study that it is for.

    That is the study which has the number now: Twilio may still have an earlier one's address.
    """
    holder = runtime.read(channels.study_sending_from, _required(callback, "To"))
    text = callback.fields.get("Body", "")
    return IncomingSms(
        runtime.study(holder or callback.study_id),
        _required(callback, "From"),
        _required(callback, "MessageSid"),
        text if text.strip() else _NO_TEXT,
    )


def _required(callback: Callback, name: str) -> str:
    """Return a field that Twilio always sends, or refuse the callback."""
    value = callback.fields.get(name, "")
    if not (value and value.isprintable()):
        raise Invalid("invalid_input", f"{name}: required, in printable characters")
    return value
