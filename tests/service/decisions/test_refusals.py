from datetime import UTC, datetime

import pytest

from app.store.monitoring import refusals
from tests.harness import expect, refusal, report


def noticed(study):
    return [found for found in study.items("/incidents") if found["kind"] == "repeated_refusals"]


def test_a_traveller_who_loses_every_morning_raises_one_incident_that_ends_when_mended(service):
    study = service.study(starts_at=datetime(2027, 1, 4, 7, tzinfo=UTC))  # 08:00 in Berlin
    study.enrol("flyer", timezone="America/Los_Angeles")
    for index in range(1, 15):
        study.go_to(index)
        assert study.decide(index, who="flyer").status_code == (409 if index % 2 else 201)
        assert len(noticed(study)) == (index >= 5)

    (incident,) = noticed(study)
    assert (incident["severity"], incident["participant_id"]) == ("yellow", "flyer")
    assert "time zone" in incident["detail"]
    assert incident["ended_at"] is None
    study.staff("amend", "flyer", timezone="Europe/Berlin")
    study.play([2] * 6, first=15, who="flyer")
    assert noticed(study)[0]["ended_at"] is not None


@pytest.mark.parametrize(
    ("send", "cause"),
    [
        (lambda study: study.decide(1), "reinstalled"),
        (lambda study: study.decide(3, report(finished_ema="yes")), "does not allow"),
        (lambda study: study.post("/participants/p1/reports", {"day": "1"}), "does not allow"),
        (lambda study: study.send(99), "after the last day"),
    ],
    ids=["order", "report", "body", "timing"],
)
def test_the_third_refusal_names_its_likely_cause(study, send, cause):
    expect(study.decide(2), 201)

    for count in range(1, 5):
        problem = send(study).json()
        assert len(noticed(study)) == (count >= 3)

    (incident,) = noticed(study)
    assert cause in incident["detail"]
    assert incident["evidence"] == [{"code": problem["code"], "detail": problem["detail"]}]


def test_an_incident_that_opens_during_a_check_keeps_its_cause(study, monkeypatch):
    def refused_meanwhile(db, study_id, since):
        if study_id == study.id:
            for _ in range(3):
                study.send(99)
        return refused_since(db, study_id, since)

    refused_since = refusals.refused_since
    monkeypatch.setattr(refusals, "refused_since", refused_meanwhile)

    study.go_to(2)

    (incident,) = noticed(study)
    assert "after the last day" in incident["detail"]
    assert (incident["occurrences"], incident["ended_at"]) == (1, None)


def test_rare_refusals_and_those_of_strangers_raise_nothing(study):
    stranger = study.enrol("p2")["token"]
    for index in (1, 9, 17):
        study.go_to(index)
        refusal(study.decide(index + 2), 409, "too_early")
        refusal(study.post("/participants/p1/decisions", {}, stranger), 403, "forbidden")
        refusal(study.post("/participants/p1/decisions", {}, "wrong"), 401, "unauthenticated")
        refusal(study.post("/participants/nobody/decisions", {}), 422, "invalid_input")

    assert noticed(study) == []
