"""Deciding ahead, for phones that go offline."""

import pytest

from tests.designs import page
from tests.harness import FORCE, expect, refusal, report
from tests.messy import assert_verifies, mismatches
from tests.sensing import SENSING, sensed
from tests.timed import ask_at, incidents, minute

AHEAD = SENSING | {"ahead_days": 7}
TIMES = {"morning": "08:30", "evening": "20:00"}


def fetch(study, days=3, status=201, **more):
    response = study.post("/participants/p1/decisions/ahead", {"days": days, **more}, study.token)
    return expect(response, status)["decisions"]


@pytest.fixture
def held(service):
    """It has asked for point 1, and holds points 2 to 7."""
    study = service.study(**AHEAD, send="always")
    expect(study.decide(1, sensed()), 201)
    assert [one["index"] for one in fetch(study)] == list(range(2, 8))
    return study


def statuses(study):
    return [row["status"] for row in study.export()]


def test_a_phone_goes_offline_and_its_upload_teaches_the_model(service):
    study = service.study(**AHEAD)
    expect(study.decide(1, sensed(steps=0.25)), 201)
    held = fetch(study)
    assert fetch(study, status=200) == held
    assert fetch(study, 4)[:6] == held
    for index in range(2, 9):
        study.go_to(index)

    uploaded = [expect(study.decide(index, sensed(index, steps=1)), 200) for index in (2, 3, 5, 4)]
    study.go_to(9)

    assert sorted(uploaded, key=lambda one: one["index"]) == held[:4]
    assert all(one["decided_ahead"] and one["state"] == {"steps": 0.25} for one in held)
    assert study.get("/policies/latest")["rewards_used"] == 4
    rows = study.export()
    assert statuses(study)[:9] == ["decided"] * 5 + ["unconfirmed"] * 4
    assert [row["decided_ahead"] for row in rows[:3]] == ["0", "1", "1"]
    assert (rows[1]["steps"], rows[1]["steps_sent"], rows[1]["reward"]) == ("0.25", "1", "3.0")
    assert [float(row["probability"]) for row in rows[1:7]] == [one["probability"] for one in held]
    assert "has not confirmed" in page(study, "/participants/p1/decisions/7")
    assert "unconfirmed" in page(study, "/participants/p1")
    assert "no_decisions" not in incidents(study)
    refusal(study.decide(2, sensed(9)), 409, "conflicting_report")
    assert_verifies(study)
    study.sql(FORCE + "UPDATE decisions SET assumed_report = '{}' WHERE study_id = :study")
    assert mismatches(service.runtime.database_url, study.id)


def test_the_default_design_decides_ahead_from_its_last_survey(service):
    study = service.study(ahead_days=2)
    expect(study.decide(1, report(cannabis_use=False)), 201)

    states = [(one["state"]["evening"], one["state"]["no_cannabis"]) for one in fetch(study, 1)]

    assert states == [(1, 1), (0, 1)]
    assert_verifies(study)


def test_caps_hold_within_what_is_decided_ahead_and_against_later_events(service):
    components = {"walk": {}, "sit": {"triggered": True}}
    caps = {"min_minutes_between_messages": 60, "max_messages_per_week": 5}
    study = service.study(**AHEAD, **caps, send="always", components=components)
    body = {"days": 2, "state": {"steps": 1}}
    refusal(study.post("/participants/p1/decisions/ahead", body), 409, "no_notification_time")
    assert study.count("decisions") == 0
    expect(study.staff("amend", notification_times=TIMES), 200)

    held = fetch(study, **body)
    events = [expect(ask_at(study, minute(n)), 201) for n in (0, -30, -200)]

    assert [one["at"][8:16] for one in held] == ["04T08:30", "04T20:00", "05T08:30", "05T20:00"]
    reasons = [event["unavailable_reason"] for event in events]
    assert reasons == [None, "min_minutes_between_messages", None]
    assert [event["cancels"] for event in events] == [[held[0]["index"]], [], []]
    assert [one["action"] for one in fetch(study, 7)] == [0] + [1] * 3 + [0] * 10
    refusal(study.staff("amend", start_date="2027-01-05"), 409, "already_started")
    assert_verifies(study)


