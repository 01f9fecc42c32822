"""A second randomisation: who is drawn, when, and what follows from it."""

import json
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest

from tests.commands import rebandit
from tests.designs import SITE, ask, on_day, page
from tests.harness import FORCE, Study, bearer, expect, refusal, wait_for
from tests.messy import assert_verifies, mismatches
from tests.sensing import SENSING, sensed
from tests.service.decisions.test_ahead import TIMES, fetch
from tests.timed import EVENTS, ask_at, incidents, live, minute

STATES = SENSING["state"] | SITE | {"recent": {"from": "reward", "window": 2, "default": 9}}
ARMS = {"adaptive": {"send": "always"}, "control": {"send": "never"}}
SUPPORT = {"among": ["adaptive"], "day": 3, "arms": {"same": {}, "quiet": {"send": "never"}}}
ONLY_QUIET = {"same": {"share": 0}, "quiet": {"send": "never"}}


def staged(service, keys=(), **stage):
    """Everyone who is enrolled without an arm is in `adaptive`."""
    arms = ARMS | {"control": ARMS["control"] | {"share": 0}}
    protocol = SENSING | {"state": STATES, "arms": arms, "stages": {"support": SUPPORT | stage}}
    return service.study(**protocol | dict(keys))


def settled(study):
    query = "SELECT participant_id, coalesce(arm, cause) FROM audit.allocations"
    return dict(study.sql(f"{query} WHERE study_id = :study AND stage IS NOT NULL"))


def draw(study, who="p1", *key):
    return study.post(f"/participants/{who}/stages/support", {}, *key)


def test_those_who_qualify_are_drawn_as_their_day_begins_though_their_phones_are_silent(service):
    study = staged(service, when={"recent": {"below": 4}}, arms=ONLY_QUIET)
    rewards = {"p1": 1, "responder": 8, "other arm": 1, "left": 1, "paused": 1, "later zone": 1}
    for who in list(rewards)[1:]:
        zone = "America/Detroit" if who == "later zone" else "UTC"
        study.enrol(who, arm="control" if who == "other arm" else None, timezone=zone)
    on_day(study, 1)
    for who, reward in rewards.items():
        expect(ask(study, 1, "morning", who=who), 201)
        expect(study.reward(1, reward, who), 201)
    expect(study.staff("withdraw", "left"), 200)
    expect(study.staff("pause", "paused"), 200)
    expect(study.set_clock("2027-01-05T23:59:59Z"), 200)
    assert (settled(study), study.get("/participants/p1")["stages"]) == ({}, {})

    expect(study.set_clock("2027-01-06T00:00:00Z"), 200)

    assert settled(study) == {
        "p1": "quiet", "paused": "quiet", "responder": "condition_not_met",
        "other arm": "not_among", "left": "withdrawn",
    }  # fmt: skip
    assert study.get("/participants/p1")["stages"] == {"support": "quiet"}
    expect(study.correct(1, 9), 201)  # too late to change who qualified
    on_day(study, 3)
    answers = {who: expect(ask(study, 3, "morning", who=who), 201) for who in ("p1", "responder")}
    assert [answer["probability"] for answer in answers.values()] == [0, 1]
    rows = [row for row in study.export() if row["participant_id"] == "p1"]
    assert [(row["stage_support"], row["stage_support_applies"]) for row in rows] == (
        [("quiet", "0")] * 4 + [("quiet", "1")] * 2
    )
    assert study.trace(5)["stages"] == {"support": "quiet"}
    assert "quiet of the stage support" in page(study, "/participants/p1/decisions/5")
    assert "did not meet the stage" in page(study, "/participants/responder")
    assert "probability_out_of_bounds" not in incidents(study)
    assert_verifies(study)


