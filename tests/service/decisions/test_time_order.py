"""A point depends on what came before it in time: on messages that stand, and on nothing later."""

from datetime import timedelta

import pytest

from tests.harness import expect, refusal
from tests.messy import assert_verifies
from tests.sensing import SENSING, sensed
from tests.service.decisions.test_ahead import TIMES, fetch
from tests.timed import EVENTS, ask_at, incidents, live, minute

AHEAD = SENSING | {"ahead_days": 7}
EVENING_AND_EVENTS = {
    "walk": {"times_of_day": ["evening"], "policy": "fixed"},
    "sit": {"triggered": True, "send": "always"},
}


def timed_study(service, times=TIMES, **keys):
    study = service.study(**AHEAD | keys)
    expect(study.staff("amend", notification_times=times), 200)
    return study


def fetch_for(study, who, days=1):
    body = {"days": days, "state": {"steps": 1}}
    return expect(study.post(f"/participants/{who}/decisions/ahead", body), 201)["decisions"]


@pytest.fixture
def shared_cap(service):
    """Eight people share one message a day between events and an evening that they hold."""
    study = service.study(**AHEAD, components=EVENING_AND_EVENTS, max_messages_per_day=1)
    drawn = {}
    for who in "abcdefgh":
        study.enrol(who, notification_times={"evening": "20:00"})
        drawn[who] = fetch_for(study, who)[0]["action"]
    assert set(drawn.values()) == {0, 1}
    return study, drawn


def evenings(study):
    rows = [row for row in study.export() if row["component"] == "walk" and row["day"] == "1"]
    return {row["participant_id"]: row for row in rows if row["decided_ahead"] == "1"}


def test_an_event_cancels_the_evening_whichever_action_that_drew(shared_cap):
    study, drawn = shared_cap

    events = [live(study, minute(60), who, component="sit") for who in drawn]

    assert {(event["action"], *event["cancels"]) for event in events} == {(1, 1)}
    assert {row["status"] for row in evenings(study).values()} == {"cancelled"}
    assert_verifies(study)


@pytest.mark.parametrize("fast_by", [0, 10], ids=["at that very moment", "by a fast clock"])
def test_an_event_that_the_evening_could_block_does_not_cancel_it(shared_cap, fast_by):
    study, drawn = shared_cap
    expect(study.set_clock(minute(720 - fast_by)), 200)

    for who, action in drawn.items():
        event = expect(ask_at(study, minute(720 + fast_by), who, component="sit"), 201)
        assert event["action"] == 1 - action

    assert {row["available"] for row in evenings(study).values()} == {"1"}
    assert_verifies(study)


def test_a_point_that_is_asked_for_early_is_not_blocked_by_one_that_it_overtakes(service):
    components = {name: {"times_of_day": [name], "policy": "fixed"} for name in TIMES}
    study = service.study(**AHEAD, components=components, max_messages_per_day=1)
    mornings = {}
    for who in "abcdefgh":
        study.enrol(who, notification_times=TIMES)
        mornings[who] = fetch_for(study, who)[0]["action"]

    asked = {"time_of_day": "evening", "component": "evening"}
    early = [expect(ask_at(study, minute(0), who, **asked), 200) for who in mornings]

    assert set(mornings.values()) == {0, 1}
    assert {answer["available"] for answer in early} == {True}
    assert_verifies(study)


def test_a_message_shown_offline_before_a_pause_still_counts(service):
    study = timed_study(service, send="always")
    fetch(study, state={"steps": 1})
    expect(study.set_clock(minute(120)), 200)
    expect(study.staff("pause"), 200)
    expect(study.set_clock(minute(240)), 200)

    body = {"day": 1, "time_of_day": "morning", "report": sensed()}
    expect(study.post("/participants/p1/reports", body), 201)

    assert [row["action"] for row in study.export()[:2]] == ["1", "0"]
    assert_verifies(study)


def test_cancelled_messages_fill_no_cap_and_no_later_zone_revives_them(service):
    study = timed_study(service, send="always", max_messages_per_week=4)
    assert [held["action"] for held in fetch(study, 7, state={"steps": 1})] == [1] * 4 + [0] * 10

    expect(study.staff("pause", until="2027-01-06"), 200)
    expect(study.set_clock(minute(0, day=3)), 200)
    expect(study.staff("amend", timezone="America/Los_Angeles"), 200)

    assert [row["action"] for row in study.export()] == ["0"] * 4 + ["1"] * 4 + ["0"] * 6
    counted = "SELECT sent FROM audit.sent_against_expected WHERE study_id = :study"
    assert study.sql(counted)[0].sent == 4
    assert_verifies(study)


