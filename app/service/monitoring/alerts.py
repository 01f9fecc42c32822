"""Deliver alerts, at least once. They name a study and a kind of problem, never a participant."""

import logging
import smtplib
import ssl
from collections.abc import Sequence
from email.message import EmailMessage
from email.utils import formatdate, make_msgid
from typing import Any
from urllib.parse import unquote, urlsplit

import httpx
from sqlalchemy import RowMapping

from app.service.retries import wait_after
from app.service.runtime import Runtime
from app.settings import Settings
from app.store.monitoring import alerts
from app.trial.incident_kinds import KINDS

logger = logging.getLogger(__name__)

_TIMEOUT_SECONDS = 10


class _Undelivered(Exception):
    """The message is safe to store and to log."""


def channels_with_work(runtime: Runtime) -> list[tuple[str, str]]:
    with runtime.requests.connect() as db:
        return alerts.due_channels(db)


def send_due_alerts(runtime: Runtime, settings: Settings, study_id: str, channel: str) -> None:
    """Everything that is due goes in one message, so that an outage floods nobody."""
    with runtime.jobs.begin() as db:
        due = alerts.claim_due(db, study_id, channel)
        if not due:
            return
        failure = _deliver(settings, channel, due[0], _content(study_id, due))
        if failure:
            logger.warning("study %r: an alert by %s failed: %s", study_id, channel, failure)
        wait = wait_after(min(alert["attempts"] for alert in due))
        alerts.mark(db, [alert["id"] for alert in due], failure, wait)


def _content(study_id: str, due: Sequence[RowMapping]) -> dict[str, Any]:
    listed = [
        {
            "id": alert["incident_id"],
            "severity": alert["severity"],
            "kind": alert["kind"],
            "title": KINDS[alert["kind"]].title,
            "first_seen_at": alert["first_seen_at"].isoformat(timespec="seconds"),
        }
        for alert in due
    ]
    lines = [f"{i['severity'].upper()}: {i['title']} (incident {i['id']})" for i in listed]
    rehearsal = due[0]["clock"] == "simulated"
    return {
        "study": study_id,
        "rehearsal": rehearsal,
        "incidents": listed,
        "text": "\n".join(lines),
    }


def _deliver(
    settings: Settings, channel: str, routes: RowMapping, content: dict[str, Any]
) -> str | None:
    try:
        if channel == "webhook":
            _post(routes["webhook_url"], content)
        else:
            _mail(settings, routes["emails"], content)
    except _Undelivered as error:
        return str(error)
    except Exception as error:
        return type(error).__name__  # its message may quote the address, which may be a secret
    return None


def _post(url: str, content: dict[str, Any]) -> None:
    remote = urlsplit(url).hostname not in ("127.0.0.1", "localhost", "::1")  # proxies serve those
    with httpx.stream(
        "POST", url, json=content, timeout=_TIMEOUT_SECONDS, trust_env=remote
    ) as answer:
        if not answer.is_success:
            raise _Undelivered(f"the webhook answered {answer.status_code}")


def _mail(settings: Settings, recipients: list[str], content: dict[str, Any]) -> None:
    if settings.smtp_url is None:
        raise _Undelivered("REBANDIT_SMTP_URL is not set")
    gravest, message = content["incidents"][0], EmailMessage()
    mark = "[reBandit rehearsal]" if content["rehearsal"] else "[reBandit]"
    # The study's id stays out of the headers, where "=?" could start an encoded word.
    message["Subject"] = f"{mark} {gravest['severity'].upper()}: {gravest['title']}"
    message["From"], message["To"] = settings.smtp_from, ", ".join(recipients)
    message["Date"], message["Message-ID"] = formatdate(), make_msgid(domain="rebandit.invalid")
    message.set_content(
        f"Study: {content['study']}\n\n{content['text']}\n\nThe console has more.\n"
    )

    server, tls = urlsplit(settings.smtp_url.get_secret_value()), ssl.create_default_context()
    host, port = server.hostname or "", server.port or 0
    with (
        smtplib.SMTP_SSL(host, port, timeout=_TIMEOUT_SECONDS, context=tls)
        if server.scheme == "smtps"
        else smtplib.SMTP(host, port, timeout=_TIMEOUT_SECONDS)
    ) as smtp:
        if server.username:
            if server.scheme == "smtp":
                smtp.starttls(context=tls)  # a password never travels in the clear
            smtp.login(unquote(server.username), unquote(server.password or ""))
        if refused := smtp.send_message(message, to_addrs=recipients):
            logger.warning("the mail server refused %d of an alert's recipients", len(refused))