@pytest.mark.parametrize(
    ("when", "result"),
    [
        ({"steps": {"at_least": 0.7}}, "quiet"),
        ({"steps": {"below": 0.7}}, "condition_not_met"),
        ({"site": {"is": "south"}}, "quiet"),
        ({"site": {"is": "south"}, "steps": {"is": 0.1}}, "condition_not_met"),
        ({"mood": {"below": 1}}, "value_unknown"),
        ({"sent": {"at_least": 0.5}}, "quiet"),
    ],
    ids=str,
)
def test_a_condition_sees_the_latest_value(service, when, result):
    states = STATES | {"mood": {"min": 0, "max": 1}, "sent": {"from": "action", "window": 2}}
    components = {"tip": {"policy": "fixed"}, "walk": {"times_of_day": ["night"]}}
    keys = {"state": states, "components": components, "learning_component": "walk"}
    if "sent" in when:
        keys = {"state": STATES | {"sent": states["sent"]}}
    study = staged(service, keys, when=when, arms=ONLY_QUIET)
    on_day(study, 1)
    for time_of_day, steps in (("morning", 0.1), ("evening", 0.7)):
        body = {"day": 1, "time_of_day": time_of_day, "report": sensed(steps=steps)}
        expect(study.post("/participants/p1/decisions", body), 201)
    expect(study.staff("amend", attributes={"site": "south"}), 200)

    on_day(study, 3)

    assert settled(study) == {"p1": result}
    assert_verifies(study)


@pytest.mark.parametrize(
    ("consent", "cause"),
    [
        ({"consent_end_date": "2027-01-05"}, "ended"),
        ({"consent_start_date": "2027-01-07"}, "outside_consent"),
    ],
)
def test_nobody_is_drawn_on_a_day_without_their_consent(service, consent, cause):
    study = staged(service, arms=ONLY_QUIET)
    study.enrol("consents")
    expect(study.staff("amend", **consent), 200)

    on_day(study, 3)

    assert settled(study) == {"p1": cause, "consents": "quiet"}
    assert_verifies(study)


@pytest.mark.parametrize(
    ("rewards", "result"), [((9, 1, 1), "quiet"), ((1, 1, 9), "condition_not_met")]
)
def test_a_condition_averages_the_latest_rewards_of_events(service, rewards, result):
    stages = {"support": {"day": 3, "when": {"recent": {"below": 2}}, "arms": ONLY_QUIET}}
    study = service.study(**EVENTS | {"state": STATES, "stages": stages})
    for number, reward in enumerate(rewards):
        event = live(study, minute(60 * number))
        expect(study.reward(event["index"], reward), 201)

    on_day(study, 3)

    assert settled(study) == {"p1": result}
    assert_verifies(study)


def test_a_live_study_draws_by_itself(start_service):
    service = start_service()
    protocol = SENSING | {"stages": {"support": {"day": 1, "arms": ONLY_QUIET}}}
    expect(service.http.post("/v1/studies", json={"id": "live", "protocol": protocol}), 201)
    study = Study(service, "live", datetime.now(UTC))

    study.enrol("p1")

    assert wait_for(lambda: settled(study)) == {"p1": "quiet"}


def test_a_phone_that_is_a_day_ahead_is_drawn_before_its_point_is_decided(service):
    study = staged(service, arms=ONLY_QUIET)
    expect(study.set_clock("2027-01-05T20:00:00Z"), 200)
    refusal(ask(study, 3, "morning"), 409, "too_early")
    assert settled(study) == {}

    answer = expect(ask_at(study, "2027-01-06T09:00:00+13:00", time_of_day="morning"), 201)

    assert (answer["day"], answer["probability"]) == (3, 0)
    assert_verifies(study)


def test_a_slip_in_the_start_date_settles_nothing(service):
    study = staged(service)
    study.enrol("slip", start_date="2026-01-04")
    study.settle()

    expect(study.staff("amend", "slip", start_date="2027-01-04"), 200)
    on_day(study, 3)

    assert settled(study)["slip"] in SUPPORT["arms"]
    refusal(study.staff("amend", "slip", start_date="2027-01-09"), 409, "already_started")


