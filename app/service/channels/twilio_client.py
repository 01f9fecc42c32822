"""Twilio's own package, on our connections. Import it only where the extra `sms` is installed."""

import logging
from collections.abc import Mapping
from typing import Any
from urllib.parse import urlsplit

from twilio.base.exceptions import TwilioException
from twilio.http import HttpClient
from twilio.http.response import Response
from twilio.request_validator import RequestValidator
from twilio.rest import Client

from app.service.channels import posting
from app.service.channels.interface import Outcome, Outgoing, SendResult
from app.service.channels.twilio_account import WITH_RETRIES, auth_token, status_url
from app.service.channels.twilio_errors import OPTED_OUT, explain
from app.settings import Settings

logger = logging.getLogger(__name__)

_LONGEST_VALIDITY_SECONDS = 36_000
# Twilio has done nothing, and may take the same request later: a wrong token, or too many at once.
_WORTH_REPEATING = (401, 429)


class _Transport(HttpClient):  # type: ignore[misc]
    """Carries one of the package's requests to the configured host, and keeps the answer.

    The package's own has no limit on the whole time, and cannot say whether a request left.
    """

    def __init__(self, settings: Settings) -> None:
        super().__init__(logger, is_async=False)
        self._settings = settings
        self.was_used = False
        self.answer: posting.HttpAnswer | None = None

    def request(self, method: str, uri: str, **parts: Any) -> Response:
        """Post the request, or raise `NoAnswer`."""
        self.was_used = True
        url = self._settings.twilio_api_url + urlsplit(uri).path
        request = {name: parts[name] for name in ("data", "headers", "auth")}
        self.answer = posting.post(url, self._settings.send_timeout_seconds, True, **request)
        return Response(self.answer.status, self.answer.text)


def create_message(settings: Settings, sender: str, phone: str, outgoing: Outgoing) -> SendResult:
    """Make one request for an SMS. Only a failure that provably sent nothing is to be retried."""
    transport = _Transport(settings)
    try:
        client = Client(settings.twilio_account_sid, auth_token(settings), http_client=transport)
        message = client.messages.create(
            to=phone,
            from_=sender,
            body=outgoing.text,
            # By default it may wait in Twilio's queue for ten hours.
            validity_period=min(max(int(outgoing.seconds_left), 1), _LONGEST_VALIDITY_SECONDS),
            status_callback=status_url(settings, outgoing.study_id, outgoing.id) + WITH_RETRIES,
        )
    except posting.NoAnswer as failure:
        outcome: Outcome = "unknown" if failure.may_have_arrived else "retry"
        return SendResult(outcome, f"the request to Twilio failed: {failure.cause}")
    except Exception as error:  # its message may quote the number
        if isinstance(error, TwilioException) and transport.answer:
            return _result_of_error(transport.answer, getattr(error, "code", None))
        outcome = "unknown" if transport.was_used else "retry"
        return SendResult(outcome, f"the request to Twilio failed: {type(error).__name__}")
    if not message.sid:
        return SendResult("unknown", "Twilio's answer names no message")
    return SendResult("accepted", "Twilio has queued it", message.sid)


def is_signed(settings: Settings, url: str, fields: Mapping[str, str], signature: str) -> bool:
    """Whether this is Twilio's signature of a form that it posted to this public address."""
    return bool(RequestValidator(auth_token(settings)).validate(url, fields, signature))


def _result_of_error(answer: posting.HttpAnswer, code: object) -> SendResult:
    """Say what an answer other than a success means for the SMS."""
    # Where the answer has no code, the package gives the status in its place.
    detail = f"Twilio answered {answer.status}" + ("" if code == answer.status else explain(code))
    if answer.status in _WORTH_REPEATING:
        return SendResult("retry", detail, retry_after=answer.retry_after)
    if not 400 <= answer.status < 500 or answer.status == 408:
        return SendResult("unknown", detail)
    return SendResult("opted_out" if code == OPTED_OUT else "refused", detail)