def test_new_notification_times_move_the_points_and_keep_messages_apart(service):
    study = timed_study(service, send="always", min_minutes_between_messages=120)
    fetch(study, 1, state={"steps": 1})

    expect(study.staff("amend", notification_times=TIMES | {"morning": "19:58"}), 200)

    morning, evening = fetch(study, 1, 200)
    assert (morning["at"][11:16], morning["action"]) == ("19:58", 1)
    assert (evening["action"], evening["cancelled_by"]) == (0, "min_minutes_between_messages")
    assert_verifies(study)


@pytest.mark.parametrize("follower", ["ask", "zen"])
def test_only_after_goes_by_time_whatever_the_components_are_called(service, follower):
    components = {
        "tip": {"times_of_day": ["morning"]},
        follower: {"times_of_day": ["morning"], "only_after": "tip"},
        "sit": {"triggered": True, "only_after": "tip"},
    }
    study = service.study(**SENSING, components=components, send="always")

    before = live(study, minute(0), component="sit")
    live(study, minute(10), component="tip", time_of_day="morning")
    shared = live(study, minute(10), component=follower, time_of_day="morning")
    after = live(study, minute(20), component="sit")

    assert [answer["action"] for answer in (before, shared, after)] == [0, 1, 1]
    assert_verifies(study)


@pytest.mark.parametrize("is_available", [True, False])
def test_a_held_follower_is_withheld_once_its_leader_turns_out_unavailable(service, is_available):
    components = {"tip": {}, "ask": {"only_after": "tip"}}
    study = service.study(**AHEAD, components=components, send="always")
    fetch(study, 1, state={"steps": 1})
    study.set_clock(minute(10))
    morning = {"at": minute(10), "time_of_day": "morning"}
    expect(ask_at(study, component="tip", available=is_available, **morning), 200)

    follower = expect(ask_at(study, component="ask", **morning), 200)

    assert (follower["action"], follower["withheld"]) == (int(is_available), not is_available)
    assert_verifies(study)


def test_only_after_sees_that_a_day_is_over_on_a_phone_that_has_travelled_east(service):
    components = {"tip": {}, "sit": {"triggered": True, "only_after": "tip"}}
    study = timed_study(service, components=components, send="always")
    live(study, minute(30), component="tip", time_of_day="morning")

    event = live(study, "2027-01-05T01:00:00+14:00", component="sit")  # 11:00 in UTC

    assert (event["day"], event["unavailable_reason"]) == (2, "only_after")
    assert_verifies(study)


def test_a_point_without_a_time_is_cancelled_if_a_move_skips_its_whole_day(service):
    study = service.study(**AHEAD, timezone="Pacific/Pago_Pago", send="always")
    expect(study.set_clock("2027-01-05T10:30:00+00:00"), 200)  # day 1 has half an hour left
    fetch_for(study, "p1", days=2)

    expect(study.staff("amend", timezone="Pacific/Kiritimati"), 200)  # day 3 has begun there

    causes = {row["index"]: row["cancelled_by"] for row in study.export()}
    assert [causes[index] for index in "345"] == ["moved", "moved", ""]
    assert_verifies(study)


@pytest.mark.parametrize("guard", [{"min_minutes_between_events": 5}, {}], ids=["key", "no key"])
def test_a_burst_of_events_is_drawn_once_or_raises_an_incident(service, guard):
    study = service.study(**EVENTS, **guard)

    burst = [live(study, minute(0) + timedelta(milliseconds=lag)) for lag in (0, 15, 30)]

    assert [event["available"] for event in burst] == [True, not guard, not guard]
    assert incidents(study) == ([] if guard else ["event_bursts"])
    assert_verifies(study)


@pytest.mark.parametrize("offset", ["+00:00:02", "+16:00", "-17:00"])
def test_an_offset_that_no_clock_has_is_refused(service, offset):
    study = service.study(**EVENTS)

    assert "offset" in refusal(ask_at(study, f"2027-01-04T08:00:00{offset}"), 422, "invalid_input")


def test_a_slow_clock_cannot_reward_an_old_decision(service):
    study = service.study(**SENSING)
    live(study, minute(0), time_of_day="morning")
    expect(study.set_clock(minute(720, day=4)), 200)

    slow = {"time_of_day": "evening", "sent_at": minute(720).isoformat(), "report": sensed(7)}
    refusal(ask_at(study, minute(720), route="reports", **slow), 409, "wrong_clock")

    assert study.count("rewards") == 0
