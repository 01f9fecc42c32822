import json
from datetime import timedelta

import pytest

from app.postgres.locks import locked_transaction
from tests.harness import FORCE, START, expect, failing_inserts, refusal, report, wait_for
from tests.loopback import free_port
from tests.messy import unreadable_policies
from tests.receivers import mailbox, webhook


def ongoing(study):
    found = study.items("/incidents")
    return [(i["kind"], i["severity"], i["participant_id"]) for i in found if not i["ended_at"]]


def handle(study, action, position=0):
    number = study.items("/incidents")[position]["id"]
    return study.post(f"/incidents/{number}/{action}", {"note": "on it"})


def test_an_outage_is_one_incident_however_long_and_a_second_outage_another(study):
    study.enrol("p2")
    study.enrol("later", start_date="2027-03-01")
    study.play([2, 2])
    study.go_to(4)
    assert ongoing(study) == []

    for index in range(5, 12):
        study.go_to(index)
    assert ongoing(study) == [("no_decisions", "red", None)]
    assert expect(handle(study, "acknowledge"), 200)["status"] == "acknowledged"
    expect(handle(study, "resolve"), 200)
    refusal(handle(study, "acknowledge"), 409, "incident_resolved")
    study.play([2, 2], first=12)
    assert ongoing(study) == [("silent_participant", "yellow", "p2")]

    study.staff("pause", "p2")
    for index in (15, 16):
        study.go_to(index)
    assert ongoing(study) == [("no_decisions", "red", None)]
    assert [i["status"] for i in study.items("/incidents")] == ["resolved", "open", "open"]


def test_staff_set_thresholds_and_a_finished_trial_is_not_silent(service):
    study = service.study(days=1)
    study.play([2])
    study.go_to(2)

    expect(study.post("/monitoring", {"silent_hours": 10}), 200)
    assert ongoing(study) == [("silent_participant", "yellow", "p1")]
    study.go_to(3)
    study.go_to(20)
    assert ongoing(study) == []
    assert [(i["kind"], i["severity"]) for i in study.items("/incidents")][1:] == [
        ("caught_up", "green")
    ]
    refusal(study.post("/monitoring", {"silent_hours": 0}), 422, "invalid_input")


@pytest.mark.parametrize(
    ("fault", "kind"),
    [
        ("action = 1", "message_rate"),
        ("action = 0", "message_rate"),
        ("probability = 0.51", "probability_out_of_bounds"),
    ],
)
def test_wrong_decisions_are_red(service, fault, kind):
    study = service.study(policy="fixed")
    study.play([2] * 24)
    assert ongoing(study) == []

    study.sql(f"{FORCE} UPDATE decisions SET {fault} WHERE study_id = :study")
    study.go_to(25)

    assert ongoing(study) == [(kind, "red", None)]


def test_failed_deliveries_are_red_unless_they_got_through_after_all(service):
    study = service.study(policy="fixed", fixed_probability=1)
    study.play([2, 2])
    for index, status in [(1, "failed"), (2, "failed"), (2, "shown")]:
        expect(study.post(f"/participants/p1/decisions/{index}/delivery", {"status": status}), 201)

    study.post("/monitoring", {"failed_delivery_count": 2})
    assert ongoing(study) == []
    study.post("/monitoring", {"failed_delivery_count": 1})
    assert ongoing(study) == [("failed_deliveries", "red", None)]


def test_a_delivery_cannot_fail_where_no_message_was_assigned(service):
    """An app that got no answer says `failed`, since it cannot know what was decided."""
    study = service.study(policy="fixed", fixed_probability=0)
    study.play([2, 2, 2])
    for index in (1, 2, 3):
        expect(
            study.post(f"/participants/p1/decisions/{index}/delivery", {"status": "failed"}), 201
        )

    study.post("/monitoring", {"failed_delivery_count": 1})

    assert ongoing(study) == []
    assert (
        "reported as failed" not in service.http.get(f"{study.path}/report.html?closed=true").text
    )


