"""Post JSON to a study's own address, signed as Standard Webhooks."""

import json
from base64 import b64encode
from collections.abc import Mapping
from dataclasses import dataclass, field
from secrets import token_bytes
from typing import Any

from standardwebhooks import Webhook

from app.service.channels import posting
from app.service.channels.interface import Outgoing, SendResult
from app.service.runtime import system_time
from app.store.channels import ChannelKind


@dataclass(frozen=True)
class WebhookChannel:
    """Hands each text to a receiver, which drops any whose id it has seen."""

    url: str = field(repr=False)
    secret: str = field(repr=False)
    timeout_seconds: float
    kind: ChannelKind = "webhook"
    repeats_safely: bool = True

    def send(self, outgoing: Outgoing) -> SendResult:
        """Post the text once. Any failure may be tried again."""
        body = _body_of(outgoing)
        return post_signed(self.url, self.secret, outgoing.id, body, self.timeout_seconds)


def new_secret() -> str:
    """Return a new signing secret, in the form that the standard's libraries read."""
    return "whsec_" + b64encode(token_bytes(32)).decode()


def post_signed(
    url: str, secret: str | None, webhook_id: str, body: Mapping[str, Any], seconds: float
) -> SendResult:
    """Post the body as JSON within so many seconds. Without a secret, it goes unsigned."""
    content = json.dumps(body, ensure_ascii=False, separators=(",", ":"))
    headers = {"Content-Type": "application/json"}
    if secret:
        now = system_time()  # receivers compare it with their own clock, in a rehearsal too
        headers["webhook-id"] = webhook_id
        headers["webhook-timestamp"] = str(int(now.timestamp()))
        headers["webhook-signature"] = Webhook(secret).sign(webhook_id, now, content)
    try:
        answer = posting.post(url, seconds, content=content, headers=headers)
    except posting.NoAnswer as failure:
        return SendResult("retry", f"the webhook failed: {failure.cause}")
    detail = f"the webhook answered {answer.status}"
    if 200 <= answer.status < 300:
        return SendResult("accepted", detail)
    return SendResult("retry", detail, retry_after=answer.retry_after)


def _body_of(outgoing: Outgoing) -> dict[str, Any]:
    """Return what a receiver is told of a text."""
    contact = outgoing.contact
    return {
        "type": outgoing.type,
        "timestamp": outgoing.timestamp.isoformat(),
        "data": {
            "study": outgoing.study_id,
            "participant_id": outgoing.participant_id,
            "index": outgoing.index,
            "component": outgoing.component,
            "text": outgoing.text,
            "text_id": outgoing.text_id,
            "factors": None if outgoing.factors is None else dict(outgoing.factors),
            "contact": contact and {"phone": contact.phone, "name": contact.name},
            "expires_at": outgoing.expires_at.isoformat(),
            "rehearsal": outgoing.rehearsal,
        },
    }
