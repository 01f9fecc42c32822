"""One attempt on each channel, against stand-ins that misbehave."""

import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import timedelta
from email.utils import format_datetime

import pytest

from app.service.channels import Outgoing, posting
from app.service.channels.sms import SmsChannel
from app.service.channels.webhook import WebhookChannel, new_secret
from app.service.runtime import system_time
from app.settings import Settings
from app.store.contacts import Contact
from tests.harness import START
from tests.stand_ins.server import DROP, HANG, LOSE, TAKE_AND_FAIL, TRICKLE, Behaviour, refuse
from tests.stand_ins.twilio import ACCOUNT_SID, PUBLIC_URL, SENDER, Twilio
from tests.stand_ins.webhook import WebhookReceiver

PHONE = "+12025550101"
MESSAGE = Outgoing(
    id="0a1b",
    type="message",
    study_id="walk & talk",
    participant_id="p1",
    index=3,
    component=None,
    text="Time for a walk, Zoë? 🚶",
    text_id="walk-1",
    factors={"theme": "social"},
    contact=Contact(phone=PHONE, name="Zoë"),
    expires_at=START + timedelta(minutes=30),
    timestamp=START,
    rehearsal=False,
    seconds_left=1_799.6,
)


@pytest.fixture
def receiver():
    with WebhookReceiver() as receiver:
        receiver.secret = new_secret()
        yield receiver


@pytest.fixture
def twilio():
    with Twilio() as twilio:
        yield twilio


