"""The service decides each point at its moment. A rehearsal's clock shows that exactly."""

from datetime import UTC, datetime, timedelta
from random import Random
from zoneinfo import ZoneInfo

import pytest

from tests.harness import ADMIN_KEY, expect, on_insert, refusal
from tests.messy import assert_verifies
from tests.stand_ins.webhook import WebhookReceiver
from tests.statuses import statuses
from tests.texting import (
    ALWAYS,
    PHONE,
    QUESTION,
    TEXTING,
    at,
    decisions,
    go,
    incidents,
    outbox,
    reasons,
    reply,
)
from tests.visitor import Visitor

PRIOR = {"mean": 0, "sd": 1}
LEARNING = {key: value for key, value in TEXTING.items() if key != "fixed_probability"} | {
    "policy": "rebandit",
    "state": {"steps": {"min": 0, "max": 10}},
    "baseline": {"intercept": PRIOR, "steps": PRIOR},
    "advantage": {"intercept": PRIOR},
}


def send_state(study, who="p1", **body):
    assert study.post(f"/participants/{who}/state", body).is_success


def test_a_day_from_message_to_reward(service):
    study = service.study(**ALWAYS)
    expect(study.staff("amend", contact={"phone": PHONE, "name": "{P}"}), 200)
    with WebhookReceiver() as receiver:
        receiver.connect(study)
        go(study, 1, "11:30")
        answer = reply(study, " 1 ")
        go(study, 2, "00:00")
    assert (answer["meaning"], answer["index"], answer["reward"]) == ("answer", 1, 1)
    assert [(body["type"], body["timestamp"][11:16]) for body in receiver.messages] == [
        ("message", "09:00"), ("question", "11:00"), ("message", "18:00"), ("question", "20:00"),
    ]  # fmt: skip
    first, second = decisions(study)
    assert (first["reward"], second["reward"]) == (1, 0)
    assert datetime.fromisoformat(second["decided_at"]) == at(1, "18:00")
    assert first["text_id"] == receiver.messages[0]["data"]["text_id"] != second["text_id"]
    assert set(outbox(study).values()) == {"sent", "delivered"}
    conversation = study.get("/participants/p1/conversation")
    assert [entry["type"] for entry in conversation["entries"]] == [
        "message", "question", "reply", "message", "question",
    ]  # fmt: skip
    assert [entry["text"] for entry in conversation["entries"] if entry["type"] != "reply"] == [
        body["data"]["text"] for body in receiver.messages
    ]
    assert incidents(study) == []
    exported = [(row["text_id"], row["question"], row["delivery"]) for row in study.export()[:2]]
    assert exported == [
        (first["text_id"], "answered", "sent"),
        (second["text_id"], "unanswered", "sent"),
    ]
    assert_verifies(study)


def test_phones_cannot_ask_for_a_dispatched_point(service):
    study = service.study(**TEXTING)
    refusal(study.decide(1, {}), 409, "dispatched")
    refusal(study.send(1, {}), 409, "dispatched")
    go(study, 1, "09:00")
    expect(study.reward(1, 1), 201)


@pytest.mark.parametrize(
    ("zone", "first_date"),
    [
        ("America/New_York", "2027-03-13"),
        ("Europe/London", "2027-10-30"),
        ("Australia/Lord_Howe", "2027-04-03"),
        ("Pacific/Kiritimati", "2027-01-05"),
    ],
)
def test_points_keep_their_local_time_across_a_change_of_clocks(service, zone, first_date):
    starts_at = datetime.fromisoformat(first_date).replace(tzinfo=UTC) - timedelta(days=1)
    study = service.study(starts_at=starts_at, **TEXTING | {"days": 3})
    study.enrol("far", start_date=first_date, timezone=zone)
    expect(study.set_clock(starts_at + timedelta(days=5)), 200)

    made = decisions(study, "far")
    local = [datetime.fromisoformat(row["decided_at"]).astimezone(ZoneInfo(zone)) for row in made]
    assert [f"{moment:%H:%M}" for moment in local] == ["09:00", "18:00"] * 3
    assert [row["at"] for row in made] == [
        moment.isoformat().replace("+00:00", "Z") for moment in local
    ]
    assert all(row["available"] for row in made)
    assert_verifies(study)


def test_a_window_is_drawn_for_each_person_and_their_own_time_comes_first(service):
    times = {"morning": "09:00-11:00", "evening": "18:00"}
    study = service.study(**TEXTING | {"dispatch": {"times": times}})
    study.enrol("early", notification_times={"morning": "08:15"})
    go(study, 5, "00:00")

    drawn = {row["at"][11:16] for row in decisions(study) if row["time_of_day"] == "morning"}
    assert len(drawn) > 1
    assert all("09:00" <= clock_time <= "11:00" for clock_time in drawn)
    assert {row["at"][11:16] for row in decisions(study, "early")} == {"08:15", "18:00"}
    assert_verifies(study)