def test_draws_on_request_are_balanced_within_arm_and_stratum_and_safe_to_repeat(service):
    keys = {"arms": ARMS, "stratify_by": ["site"]}
    study = staged(service, keys, day=None, among=None)
    people = [f"e{number}" for number in range(48)]
    for number, who in enumerate(people):
        study.enrol(who, attributes={"site": ("north", "south")[number % 2]})

    with ThreadPoolExecutor(6) as pool:
        answers = list(pool.map(lambda who: expect(draw(study, who), 200), sorted(people * 2)))

    assert {answer["id"]: answer["stages"]["support"] for answer in answers} == settled(study)
    assert answers[::2] == answers[1::2]
    seats = study.sql(
        "SELECT stratum, block, arm FROM allocations WHERE study_id = :study AND number > 0"
    )
    strata = {seat.stratum for seat in seats}
    assert len(strata) == 4
    for stratum in strata:
        last = max(seat.block for seat in seats if seat.stratum == stratum)
        counts = Counter(
            seat.arm for seat in seats if seat.stratum == stratum and seat.block < last
        )
        assert counts["same"] == counts["quiet"] > 0
    assert sum(entry["action"] == "ask_for_stage" for entry in study.items("/actions")) == 48
    assert_verifies(study)


def test_a_request_that_cannot_draw_is_refused_with_its_cause(service):
    study, dated = staged(service, day=None, when={"steps": {"at_least": 0.5}}), staged(service)

    refusal(study.post("/participants/p1/stages/other", {}), 404, "stage_not_found")
    refusal(draw(dated), 409, "too_early")
    assert "was not known" in refusal(draw(study), 409, "not_qualified")
    expect(ask(study, 1, "morning"), 201)

    assert expect(draw(study), 200)["stages"]
    assert_verifies(study)


def test_neither_a_coordinator_nor_a_phone_learns_who_qualified(service):
    study = staged(service, day=None)
    study.enrol("other", arm="control")
    study.enrol("drawn by others")
    expect(draw(study, "drawn by others"), 200)
    key = service.key("coordinator", study.id)

    answers = [expect(draw(study, who, key), 200) | {"id": None} for who in ("p1", "other")]

    assert answers[0] == answers[1]
    assert set(settled(study)) == {"p1", "drawn by others"}
    pages = {
        who: page(study, f"/participants/{who}", key) for who in ("p1", "other", "drawn by others")
    }
    assert [text.count("Asked for a stage") for text in pages.values()] == [1, 1, 0]
    status = service.http.get(f"{study.path}/participants/p1/status", headers=bearer(study.token))
    for text in (*pages.values(), status.text, json.dumps(answers)):
        assert not any(telling in text for telling in ("quiet<", "same<", '"stages"'))


def test_nothing_is_decided_ahead_past_a_stage_that_is_not_yet_drawn(service):
    study = staged(service, {"ahead_days": 7}, arms=ONLY_QUIET)
    body = {"days": 7, "state": {"steps": 1}}

    before = expect(study.post("/participants/p1/decisions/ahead", body), 201)
    on_day(study, 3)
    after = fetch(study, state={"steps": 1})

    assert {(held["day"], held["action"]) for held in before["decisions"]} == {(1, 1), (2, 1)}
    assert "Nothing from day 3 on" in before["notes"][0]
    assert {held["action"] for held in after} == {0}
    assert_verifies(study)


@pytest.mark.parametrize("times", [TIMES, None], ids=["with times", "without"])
@pytest.mark.parametrize("arm", ["quiet", "same"])
def test_held_points_give_way_to_a_stages_own_rules(service, arm, times):
    arms = {name: keys | {"share": int(name == arm)} for name, keys in SUPPORT["arms"].items()}
    study = staged(service, {"ahead_days": 7}, day=None, arms=arms)
    expect(study.staff("amend", notification_times=times), 200)
    held = [decision["index"] for decision in fetch(study, 2, state={"steps": 1})]

    expect(draw(study), 200)
    expect(study.staff("pause"), 200)
    expect(study.staff("resume"), 200)

    told = study.get("/participants/p1/status")["cancelled"]
    causes = {row["cancelled_by"] for row in study.export() if row["day"] == "2"}
    on_day(study, 1)
    action = expect(ask(study, 1, "evening"), 200)["action"]
    assert (told, causes, action) == (([], {""}, 1) if arm == "same" else (held, {"new_stage"}, 0))
    assert_verifies(study)


