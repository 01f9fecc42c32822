"""A coordinator cannot work out who got a message from what goes on around the decisions."""

import html
import re

import pytest

from app.store.monitoring import incidents
from tests.harness import bearer, expect, refusal
from tests.sensing import SENSING, sensed
from tests.timed import live, minute
from tests.visitor import Visitor


class Coordinator:
    def __init__(self, study):
        self.study, self.key = study, study.service.key("coordinator", study.id)
        self.visitor = Visitor(study.service.url, self.key)

    def get(self, path):
        return expect(
            self.study.service.http.get(self.study.path + path, headers=bearer(self.key)), 200
        )

    def page(self, path):
        return self.visitor.get(f"/studies/{self.study.id}{path}").raise_for_status().text


def test_refused_deliveries_name_nobody(study):
    study.enrol("p2")
    for who in ("p1", "p2"):
        expect(study.decide(1, who=who), 201)
        for _ in range(3):
            sent = study.post(f"/participants/{who}/decisions/1/delivery", {"status": "seen"})
            refusal(sent, 422, "invalid_input")

    (incident,) = study.items("/incidents")
    assert (incident["kind"], incident["participant_id"]) == ("refused_deliveries", None)
    assert "status" in incident["detail"]
    assert study.count("refusals") == 0
    assert "refused" not in Coordinator(study).page("/participants/p1")


def test_refusals_for_content_are_hidden_and_those_for_timing_are_not(service):
    study = service.study(**SENSING)
    study.enrol("p2")
    for _ in range(3):  # an arm that needs no state would not be refused
        refusal(study.decide(1, {"state": {}}), 422, "invalid_input")
        refusal(study.decide(9, sensed(), "p2"), 409, "too_early")

    seen = Coordinator(study).get("/incidents")["items"]

    assert [one["participant_id"] for one in study.items("/incidents")] == ["p1", "p2"]
    assert [one["participant_id"] for one in seen] == [None, "p2"]


def test_a_cancellation_does_not_show_that_an_event_got_a_message(service):
    components = {"walk": {}, "sit": {"triggered": True}}
    keys = {"send": "always", "max_messages_per_day": 2, "ahead_days": 1, "components": components}
    study = service.study(**SENSING, **keys)
    expect(study.staff("amend", notification_times={"morning": "08:00", "evening": "20:00"}), 200)
    expect(study.decide(1, sensed(), component="walk"), 201)
    expect(study.post("/participants/p1/decisions/ahead", {"days": 1}), 201)

    assert live(study, minute(60))["cancels"] == [2]

    coordinator = Coordinator(study)
    assert study.get("/participants/p1/status")["cancelled"] == [2]
    assert coordinator.get("/participants/p1/status")["cancelled"] == []
    assert "cancelled" not in coordinator.page("/participants/p1")


@pytest.mark.parametrize(("kind", "status"), [("unassigned_message", 403), ("no_decisions", 200)])
def test_a_coordinator_resolves_only_what_they_may_read(study, kind, status):
    with study.service.engine.begin() as db:
        incidents.record(db, study.id, kind, "a detail", "p1")
    coordinator = Coordinator(study)
    (seen,) = coordinator.get("/incidents")["items"]
    is_readable = status == 200

    assert (">Resolve<" in coordinator.page("/incidents")) == is_readable
    assert ("T00:00:00" not in seen["first_seen_at"]) == is_readable
    expect(study.post(f"/incidents/{seen['id']}/resolve", {"note": "x"}, coordinator.key), status)
    path = f"/studies/{study.id}/incidents/{seen['id']}/resolved"
    assert coordinator.visitor.post(path, note="x").status_code == (303 if is_readable else 403)
    assert study.items("/incidents")[0]["status"] == ("resolved" if is_readable else "open")


def test_a_coordinator_gets_no_phone_page(study):
    visitor, here = Coordinator(study).visitor, f"/studies/{study.id}"

    issued = visitor.post(f"{here}/participants/p1/token", reason="a new phone").text

    link = html.unescape(re.search(r"<code>(http\S+)</code>", issued)[1])
    assert "Be this participant" not in issued
    assert "Use the app" in study.service.http.get(link).text  # on a phone, with no sign-in
    assert "Use the app" in visitor.get(f"{here}/phone").text
    assert "A phone to try" in study.service.http.get(f"/console{here}/phone").text