@pytest.fixture
def deaf_url():
    """A port of our own on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"


def webhook(receiver, seconds=30):
    return WebhookChannel(receiver.url, receiver.secret, seconds)


def sms(twilio, **settings):
    settings = {"send_timeout_seconds": 30} | twilio.settings | settings
    return SmsChannel(Settings(**settings), SENDER, is_rehearsal=False)


def test_a_webhook_is_signed_and_keeps_its_id_and_body_when_repeated(receiver):
    receiver.then(refuse(503))
    results = [webhook(receiver).send(MESSAGE) for _ in range(2)]
    assert [result.outcome for result in results] == ["retry", "accepted"]
    first, second = receiver.posts
    assert (first.id, first.content) == (second.id, second.content)
    assert first.id == "0a1b"
    assert not first.is_signed_with(new_secret())
    assert first.body == {
        "type": "message",
        "timestamp": "2027-01-04T08:00:00+00:00",
        "data": {
            "study": "walk & talk",
            "participant_id": "p1",
            "index": 3,
            "component": None,
            "text": MESSAGE.text,
            "text_id": "walk-1",
            "factors": {"theme": "social"},
            "contact": {"phone": PHONE, "name": "Zoë"},
            "expires_at": "2027-01-04T08:30:00+00:00",
            "rehearsal": False,
        },
    }


@pytest.mark.parametrize(
    ("behaviour", "cause"),
    [
        (refuse(410), "answered 410"),
        (DROP, "closed the connection"),
        (HANG, "did not answer in time"),
        (TRICKLE, "did not answer in time"),
    ],
)
def test_every_failed_webhook_may_be_repeated(receiver, behaviour, cause):
    receiver.then(behaviour)
    result = webhook(receiver, 0.3 if "time" in cause else 30).send(MESSAGE)
    assert result.outcome == "retry"
    assert cause in result.detail


def test_no_redirect_is_followed(receiver, twilio):
    with WebhookReceiver() as elsewhere:
        for stand_in in (receiver, twilio):
            stand_in.then(refuse(307, location=elsewhere.url))
        assert webhook(receiver).send(MESSAGE).outcome == "retry"
        assert sms(twilio).send(MESSAGE).outcome == "unknown"
        assert elsewhere.posts == []


@pytest.mark.parametrize(
    ("header", "seconds"),
    [("7", 7), ("9" * 400, 86_400), ("soon", None), ("-1", None), ("nan", None)],
)
def test_retry_after_is_passed_on(receiver, header, seconds):
    receiver.then(refuse(429, retry_after=header))
    assert webhook(receiver).send(MESSAGE).retry_after == seconds


def test_retry_after_may_be_a_date(receiver):
    later = format_datetime(system_time() + timedelta(hours=2), usegmt=True)
    receiver.then(refuse(503, retry_after=later))
    assert 3_600 < webhook(receiver).send(MESSAGE).retry_after <= 7_200


def test_an_sms_carries_our_id_and_expires_with_its_message(twilio):
    result = sms(twilio).send(MESSAGE)
    (sent,) = twilio.messages
    assert (result.outcome, result.provider_id) == ("accepted", sent.sid)
    assert (sent.to, sent.sender, sent.body) == (PHONE, SENDER, MESSAGE.text)
    assert sent.validity_period == 1_799
    path = "/v1/studies/walk%20%26%20talk/channel/twilio/status/0a1b"
    assert sent.status_callback == f"{PUBLIC_URL}{path}#rc=5&rp=all"


@pytest.mark.parametrize(("seconds_left", "validity"), [(0.2, 1), (86_400, 36_000)])
def test_the_validity_stays_within_what_twilio_takes(twilio, seconds_left, validity):
    sms(twilio).send(replace(MESSAGE, seconds_left=seconds_left))
    assert twilio.messages[0].validity_period == validity


def test_the_request_goes_to_the_configured_host_and_no_other(twilio, monkeypatch):
    """Nothing is sent here. The package would read another host from these variables."""
    monkeypatch.setenv("TWILIO_REGION", "ie1")
    monkeypatch.setenv("TWILIO_EDGE", "dublin")
    urls = []

    def record(url, *_, **__):
        urls.append(url)
        return posting.HttpAnswer(201, None, '{"sid": "SM1"}')

    monkeypatch.setattr(posting, "post", record)
    assert sms(twilio).send(MESSAGE).outcome == "accepted"
    assert urls == [f"{twilio.url}/2010-04-01/Accounts/{ACCOUNT_SID}/Messages.json"]


@pytest.mark.parametrize(
    ("behaviour", "outcome"),
    [
        (refuse(429, 20429), "retry"),
        (refuse(400, 21211), "refused"),
        (refuse(404), "refused"),
        (refuse(400, 21610), "opted_out"),
        (refuse(408), "unknown"),
        (refuse(503), "unknown"),
        (TAKE_AND_FAIL, "unknown"),
        (DROP, "unknown"),
        (LOSE, "unknown"),
        (Behaviour(status=200), "unknown"),  # a success that names no message
    ],
)
def test_an_sms_is_asked_for_once_and_repeated_only_if_it_cannot_have_gone(
    twilio, behaviour, outcome, caplog
):
    caplog.set_level("DEBUG")
    twilio.then(behaviour)
    result = sms(twilio).send(MESSAGE)
    assert result.outcome == outcome
    assert len(twilio.requests) == 1
    assert PHONE[1:] not in result.detail + caplog.text


@pytest.mark.parametrize("behaviour", [HANG, TRICKLE])
def test_an_sms_whose_answer_never_ends_is_unknown(twilio, behaviour):
    sms(twilio).send(MESSAGE)  # so that loading the libraries takes none of the time
    twilio.usually = behaviour
    result = sms(twilio, send_timeout_seconds=1).send(MESSAGE)
    assert result == (
        "unknown",
        "the request to Twilio failed: it did not answer in time",
        None,
        None,
    )


def test_an_sms_that_never_left_may_be_repeated(twilio, deaf_url):
    unreachable = sms(twilio, twilio_api_url=deaf_url).send(MESSAGE)
    assert unreachable[:2] == ("retry", "the request to Twilio failed: it refuses connections")
    wrong_token = sms(twilio, twilio_auth_token="another").send(MESSAGE)
    assert wrong_token.outcome == "retry"
    assert "SID or token is wrong" in wrong_token.detail
    unset = sms(twilio, public_url=None).send(MESSAGE)
    assert unset[:2] == ("retry", "SMS needs settings that are not set: REBANDIT_PUBLIC_URL")
    assert twilio.messages == []


def test_without_the_package_the_error_says_what_to_install(twilio, monkeypatch):
    monkeypatch.setitem(sys.modules, "twilio", None)
    result = sms(twilio).send(MESSAGE)
    assert result[:2] == ("retry", "SMS needs the package twilio: pip install 'rebandit[sms]'")


def test_no_sms_goes_in_a_rehearsal_or_without_a_number(twilio):
    assert replace(sms(twilio), is_rehearsal=True).send(MESSAGE).outcome == "accepted"
    assert sms(twilio).send(replace(MESSAGE, rehearsal=True)).outcome == "accepted"
    assert sms(twilio).send(replace(MESSAGE, contact=None)).outcome == "refused"
    assert twilio.requests == []


def test_threads_get_their_own_answers(twilio):
    channel = sms(twilio)
    texts = [replace(MESSAGE, id=str(number)) for number in range(24)]
    with ThreadPoolExecutor(8) as threads:
        sids = [result.provider_id for result in threads.map(channel.send, texts)]
    sid_by_id = {sent.our_id: sent.sid for sent in twilio.messages}
    assert sids == [sid_by_id[text.id] for text in texts]