def test_a_stage_can_begin_the_learning(service):
    arms = {"learned": {"policy": "rebandit"}, "same": {"share": 0}}
    keys = {"policy": "fixed", "arms": {"adaptive": {}, "control": {"send": "never", "share": 0}}}
    study = staged(service, keys, day=2, arms=arms)

    for day in (1, 2):
        on_day(study, day)
        for time_of_day in ("morning", "evening"):
            expect(ask(study, day, time_of_day, reward=5), 201)
    study.update()

    assert [row["policy"] for row in study.export()] == ["fixed"] * 2 + ["rebandit"] * 2
    assert study.get("/policies/latest")["rewards_used"] == 1
    assert "adaptive, then learned" in page(study, "/learning")
    assert_verifies(study)


@pytest.mark.parametrize(
    "tampering",
    [
        "UPDATE allocations SET arm = 'same' WHERE number = 1 AND",
        "UPDATE allocations SET day = 2 WHERE number = 1 AND",
        "DELETE FROM allocations WHERE number = 1 AND",
        "DELETE FROM allocations WHERE number = 0 AND",
        "UPDATE allocations SET stage = 'unknown' WHERE number = 1 AND",
        "UPDATE participants SET stages = '{}' WHERE",
        "UPDATE participants SET stages = NULL, stages_seal = NULL WHERE",
        "UPDATE decisions SET stages = NULL WHERE",
    ],
)
def test_verify_finds_a_changed_stage(service, tampering):
    study = staged(service, arms=ONLY_QUIET)
    on_day(study, 3)
    expect(ask(study, 3, "morning"), 201)

    study.sql(f"{FORCE} {tampering} study_id = :study")

    assert mismatches(service.runtime.database_url, study.id)


def test_verify_finds_a_service_that_drew_the_wrong_people(service, monkeypatch):
    study = staged(service, when={"site": {"is": "south"}})
    monkeypatch.setattr("app.service.participants.stages.why_not_qualified", lambda *_: None)

    on_day(study, 3)

    (found,) = mismatches(service.runtime.database_url, study.id)
    assert "recomputed 'condition_not_met'" in str(found)


def test_the_others_seats_replay_after_an_erasure_and_new_shares(service):
    study = staged(service)
    for number in range(4):
        study.enrol(f"e{number}", start_date=f"2027-01-0{4 + number // 2}")
    on_day(study, 3)

    expect(study.staff("erase", "e0", confirm="e0"), 200)
    arms = {"same": {"share": 0}, "quiet": {"share": 0}, "added": {}}
    expect(study.amend(stages={"support": {"arms": arms}}), 201)
    on_day(study, 4)

    periods = {
        row["participant_id"]: (row["stage_support"], row["stage_support_period"])
        for row in study.export()
    }
    assert periods["e2"] == periods["e3"] == ("added", "2")
    assert periods["e1"][1] == "1"
    assert_verifies(study)


def test_analyze_and_results_compare_a_stages_arms_on_the_outcomes_since(service, tmp_path):
    study = staged(service, day=2)
    people = ["p1", *(f"e{number}" for number in range(11)), "not drawn"]
    for who in people[1:]:
        study.enrol(who, arm="control" if who == "not drawn" else None)
    for day in (1, 2):
        on_day(study, day)
        arms = settled(study)
        for number, who in enumerate(people):
            index = expect(ask(study, day, "morning", who=who), 201)["index"]
            reward = 9 if day == 1 else number / 100 + 2 * (arms[who] == "same")
            expect(study.reward(index, reward, who), 201)
    path = tmp_path / "export.csv"
    path.write_bytes(service.http.get(f"{study.path}/export.csv").content)

    found = json.loads(rebandit("analyze", path, "--stage", "support", "--json").stdout)

    (shown,) = (one for one in study.get("/comparisons")["comparisons"] if one["stage"])
    assert sum(arm["participants"] for arm in found["arms"]) == 12
    assert found["differences"][0]["estimate"] == pytest.approx(2, abs=0.1)
    assert shown["differences"][0]["estimate"] == pytest.approx(found["differences"][0]["estimate"])
