"""While a stop is in force no first request gets a message, whatever was decided ahead."""

import pytest

from tests.harness import expect, refusal
from tests.messy import assert_verifies
from tests.sensing import SENSING, sensed
from tests.service.decisions.test_ahead import TIMES, fetch
from tests.timed import ask_at, live, minute

ALWAYS = SENSING | {"ahead_days": 7, "send": "always"}


@pytest.fixture(params=[TIMES, None], ids=["with notification times", "without"])
def week(request, service):
    """A week is decided ahead, at 08:00 on day 1."""
    study = service.study(**ALWAYS)
    if request.param:
        expect(study.staff("amend", notification_times=request.param), 200)
    assert [held["action"] for held in fetch(study, 7, state={"steps": 1})] == [1] * 14
    return study


@pytest.mark.parametrize("shortened", ["consent", "days"])
def test_nothing_is_sent_after_a_shortened_end_and_no_report_revives_it(week, shortened):
    if shortened == "consent":
        expect(week.staff("amend", consent_end_date="2027-01-05"), 200)
    else:
        expect(week.amend(days=2), 201)
    expect(week.set_clock(minute(30, day=3)), 200)
    expect(ask_at(week, minute(30, day=3), route="reports", time_of_day="morning"), 201)
    expect(week.set_clock(minute(30, day=4)), 200)

    answer = expect(ask_at(week, minute(30, day=4), time_of_day="morning"), 200)

    assert (answer["action"], answer["cancelled_by"]) == (0, "ended")
    assert [row["action"] for row in week.export()] == ["1"] * 4 + ["0"] * 10
    assert_verifies(week)


@pytest.mark.parametrize("named", [{"at": minute(30).isoformat()}, {"day": 1}], ids=["at", "day"])
def test_a_point_before_a_stop_counts_but_is_not_shown_during_it(week, named):
    expect(week.set_clock(minute(120)), 200)
    expect(week.change("pause"), 200)
    expect(week.set_clock(minute(17 * 60)), 200)  # after midnight
    body = {"time_of_day": "morning", "report": sensed()} | named

    answer = expect(week.post("/participants/p1/decisions", body), 200)

    assert (answer["action"], answer["withheld"]) == (0, True)
    first = week.export()[0]
    assert (first["available"], first["action"]) == ("1", "1")
    expect(week.change("resume"), 200)
    assert expect(week.post("/participants/p1/decisions", body), 200) == answer
    assert_verifies(week)


def test_after_a_withdrawal_an_earlier_point_is_not_shown(week):
    expect(week.set_clock(minute(780)), 200)
    expect(week.staff("withdraw", accept_late_data=True), 200)

    assert expect(ask_at(week, minute(720), time_of_day="evening"), 200)["action"] == 0
    assert_verifies(week)


def test_available_false_makes_a_point_decided_ahead_unavailable(week):
    expect(week.set_clock(minute(30)), 200)

    answer = expect(week.decide(1, sensed(), available=False), 200)

    assert (answer["action"], answer["unavailable_reason"]) == (0, "requested")
    first = week.export()[0]
    assert (first["available"], first["probability"], first["action"]) == ("0", "0", "0")
    refusal(week.decide(1, sensed()), 409, "conflicting_report")
    assert_verifies(week)


def test_a_pause_ends_as_the_study_day_begins_and_not_at_midnight(service):
    study = service.study(**SENSING, send="always", day_starts_at="04:00")
    expect(study.staff("pause", until="2027-01-06"), 200)

    night = live(study, "2027-01-06T00:30:00+00:00", time_of_day="evening")
    morning = live(study, "2027-01-06T04:00:00+00:00", time_of_day="morning")

    assert (night["day"], night["unavailable_reason"]) == (2, "paused")
    assert (morning["day"], morning["action"]) == (3, 1)
    assert_verifies(study)


def test_a_late_request_after_the_last_day_is_not_randomised(service):
    study = service.study(**SENSING | {"days": 1}, send="always")
    expect(study.set_clock(minute(17 * 60)), 200)

    assert expect(study.post("/participants/p1/decisions", {
        "day": 1, "time_of_day": "evening", "report": sensed()
    }), 201)["unavailable_reason"] == "ended"  # fmt: skip
    assert_verifies(study)
