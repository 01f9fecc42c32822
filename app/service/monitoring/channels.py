"""Send a webhook or an email. A failure names its cause, and never an address or a password."""

import smtplib
import socket
import ssl
from collections.abc import Mapping
from email.message import EmailMessage
from email.utils import formatdate, make_msgid
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from app.mail_server import MailServer, read_mail_server
from app.settings import Settings

_TIMEOUT_SECONDS = 10
# A failure is described by the first entry that fits the error, or one of its causes.
_CAUSES: dict[type[BaseException], str] = {
    ssl.SSLCertVerificationError: "its certificate is not trusted, or is for another name",
    ssl.SSLError: "TLS failed; check the scheme and the port",
    socket.gaierror: "its host name is unknown",
    ConnectionRefusedError: "it refuses connections",
    TimeoutError: "it did not answer in time",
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


def post(url: str, content: Mapping[str, Any]) -> str | None:
    """Post JSON to a webhook. Return a description of the failure, or None if it succeeded."""
    import httpx  # 4 MB that a service without a webhook never needs

    # Only a remote host is reached through the environment's proxy.
    is_remote = urlsplit(url).hostname not in ("127.0.0.1", "localhost", "::1")
    try:
        with httpx.stream(
            "POST", url, json=content, timeout=_TIMEOUT_SECONDS, trust_env=is_remote
        ) as answer:
            return None if answer.is_success else f"the webhook answered {answer.status_code}"
    except Exception as error:
        return f"the webhook failed: {_describe_error(error)}"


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
    chain = [error]
    while True:
        earlier = chain[-1].__cause__ or chain[-1].__context__
        if not earlier or earlier in chain:
            break
        chain.append(earlier)
    for kind, description in _CAUSES.items():
        if any(isinstance(link, kind) for link in chain):
            return description
    return type(error).__name__  # its message may quote the address
