"""Email, against a mail server on loopback."""

import ssl
from contextlib import contextmanager

import pytest
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult

from app.cli.shared.database import read_settings
from app.service.monitoring.channels import mail
from app.settings import Settings
from app.trial.errors import Invalid
from tests.harness import expect, wait_for
from tests.loopback import certificate, free_port


class Mailbox:
    def __init__(self):
        self.busy, self.received = set(), []

    async def handle_RCPT(self, server, session, envelope, address, options):  # noqa: N802
        if address in self.busy:
            return f"450 {address} is busy"
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):  # noqa: N802
        self.received.append((envelope.rcpt_tos, session.ssl is not None))
        return "250 OK"


@contextmanager
def mail_server(**options):
    server = Controller(Mailbox(), "127.0.0.1", free_port(), ready_timeout=30, **options)
    server.start()
    try:
        yield server.handler, f"127.0.0.1:{server.port}"
    finally:
        server.stop()


def test_a_recipient_who_is_refused_is_tried_again_alone(start_service):
    with mail_server() as (box, address):
        box.busy.add("b@example.org")
        study = start_service(smtp_url=f"smtp://{address}").study()
        expect(study.post("/alerts", {"emails": ["a@example.org", "b@example.org"]}), 200)
        expect(study.post("/alerts/test", {"reason": "a test"}), 202)

        cause = wait_for(lambda: study.get("/monitoring")["unsent_alerts"][0]["last_error"])
        box.busy.clear()
        wait_for(lambda: not study.get("/monitoring")["unsent_alerts"])

    assert cause == "the mail server refused 1 of the recipients, with 450"
    assert [recipients for recipients, _ in box.received] == [["a@example.org"], ["b@example.org"]]


def failure_of(url):
    return mail(Settings(smtp_url=url), ["a@example.org"], "a subject", "a text").failure


@pytest.fixture(scope="module")
def self_signed(tmp_path_factory):
    return certificate(tmp_path_factory.mktemp("mail"))


@pytest.fixture
def tls_server(self_signed):
    """It offers STARTTLS, and takes the password "a#b"."""
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    tls.load_cert_chain(*self_signed)

    def check(_server, _session, _envelope, _mechanism, given):
        return AuthResult(success=given.password == b"a#b", handled=False)

    with mail_server(tls_context=tls, authenticator=check) as server:
        yield server


@pytest.fixture
def trusted(self_signed, monkeypatch):
    public, _ = self_signed
    monkeypatch.setenv("SSL_CERT_FILE", str(public))


def test_tls_is_used_wherever_it_is_offered(tls_server):
    box, address = tls_server

    assert failure_of(f"smtp://{address}") is None
    assert [is_encrypted for _, is_encrypted in box.received] == [True]


def test_a_password_is_not_sent_to_an_untrusted_server(tls_server):
    box, address = tls_server

    assert "certificate is not trusted" in failure_of(f"smtp://me:a%23b@{address}")
    assert box.received == []


def test_a_password_is_not_sent_without_tls():
    with mail_server() as (_, plain):
        assert "offers no STARTTLS" in failure_of(f"smtp://me:a%23b@{plain}")


@pytest.mark.usefixtures("trusted")
def test_a_password_signs_in_to_a_trusted_server(tls_server):
    box, address = tls_server

    assert failure_of(f"smtp://me:a%23b@{address}") is None
    assert [is_encrypted for _, is_encrypted in box.received] == [True]


@pytest.mark.usefixtures("trusted")
def test_a_wrong_password_is_named_as_the_cause(tls_server):
    box, address = tls_server

    assert "user name or password, with 535" in failure_of(f"smtp://me:wrong@{address}")
    assert box.received == []


def test_smtps_to_a_starttls_server_says_that_tls_failed(tls_server):
    box, address = tls_server

    assert "TLS failed" in failure_of(f"smtps://{address}")
    assert box.received == []


def test_a_stopped_server_is_said_to_refuse_connections():
    with mail_server() as (_, plain):
        pass

    assert "refuses connections" in failure_of(f"smtp://{plain}")


@pytest.mark.parametrize(
    ("url", "cause"),
    [
        ("smtp://me:hunter#2@localhost", "write # as %23"),
        ("smtp://me:hunter/2@localhost", "/ as %2F"),
        ("smtp://me:hunterß@localhost", "must be ASCII"),
        ("smtp://me:hunter%C3%9F@localhost", "must be ASCII"),
        ("smtp://me:hunter@localhost:99999", "at most 65535"),
        ("me:hunter@localhost", "must look like"),
    ],
)
def test_a_bad_address_is_refused_at_the_start_without_its_password(monkeypatch, url, cause):
    monkeypatch.setenv("REBANDIT_SMTP_URL", url)

    with pytest.raises(Invalid, match=f"REBANDIT_SMTP_URL: .*{cause}") as refused:
        read_settings(None)

    assert "hunter" not in str(refused.value)
