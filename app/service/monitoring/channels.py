"""Send a webhook or an email. A failure names its cause, and never an address or a password."""

import json
import smtplib
import ssl
from collections.abc import Mapping
from email.message import EmailMessage
from email.utils import formatdate, make_msgid
from hashlib import sha256
from typing import NamedTuple

from app.mail_server import MailServer, read_mail_server
from app.service.channels.failures import NETWORK_CAUSES, describe_failure
from app.service.channels.webhook import post_signed
from app.service.monitoring.alert_messages import Message
from app.settings import Settings
from app.store.monitoring.study_settings import AlertDestinations

_TIMEOUT_SECONDS = 10
_CAUSES = NETWORK_CAUSES | {
    smtplib.SMTPNotSupportedError: "it offers no STARTTLS or no login, and a password needs both",
    smtplib.SMTPServerDisconnected: "it closed the connection; check the scheme and the port",
}
# What the mail server has refused, by the type of error.
_REFUSED: dict[type[BaseException], str] = {
    smtplib.SMTPAuthenticationError: "the user name or password",
    smtplib.SMTPSenderRefused: "the sender, REBANDIT_SMTP_FROM",
}


class Mailed(NamedTuple):
    """The addresses that an email reached, and why it did not reach the others."""

    reached: list[str]
    failure: str | None


def post(routes: AlertDestinations, message: Message, reminder: int = 0) -> str | None:
    """Post an alert to the study's webhook. Return a description of the failure, or None.

    The same alert has the same id in every attempt. Each `reminder` of it has another.
    """
    body = message.for_webhook()
    alert_id = "alert-" + sha256(json.dumps([body, reminder]).encode()).hexdigest()[:32]
    url = str(routes.webhook_url)
    result = post_signed(url, routes.webhook_secret, alert_id, body, _TIMEOUT_SECONDS)
    return None if result.outcome == "accepted" else result.detail


def mail(settings: Settings, recipients: list[str], subject: str, text: str) -> Mailed:
    """Send one email through the configured server. A failure is returned, and not raised."""
    if settings.smtp_url is None:
        return Mailed([], "REBANDIT_SMTP_URL is not set")
    try:
        message = EmailMessage()
        message["Subject"] = subject
        message["From"] = settings.smtp_from
        message["To"] = ", ".join(recipients)
        message["Date"] = formatdate()
        message["Message-ID"] = make_msgid(domain="rebandit.invalid")
        message.set_content(text)
        refused = _send(read_mail_server(settings.smtp_url.get_secret_value()), message, recipients)
    except smtplib.SMTPRecipientsRefused as error:  # nothing was sent, to anyone
        return Mailed([], _describe_refusals(error.recipients))
    except Exception as error:
        return Mailed([], f"the mail server failed: {_describe_error(error)}")
    reached = [address for address in recipients if address not in refused]
    return Mailed(reached, _describe_refusals(refused) if refused else None)


def _send(
    server: MailServer, message: EmailMessage, recipients: list[str]
) -> Mapping[str, tuple[int, bytes]]:
    """Hand the message to the SMTP server, and return its replies for any refused recipients."""
    tls = ssl.create_default_context()
    address = (server.host, server.port)
    with (
        smtplib.SMTP_SSL(*address, timeout=_TIMEOUT_SECONDS, context=tls)
        if server.begins_with_tls
        else smtplib.SMTP(*address, timeout=_TIMEOUT_SECONDS)
    ) as smtp:
        smtp.ehlo_or_helo_if_needed()
        if not server.begins_with_tls and (server.user or smtp.has_extn("starttls")):
            if not server.user:  # a relay's certificate is often its own; any TLS beats none
                tls.check_hostname = False
                tls.verify_mode = ssl.CERT_NONE
            smtp.starttls(context=tls)
        if server.user:
            smtp.login(server.user, server.password)
        return smtp.send_message(message, to_addrs=recipients)


def _describe_refusals(refused: Mapping[str, tuple[int, bytes]]) -> str:
    """Describe refused recipients by their number and SMTP codes, without their addresses."""
    codes = ", ".join(sorted({str(code) for code, _ in refused.values()}))
    return f"the mail server refused {len(refused)} of the recipients, with {codes}"


def _describe_error(error: BaseException) -> str:
    """Describe why sending failed, in words that quote no address or password."""
    if isinstance(error, smtplib.SMTPResponseException):
        return f"it refused {_REFUSED.get(type(error), 'the message')}, with {error.smtp_code}"
    return describe_failure(error, _CAUSES)