def test_fallbacks_and_failed_updates_are_one_incident_each_and_end_by_themselves(start_service):
    study = start_service().study()
    with unreadable_policies(study.service):
        study.play([2, 2])
    with failing_inserts(study.service, "policies"):
        for hours in (24, 30):
            refusal(study.set_clock(START + timedelta(hours=hours)), 503, "update_failed")
        assert ongoing(study) == [("fallback", "yellow", None), ("update_failed", "yellow", None)]

    study.play([2, 2], first=4)

    assert ongoing(study) == []
    assert len(study.items("/incidents")) == 2


def test_the_live_schedule_notices_an_overdue_update(start_service):
    now = [START]
    study = start_service(live_time=lambda: now[0]).study("live")

    with study.service.engine.connect() as db, locked_transaction(db, f"update {study.id}", True):
        now[0] = START + timedelta(hours=23)
        assert wait_for(lambda: ongoing(study)) == [("update_overdue", "yellow", None)]
    wait_for(lambda: [job for job in study.items("/jobs") if job["status"] == "succeeded"])
    now[0] += timedelta(minutes=15)
    wait_for(lambda: not ongoing(study))


def test_a_stream_of_refused_reports_cannot_grow_the_log_without_bound(study):
    study.play([2])
    for number in range(120):
        refusal(
            study.decide(1, report(cannabis_use=[number % 12, 12 + number // 12])),
            409,
            "conflicting_report",
        )

    (incident,) = study.items("/incidents")
    assert (incident["occurrences"], len(incident["evidence"])) == (120, 100)
    handle(study, "resolve")
    study.decide(1, report(0))
    assert ongoing(study) == [("conflicting_report", "yellow", "p1")]


def test_alerts_arrive_once_the_receivers_are_back_and_name_nobody(start_service, caplog):
    web_port, mail_port = free_port(), free_port()
    workers = [start_service(smtp_url=f"smtp://127.0.0.1:{mail_port}") for _ in range(2)]
    study = workers[0].study(study_id="<!channel>")
    routes = {"webhook_url": f"http://127.0.0.1:{web_port}/hunter2", "emails": ["a@example.org"]}
    expect(study.post("/alerts", routes), 200)
    study.enrol("patient-x")
    study.play([2], who="patient-x")
    study.decide(1, report(cannabis_use=[3]), "patient-x")

    def failures():
        return [
            c["last_error"] for c in study.get("/monitoring")["unsent_alerts"] if c["last_error"]
        ]

    wait_for(lambda: len(failures()) == 2)
    with webhook(web_port, refusals=1) as (_, posts), mailbox(mail_port) as mails:
        wait_for(lambda: not study.get("/monitoring")["unsent_alerts"])

    (mail,), (_refused, post) = mails, posts
    assert [(i["kind"], i["severity"]) for i in json.loads(post)["incidents"]] == [
        ("conflicting_report", "yellow")
    ]
    assert json.loads(post)["text"].startswith("Study: &lt;!channel&gt; (a rehearsal")
    assert "Study: <!channel> (a rehearsal" in mail.get_payload()
    assert (mail["To"], "rehearsal] YELLOW" in mail["Subject"]) == ("a@example.org", True)
    for secret in ("patient-x", "cannabis", "hunter2"):
        assert secret not in post + mail.as_string() + caplog.text


@pytest.mark.parametrize(
    "routes",
    [{"webhook_url": "ftp://h"}, {"webhook_url": "http://h:x"}, {"emails": ["a@b\r\nBcc: c@d"]}],
)
def test_a_bad_address_is_refused(study, routes):
    assert next(iter(routes)) in refusal(study.post("/alerts", routes), 422, "invalid_input")


def test_a_stored_threshold_is_used_whatever_new_ones_may_be(study):
    refusal(study.post("/monitoring", {"silent_hours": 0.5}), 422, "invalid_input")
    study.sql(
        """UPDATE monitoring SET thresholds = '{"silent_hours": 0.5}' WHERE study_id = :study"""
    )

    study.go_to(2)

    assert study.get("/monitoring")["thresholds"]["silent_hours"] == 0.5
    assert [kind for kind, *_ in ongoing(study)] == ["silent_participant"]
