"""Alerts follow a change of the addresses that they go to."""

import json
import socket

import pytest

from app.service.monitoring.alerts import send_due_alerts
from app.settings import Settings
from app.store.monitoring import incidents
from tests.designs import page
from tests.harness import expect
from tests.receivers import mailbox, webhook

WARNING = "Alerts are not being delivered"


def record(study, *kinds):
    with study.service.engine.begin() as db:
        for kind in kinds:
            incidents.record(db, study.id, kind, "a detail")


def send(study, channel, **settings):
    send_due_alerts(study.service.runtime, Settings(**settings), study.id, channel)


def route(study, **addresses):
    expect(study.post("/alerts", addresses), 200)


@pytest.mark.parametrize("replaced", [False, True])
def test_removing_a_failing_address_clears_its_warning(study, replaced):
    with webhook(refusals=9) as (failing, _), webhook() as (working, posts):
        route(study, webhook_url=failing, emails=["a@example.org"])
        record(study, "fallback")
        send(study, "webhook")
        assert WARNING in page(study)

        route(study, webhook_url=working if replaced else None, emails=["a@example.org"])
        assert WARNING not in page(study)
        send(study, "webhook")

    assert len(posts) == replaced
    assert [one["channel"] for one in study.get("/monitoring")["unsent_alerts"]] == ["email"]


def test_a_webhook_that_is_added_hears_of_the_unresolved_red_incidents(study):
    record(study, "disk_low", "backup_failed", "restored", "fallback")
    _, acknowledged, resolved, _ = (one["id"] for one in study.items("/incidents"))
    expect(study.post(f"/incidents/{acknowledged}/acknowledge", {"note": "x"}), 200)
    expect(study.post(f"/incidents/{resolved}/resolve", {"note": "x"}), 200)

    for _ in range(2):
        with webhook() as (url, posts):
            for _ in range(2):  # saving the same address again repeats nothing
                route(study, webhook_url=url)
                send(study, "webhook")
        (post,) = posts
        assert {one["kind"] for one in json.loads(post)["incidents"]} == {
            "disk_low",
            "backup_failed",
        }


def test_only_the_email_address_that_is_added_hears_of_them(study):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    server = {"smtp_url": f"smtp://127.0.0.1:{port}", "smtp_from": "service@example.org"}
    route(study, emails=["a@example.org"])
    record(study, "disk_low")

    with mailbox(port) as mails:
        send(study, "email", **server)
        route(study, emails=["a@example.org", "b@example.org"])
        send(study, "email", **server)

    assert [mail["X-RcptTo"] for mail in mails] == ["a@example.org", "b@example.org"]
    assert study.get("/monitoring")["unsent_alerts"] == []
