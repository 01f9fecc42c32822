"""An admin sets, tests and removes a study's channel."""

import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness import expect, refusal
from tests.stand_ins.server import refuse
from tests.stand_ins.twilio import PUBLIC_URL, SENDER, Twilio
from tests.stand_ins.webhook import WebhookReceiver

SMS = {"kind": "twilio", "from": SENDER}
ADMINS_PHONE = "+12025550199"


@pytest.fixture
def twilio():
    with Twilio() as twilio:
        yield twilio


def logged(study):
    return [entry["action"] for entry in study.items("/actions") if "channel" in entry["action"]]


def test_a_webhooks_secret_is_shown_once_and_signs_its_test(study):
    with WebhookReceiver() as receiver:
        receiver.connect(study)
        first_secret = receiver.secret
        receiver.connect(study)
        receiver.then(refuse(503))
        results = [expect(study.post("/channel/test", {}), 200) for _ in range(2)]

    assert results == [
        {"outcome": "retry", "detail": "the webhook answered 503"},
        {"outcome": "accepted", "detail": "the webhook answered 200"},
    ]
    assert receiver.secret != first_secret
    (body,) = receiver.messages
    assert (body["type"], body["data"]["participant_id"]) == ("test", None)
    shown = study.get("/channel")
    assert (shown["kind"], shown["url"]) == ("webhook", receiver.url)
    assert "whsec_" not in str(shown)
    assert logged(study) == ["set_channel"] * 2 + ["test_channel"] * 2
    views = study.sql("SELECT viewname FROM pg_views WHERE schemaname = 'audit'")
    for table in [*(f"audit.{name}" for (name,) in views), "staff_actions"]:
        rows = str(study.sql(f"SELECT * FROM {table} WHERE study_id = :study"))
        assert "whsec_" not in rows
        assert receiver.url not in rows


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"kind": "webhook"}, "url: required"),
        ({"kind": "webhook", "url": "ftp://127.0.0.1"}, "url: must be an http or https URL"),
        ({"kind": "twilio"}, "from: required"),
        ({"kind": "twilio", "from": "REBANDIT"}, "from: "),
        (SMS | {"url": "http://127.0.0.1"}, "url: not used"),
        ({"kind": "email"}, "kind: "),
    ],
)
def test_a_bad_channel_is_refused(study, body, cause):
    assert cause in refusal(study.post("/channel", body), 422, "invalid_input")
    refusal(study.post("/channel/test", {}), 409, "no_channel")


def test_a_live_study_is_told_what_sms_lacks(service, monkeypatch):
    study = service.study("live")
    unset = refusal(study.post("/channel", SMS), 409, "sms_unavailable")
    assert "REBANDIT_TWILIO_AUTH_TOKEN, REBANDIT_PUBLIC_URL" in unset
    monkeypatch.setitem(sys.modules, "twilio", None)
    assert "rebandit[sms]" in refusal(study.post("/channel", SMS), 409, "sms_unavailable")
    assert study.get("/channel")["kind"] is None


def test_a_test_sms_goes_to_the_admin_but_not_from_a_rehearsal(start_service, twilio):
    service = start_service(**twilio.settings)
    live, rehearsal = service.study("live", study_id="live"), service.study()
    for study in (rehearsal, live):
        twilio.connect(study)
        assert "to: required" in refusal(study.post("/channel/test", {}), 422, "invalid_input")
        expect(study.post("/channel/test", {"to": ADMINS_PHONE}), 200)

    assert [(sms.sender, sms.to) for sms in twilio.messages] == [(SENDER, ADMINS_PHONE)]
    assert twilio.replies_url == f"{PUBLIC_URL}/v1/studies/live/channel/twilio/replies#rc=5&rp=all"
    assert live.get("/channel")["from"] == SENDER
    assert ADMINS_PHONE not in str(live.items("/actions"))


def test_live_studies_cannot_share_a_number(start_service, twilio):
    service = start_service(**twilio.settings)
    studies = [service.study("live") for _ in range(4)]
    with ThreadPoolExecutor(4) as threads:
        statuses = list(threads.map(lambda study: study.post("/channel", SMS).status_code, studies))
    assert sorted(statuses) == [200, 409, 409, 409]
    holder, other = studies[statuses.index(200)], studies[statuses.index(409)]

    expect(holder.post("/channel", SMS), 200)
    expect(holder.change("close"), 200)  # it can be reopened
    written_otherwise = SMS | {"from": "+1 (202) 555-0100"}
    assert holder.id in refusal(other.post("/channel", written_otherwise), 409, "number_in_use")
    assert logged(other) == []
    for _ in range(2):
        assert expect(holder.change("channel/remove"), 200)["kind"] is None
    expect(other.post("/channel", SMS), 200)
    assert logged(holder) == ["set_channel", "set_channel", "remove_channel"]