def test_points_before_the_enrolment_or_outside_consent_are_not_decided(service):
    study = service.study(**TEXTING)
    go(study, 2, "09:01")
    study.enrol("late", consent_end_date="2027-01-06")
    go(study, 6, "00:00")

    assert list(reasons(study, "late")) == [4, 5, 6]
    assert "late_points" not in incidents(study)


def test_a_change_of_time_moves_the_next_point(service):
    study = service.study(**TEXTING)
    go(study, 1, "10:00")
    expect(study.staff("amend", notification_times={"evening": "16:30"}), 200)
    go(study, 2, "00:00")
    expect(study.amend(dispatch={"times": {"morning": "07:00"}}), 201)
    go(study, 2, "12:00")
    expect(study.staff("amend", timezone="Asia/Tokyo"), 200)  # where the evening is over
    go(study, 3, "00:00")

    assert [row["at"][11:] for row in decisions(study)] == [
        "09:00:00Z", "16:30:00Z", "07:00:00Z", "16:30:00+09:00", "07:00:00+09:00",
    ]  # fmt: skip
    assert reasons(study) == {1: None, 2: None, 3: None, 4: "stale", 5: None}
    assert "late_points" not in incidents(study)
    assert_verifies(study)


@pytest.mark.parametrize(
    ("stop", "end", "reason"),
    [
        ("/participants/p1/pause", "/participants/p1/resume", "paused"),
        ("/participants/p1/opt-out", "/participants/p1/opt-in", "opted_out"),
        ("/pause", "/resume", "study_paused"),
        ("/participants/p1/withdraw", "/participants/p1/reinstate", None),
        ("/close", "/reopen", None),
    ],
)
def test_nothing_goes_during_a_stop_and_nothing_is_made_up_for(service, stop, end, reason):
    study = service.study(**ALWAYS)
    with WebhookReceiver() as receiver:
        receiver.connect(study)
        go(study, 1, "10:00")
        expect(study.post(stop, {"reason": "a test"}), 200)
        go(study, 2, "09:10")
        expect(study.post(end, {"reason": "a test"}), 200)
        go(study, 2, "18:00")

    assert [(body["type"], body["data"]["index"]) for body in receiver.messages] == [
        ("message", 1),
        ("message", 4),
    ]
    during = {2: reason, 3: reason} if reason else {}
    assert reasons(study) == {1: None, 4: None} | during
    assert outbox(study)[1, "question"] == "stopped"
    assert decisions(study)[0]["reward"] is None
    viewed, defined = statuses(service.engine, study.id)
    assert viewed == defined
    assert_verifies(study)


def test_days_that_an_amendment_adds_begin_from_then(service):
    study = service.study(**TEXTING | {"days": 1})
    go(study, 3, "12:00")
    expect(study.amend(days=3), 201)
    go(study, 4, "00:00")

    assert reasons(study) == {1: None, 2: None, 6: None}


def test_the_question_is_asked_in_a_control_arm_and_at_capped_and_unavailable_points(service):
    arms = {"texts": {}, "control": {"send": "never"}}
    study = service.study(**ALWAYS, arms=arms, max_messages_per_day=1)
    for who, arm in (("a", "texts"), ("b", "control"), ("c", "texts")):
        study.enrol(who, arm=arm)
    send_state(study, "c", available=False)
    go(study, 2, "00:00")

    assert reasons(study, "a") == {1: None, 2: "max_messages_per_day"}
    assert reasons(study, "c") == {1: "requested", 2: "requested"}
    questions = {(1, "question"): "sent", (2, "question"): "sent"}
    assert outbox(study, "a") == questions | {(1, "message"): "sent"}
    assert outbox(study, "b") == outbox(study, "c") == questions
    assert_verifies(study)


def test_a_follower_comes_after_its_leader_and_an_arm_lacks_its_components(service):
    components = {
        "walk": {"question": QUESTION},
        "after": {"times_of_day": ["morning"], "only_after": "walk", "only_in": ["full"]},
    }
    protocol = ALWAYS | {"question": None, "components": components, "learning_component": "walk"}
    study = service.study(**protocol, arms={"full": {}, "plain": {}})
    study.enrol("a", arm="full")
    study.enrol("b", arm="plain")
    go(study, 1, "12:00")

    in_order = sorted(decisions(study, "a"), key=lambda row: row["sequence"])
    assert [(row["component"], row["action"]) for row in in_order] == [("walk", 1), ("after", 1)]
    assert [row["component"] for row in decisions(study, "b")] == ["walk"]
    assert_verifies(study)


