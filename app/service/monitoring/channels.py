"""Send a webhook or an email. A failure names its cause, and never an address or a password."""

import smtplib
import socket
import ssl
from collections.abc import Mapping
from email.message import EmailMessage
from email.utils import formatdate, make_msgid
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import httpx

from app.mail_server import MailServer, read_mail_server
from app.settings import Settings

_TIMEOUT_SECONDS = 10
# The first that fits an error, or one of its causes.
_CAUSES: dict[type[BaseException], str] = {
    ssl.SSLCertVerificationError: "its certificate is not trusted, or is for another name",
    ssl.SSLError: "TLS failed; check the scheme and the port",
    socket.gaierror: "its host name is unknown",
    ConnectionRefusedError: "it refuses connections",
    TimeoutError: "it did not answer in time",
    smtplib.SMTPNotSupportedError: "it offers no STARTTLS or no login, and a password needs both",
    smtplib.SMTPServerDisconnected: "it closed the connection; check the scheme and the port",
}
_REFUSED: dict[type[BaseException], str] = {
    smtplib.SMTPAuthenticationError: "the user name or password",
    smtplib.SMTPSenderRefused: "the sender, REBANDIT_SMTP_FROM",
}


class Mailed(NamedTuple):
    reached: list[str]
    failure: str | None


def post(url: str, content: Mapping[str, Any]) -> str | None:
    """Returns the failure, if any."""
    remote = urlsplit(url).hostname not in ("127.0.0.1", "localhost", "::1")  # proxies serve those
    try:
        with httpx.stream(
            "POST", url, json=content, timeout=_TIMEOUT_SECONDS, trust_env=remote
        ) as answer:
            return None if answer.is_success else f"the webhook answered {answer.status_code}"
    except Exception as error:
        return f"the webhook failed: {_cause(error)}"


def mail(settings: Settings, recipients: list[str], subject: str, text: str) -> Mailed:
    if settings.smtp_url is None:
        return Mailed([], "REBANDIT_SMTP_URL is not set")
    try:
        message = EmailMessage()
        message["Subject"], message["From"] = subject, settings.smtp_from
        message["To"], message["Date"] = ", ".join(recipients), formatdate()
        message["Message-ID"] = make_msgid(domain="rebandit.invalid")
        message.set_content(text)
        refused = _send(read_mail_server(settings.smtp_url.get_secret_value()), message, recipients)
    except smtplib.SMTPRecipientsRefused as error:  # nothing was sent, to anyone
        return Mailed([], _refusals(error.recipients))
    except Exception as error:
        return Mailed([], f"the mail server failed: {_cause(error)}")
    reached = [address for address in recipients if address not in refused]
    return Mailed(reached, _refusals(refused) if refused else None)


def _send(
    server: MailServer, message: EmailMessage, recipients: list[str]
) -> Mapping[str, tuple[int, bytes]]:
    tls, address = ssl.create_default_context(), (server.host, server.port)
    with (
        smtplib.SMTP_SSL(*address, timeout=_TIMEOUT_SECONDS, context=tls)
        if server.begins_with_tls
        else smtplib.SMTP(*address, timeout=_TIMEOUT_SECONDS)
    ) as smtp:
        smtp.ehlo_or_helo_if_needed()
        if not server.begins_with_tls and (server.user or smtp.has_extn("starttls")):
            if not server.user:  # a relay's certificate is often its own; any TLS beats none
                tls.check_hostname, tls.verify_mode = False, ssl.CERT_NONE
            smtp.starttls(context=tls)
        if server.user:
            smtp.login(server.user, server.password)
        return smtp.send_message(message, to_addrs=recipients)


def _refusals(refused: Mapping[str, tuple[int, bytes]]) -> str:
    codes = ", ".join(sorted({str(code) for code, _ in refused.values()}))
    return f"the mail server refused {len(refused)} of the recipients, with {codes}"


def _cause(error: BaseException) -> str:
    if isinstance(error, smtplib.SMTPResponseException):
        return f"it refused {_REFUSED.get(type(error), 'the message')}, with {error.smtp_code}"
    chain = [error]
    while (earlier := chain[-1].__cause__ or chain[-1].__context__) and earlier not in chain:
        chain.append(earlier)
    fitting = (words for kind, words in _CAUSES.items() if any(isinstance(e, kind) for e in chain))
    return next(fitting, type(error).__name__)  # its message may quote the address
