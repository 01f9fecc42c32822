"""Which day a request is for, wrong clocks, and stale requests."""

from datetime import UTC, datetime, timedelta

import pytest

from tests.designs import page
from tests.harness import FORCE, expect, refusal
from tests.messy import assert_verifies, mismatches
from tests.sensing import SENSING
from tests.service.decisions.test_ahead import fetch
from tests.timed import ask_at, incidents, live, minute

NIGHTS = SENSING | {"times_of_day": ["morning", "bedtime"], "day_starts_at": "04:00"}


def test_a_week_of_late_nights_across_a_change_of_clocks_loses_nothing(service):
    study = service.study(starts_at=datetime(2027, 3, 10, 12, tzinfo=UTC), **NIGHTS)
    study.enrol("owl", timezone="America/Detroit")

    found = []
    for day in range(7):  # the clocks go forward on the 14th, at 02:00
        morning = f"2027-03-{10 + day}T08:00:00-0{5 - (day >= 4)}:00"
        bedtime = datetime.fromisoformat(f"2027-03-{11 + day}T00:30:00-0{5 - (day >= 4)}:00")
        found.append(live(study, morning, "owl", time_of_day="morning"))
        found.append(live(study, bedtime.astimezone(UTC), "owl", time_of_day="bedtime"))
        assert study.get("/participants/owl/status")["day"] == day + 1

    assert [answer["index"] for answer in found] == list(range(1, 15))
    rows = [row for row in study.export() if row["participant_id"] == "owl"]
    assert [row["status"] for row in rows] == ["decided"] * 14
    assert rows[-1]["at"] == found[-1]["at"] == "2027-03-17T00:30:00-04:00"
    assert "bedtime at 00:30" in page(study, "/participants/owl")
    assert_verifies(study)


def test_a_traveller_gets_their_phones_day_and_a_repeat_keeps_its_point(service):
    study = service.study(**NIGHTS)
    at_home = live(study, "2027-01-04T21:00:00Z", time_of_day="bedtime")
    in_tokyo = live(study, "2027-01-05T08:00:00+09:00", time_of_day="morning")
    expect(study.staff("amend", timezone="Asia/Tokyo"), 200)

    assert (at_home["index"], in_tokyo["index"]) == (2, 3)
    assert expect(ask_at(study, "2027-01-04T21:00:00Z", time_of_day="bedtime"), 200) == at_home
    assert expect(ask_at(study, "2027-01-04T23:00:00Z", time_of_day="morning"), 200) == in_tokyo
    assert_verifies(study)


@pytest.mark.parametrize(
    ("hours", "more", "side"),
    [
        (2, {}, "ahead of"),
        (72, {"day": 5}, "ahead of"),
        (-30, {}, "behind"),
        (-9_000, {}, "behind"),
    ],
)
def test_a_wrong_clock_is_named_and_staff_are_told(service, hours, more, side):
    study = service.study(**SENSING)
    study.go_to(9)

    response = ask_at(study, minute(60 * hours, 5), time_of_day="morning", **more)

    assert f"{abs(hours):,}.0 hours {side}" in refusal(response, 409, "wrong_clock")
    assert "wrong_clock" in incidents(study)
    assert study.count("reports") == 0
    assert expect(ask_at(study, minute(50, 5), time_of_day="morning"), 201)["day"] == 5
    assert_verifies(study)


@pytest.mark.parametrize("names_its_day", [False, True])
def test_staff_are_told_when_only_an_old_time_names_a_held_point(service, names_its_day):
    study = service.study(**SENSING, ahead_days=7)
    fetch(study, 4, state={"steps": 1})
    study.set_clock(minute(0, 4))
    more = {"day": 1} if names_its_day else {}

    answer = expect(ask_at(study, minute(0), time_of_day="morning", **more), 200)

    is_noted = any("clock is wrong" in note for note in answer["notes"])
    assert is_noted == ("wrong_clock" in incidents(study)) == (not names_its_day)
    assert_verifies(study)


def test_a_request_names_its_point_somehow(service):
    study, path = service.study(**SENSING), "/participants/p1/decisions"
    for body, cause in [
        ({"time_of_day": "morning"}, "day: required, unless `at`"),
        ({"day": 1}, "time_of_day: required"),
        ({"time_of_day": "morning", "at": "2027-01-04T08:00:00"}, "with an offset"),
    ]:
        assert cause in refusal(study.post(path, body), 422, "invalid_input")
    refusal(ask_at(study, minute(-9 * 60), time_of_day="evening"), 409, "too_early")


def test_a_stale_request_is_recorded_and_not_randomised_however_late(service):
    study = service.study(**SENSING, expires_after_minutes=30, send="always")
    study.set_clock(minute(30))
    in_time = expect(ask_at(study, minute(0), time_of_day="morning"), 201)
    live(study, minute(720, 2), time_of_day="evening")

    late = [
        expect(ask_at(study, minute(0, 2), time_of_day="morning"), 201),  # and out of order
        expect(ask_at(study, minute(720), time_of_day="evening"), 201),  # and its day has closed
    ]

    assert in_time["action"] == 1
    assert expect(ask_at(study, minute(0), time_of_day="morning"), 200) == in_time
    assert [(one["action"], one["unavailable_reason"]) for one in late] == [(0, "stale")] * 2
    assert "arrived too long after" in page(study, "/participants/p1/decisions/3")
    assert not {"wrong_clock", "stale_requests"} & set(incidents(study))
    study.go_to(5)
    assert "Without `at`" in expect(study.decide(5, {"state": {"steps": 1}}), 201)["notes"][0]
    assert_verifies(study)
    study.sql(FORCE + "UPDATE decisions SET at = decided_at WHERE study_id = :study AND index = 3")
    found = mismatches(service.runtime.database_url, study.id)
    assert "unavailable_reason" in {one.field for one in found}


def test_a_slow_clock_that_makes_every_request_stale_is_an_incident(service):
    study = service.study(**SENSING, expires_after_minutes=30)
    for index, name in enumerate(("morning", "evening", "morning")):
        study.set_clock(now := minute(720 * index))
        expect(ask_at(study, now - timedelta(hours=2), time_of_day=name), 201)
    study.set_clock(minute(720, 2))

    assert incidents(study) == ["stale_requests"]