def test_a_phones_events_share_the_limits_with_the_services_points(service):
    components = {"walk": {}, "sit": {"triggered": True}}
    protocol = ALWAYS | {"components": components, "learning_component": "walk"}
    study = service.study(**protocol, max_messages_per_day=1)
    event = {"component": "sit", "at": at(1, "08:00").isoformat()}
    assert expect(study.post("/participants/p1/decisions", event), 201)["action"] == 1
    go(study, 1, "12:00")

    assert reasons(study)[1] == "max_messages_per_day"
    assert outbox(study) == {(1, "question"): "sent"}
    assert_verifies(study)


def test_a_value_that_an_amendment_puts_out_of_range_is_not_used(service):
    study = service.study(**LEARNING, out_of_range="refuse")
    send_state(study, state={"steps": 7})
    expect(study.amend(state={"steps": {"max": 5}}), 201)
    go(study, 1, "09:00")

    assert reasons(study) == {1: "unknown_state"}
    assert_verifies(study)


def test_an_unknown_state_makes_the_point_unavailable_until_it_is_sent(service):
    study = service.study(**LEARNING)
    go(study, 1, "10:00")
    send_state(study, state={"steps": 7})
    go(study, 1, "19:00")

    assert reasons(study) == {1: "unknown_state", 2: None}
    assert decisions(study)[1]["state"] == {"steps": 7}
    assert incidents(study) == ["unknown_state"]
    assert_verifies(study)


def test_a_long_move_updates_each_night_and_draws_a_stage_on_its_day(service):
    stages = {"more": {"day": 3, "arms": {"same": {}, "also": {}}}}
    study = service.study(**LEARNING, stages=stages)
    send_state(study, state={"steps": 1})
    go(study, 5, "00:00")

    made = decisions(study)
    assert [row["policy_version"] for row in made] == [0, 0, 1, 1, 2, 2, 3, 3]
    assert [bool(row["stages"]) for row in made] == [False] * 4 + [True] * 4
    drawn = "SELECT allocated_at FROM audit.allocations WHERE study_id = :study AND stage = 'more'"
    assert study.sql(drawn) == [(at(3, "00:00"),)]
    assert "caught_up" not in incidents(study)
    assert_verifies(study)


def test_one_participants_failure_holds_up_no_other(start_service):
    service = start_service(tick_seconds=3_600)
    study = service.study(**TEXTING)
    study.enrol("p2")
    service.sql("ALTER TABLE decisions ADD CONSTRAINT fault CHECK (participant_id <> 'p1')")
    go(study, 1, "09:05")
    assert (reasons(study), reasons(study, "p2")) == ({}, {1: None})
    assert incidents(study) == ["dispatch_failed"]

    service.sql("ALTER TABLE decisions DROP CONSTRAINT fault")
    go(study, 1, "09:10")
    assert reasons(study) == {1: None}


def test_a_decision_is_not_stored_without_its_texts(start_service):
    service = start_service(tick_seconds=3_600)
    study = service.study(**ALWAYS)
    with on_insert(service, "outbox", "RAISE 'the disk is full'"):
        go(study, 1, "09:00")
    assert study.count("decisions") == study.count("reports") == 0


def test_why_explains_the_moment_the_text_and_the_reply(service):
    study = service.study(**ALWAYS, study_id="why-dispatched")
    go(study, 1, "11:30")
    reply(study, "what?")
    reply(study, "2")
    page = Visitor(service.url, ADMIN_KEY).get(f"/studies/{study.id}/participants/p1/decisions/1")

    for words in ("by itself, for <strong>09:00", decisions(study)[0]["text_id"], "they answered"):
        assert words in page.text
    assert "no answer to the open question" in page.text
    assert "phone reported" not in page.text
    assert "what?" not in page.text


@pytest.mark.parametrize("seed", range(3))
def test_a_clock_moved_in_any_steps_gives_the_same_trial(service, seed):
    def played(steps):
        times = {"morning": "09:00-10:00", "evening": "18:00-19:00"}
        protocol = TEXTING | {"days": 2, "dispatch": {"times": times}, "max_messages_per_day": 1}
        study = service.study(**protocol)
        for minutes in [*steps, 2 * 24 * 60]:
            expect(study.set_clock(at(1, "08:00") + timedelta(minutes=minutes)), 200)
        fields = ("at", "decided_at", "action", "text_id", "unavailable_reason", "reward")
        return [[row[name] for name in fields] for row in decisions(study)], outbox(study)

    assert played(sorted(Random(seed).sample(range(2 * 24 * 60), 8))) == played([])
