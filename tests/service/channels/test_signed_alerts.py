"""Alerts by webhook are signed, and their receivers need not know."""

from app.service.monitoring.alerts import send_due_alerts
from app.settings import Settings
from tests.harness import expect
from tests.stand_ins.server import refuse
from tests.stand_ins.webhook import WebhookReceiver


def send(study):
    study.sql(
        "UPDATE alerts SET due_at = now() "
        "WHERE incident_id IN (SELECT id FROM incidents WHERE study_id = :study)"
    )
    send_due_alerts(study.service.runtime, Settings(), study.id, "webhook")


def alert(study):
    expect(study.change("alerts/test"), 202)
    send(study)


def test_an_alert_is_signed_and_keeps_its_id_when_repeated(study):
    with WebhookReceiver() as receiver:
        receiver.secret = expect(study.post("/alerts", {"webhook_url": receiver.url}), 200)[
            "secret"
        ]
        receiver.then(refuse(500))
        alert(study)
        send(study)
        alert(study)

    refused, repeated, another = receiver.posts
    assert refused.id == repeated.id != another.id
    assert another.body.keys() == {"study", "rehearsal", "incidents", "text"}
    assert study.get("/alerts") == {"webhook_url": receiver.url, "emails": []}


def test_the_secret_stays_until_the_address_changes_or_a_new_one_is_asked_for(study):
    def save(**routes):
        return expect(study.post("/alerts", routes), 200).get("secret")

    with WebhookReceiver() as receiver:
        first = receiver.secret = save(webhook_url=receiver.url)
        assert save(webhook_url=receiver.url, new_secret=False) is None
        alert(study)
        second = receiver.secret = save(webhook_url=receiver.url, new_secret=True)
        alert(study)
        third = save(webhook_url=receiver.url + "/another")
        assert save() is None

    assert len(receiver.posts) == 2
    assert len({first, second, third} - {None}) == 3


def test_an_address_from_an_earlier_release_gets_its_alerts_unsigned(study):
    with WebhookReceiver() as receiver:
        study.sql(
            "UPDATE monitoring SET webhook_url = :url WHERE study_id = :study", url=receiver.url
        )
        alert(study)
        assert "secret" in expect(study.post("/alerts", {"webhook_url": receiver.url}), 200)

    (post,) = receiver.posts
    assert (post.id, post.headers["content-type"]) == (None, "application/json")
    assert post.body["incidents"][0]["kind"] == "test_alert"