@pytest.mark.parametrize("stop", ["pause", "withdraw", "study"])
def test_a_pause_or_withdrawal_cancels_what_is_still_to_come(held, stop):
    held.go_to(2)
    shown = expect(held.decide(2, sensed()), 200)

    expect(held.change("pause") if stop == "study" else held.staff(stop), 200)

    assert held.get("/participants/p1/status")["cancelled"] == [3, 4, 5, 6, 7]
    assert expect(held.decide(2, sensed()), 200) == shown
    assert statuses(held)[:7] == ["decided"] * 2 + ["cancelled"] * 5
    assert [row["action"] for row in held.export()[:7]] == ["1"] * 2 + ["0"] * 5
    assert (held.trace(3)["action"], held.trace(3)["cancelled"]) == (1, True)
    explained = page(held, "/participants/p1/decisions/3")
    assert "was cancelled" in explained
    assert ("had withdrawn" if stop == "withdraw" else "was paused") in explained
    assert_verifies(held)


def test_a_point_stays_cancelled_only_if_it_fell_in_the_pause(held):
    expect(held.staff("pause"), 200)
    assert [one["cancelled"] for one in fetch(held, 7, 200)] == [True] * 6
    held.go_to(3)
    paused = expect(held.decide(3, sensed()), 200)

    expect(held.staff("resume"), 200)

    assert (paused["action"], paused["unavailable_reason"]) == (0, "cancelled")
    assert expect(held.decide(3, sensed()), 200) == paused
    # Without notification times, a point's moment is the start of its day.
    assert statuses(held)[1:7] == ["unconfirmed", "cancelled", "cancelled"] + ["unconfirmed"] * 3
    expect(held.staff("pause", until="2027-01-07"), 200)
    assert held.get("/participants/p1/status")["cancelled"] == [3, 4, 5, 6]
    assert_verifies(held)


def test_a_cancelled_point_teaches_nothing_and_an_offline_one_before_the_pause_does(service):
    study = service.study(**AHEAD)
    fetch(study, state={"steps": 1})
    study.set_clock(minute(240))
    expect(study.staff("pause"), 200)
    study.set_clock(minute(780))

    for index, (name, at) in enumerate({"morning": 0, "evening": 720}.items(), start=1):
        answer = expect(ask_at(study, minute(at), time_of_day=name), 200)
        assert (answer["action"], answer["cancelled"], answer["withheld"]) == (0, True, index == 1)
        expect(study.reward(index, 5), 201)
    study.go_to(3)

    assert study.get("/policies/latest")["rewards_used"] == 1
    assert_verifies(study)


def test_after_a_withdrawal_only_earlier_points_data_is_taken(held):
    expect(held.staff("withdraw", accept_late_data=True), 200)
    held.go_to(4)

    expect(held.reward(1, 5), 201)
    refusal(held.reward(3, 5), 409, "withdrawn")
    refusal(held.decide(4, sensed(5)), 409, "withdrawn")
    refusal(held.post("/participants/p1/decisions/ahead", {"days": 1}), 409, "withdrawn")


def test_what_cannot_be_decided_ahead_is_refused_with_its_cause(service, held):
    path = "/participants/p1/decisions/ahead"
    refusal(service.study().post(path, {"days": 1}), 409, "not_ahead")
    assert "at most 7" in refusal(held.post(path, {"days": 8}), 422, "invalid_input")
    assert "steps" in refusal(service.study(**AHEAD).post(path, {"days": 1}), 422, "invalid_input")
    refusal(held.reward(5, 1), 409, "too_early")
    refusal(held.decide(5, sensed()), 409, "too_early")
    expect(held.amend(days=2), 201)
    assert held.get("/participants/p1/status")["cancelled"] == [5, 6, 7]
