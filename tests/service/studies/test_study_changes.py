import pytest

from tests.harness import expect, refusal, report
from tests.messy import assert_verifies
from tests.walking import WALKING, post_point

STATE = {"recent_steps": 0.9, "at_home_or_work": 1, "temperature": 0}


def test_one_request_stops_all_messages_and_resuming_leaves_single_pauses(study):
    study.enrol("p2")
    study.staff("pause", "p2")
    assert expect(study.change("pause"), 200)["status"] == "paused"
    study.enrol("p3")

    stopped = [expect(study.decide(1, who=who), 201) for who in ("p1", "p2", "p3")]

    assert {(d["action"], d["probability"], d["unavailable_reason"]) for d in stopped} == {
        (0, 0, "study_paused")
    }
    assert study.get("/participants/p1/status")["study_status"] == "paused"
    expect(study.change("resume"), 200)
    asked = [study.decide(2), study.decide(2, who="p2"), study.decide(2, who="p3", available=False)]
    assert [expect(d, 201)["unavailable_reason"] for d in asked] == [None, "paused", "requested"]
    assert [row["unavailable_reason"] for row in study.export()][:2] == ["study_paused", ""]
    assert_verifies(study)


def test_closing_learns_the_last_rewards(study):
    study.play([2, 3, 1, 0])

    expect(study.change("close"), 200)

    assert study.get("/policies/latest")["rewards_used"] == 3


def test_a_closed_study_stays_as_it_was(service, study):
    answers = study.play([2, 3, 1, 0])
    closed = expect(study.change("close"), 200)
    assert expect(study.change("close"), 200) == closed
    jobs = study.count("jobs")

    study.go_to(21)

    for refused in (
        study.decide(21),
        study.send(5),
        study.post("/participants/p1/decisions/1/delivery", {"status": "failed"}),
        study.post("/participants", {"id": "p2", "start_date": "2027-01-04"}),
        service.http.post(
            f"{study.path}/participants/import", content="id,start_date\nx,2027-01-04"
        ),
        study.post("/updates", {"kind": "posterior", "reason": "r"}),
        *map(study.staff, ("pause", "withdraw", "exclude", "token")),
        *map(study.change, ("pause", "resume")),
        study.amend(days=44),
    ):
        refusal(refused, 409, "study_closed")
    assert expect(study.decide(4, report(0)), 200) == answers[3]
    assert (study.count("jobs"), study.items("/incidents"), len(study.export())) == (jobs, [], 4)
    assert_verifies(study, closed["fingerprint"])


def test_a_reopened_study_goes_on_without_missing_its_closed_days(study):
    study.play([2, 3, 1, 0])
    closed = expect(study.change("close"), 200)
    study.go_to(21)
    refusal(study.decide(21), 409, "study_closed")

    assert expect(study.change("reopen"), 200)["status"] == "active"
    study.settle()
    assert {incident["severity"] for incident in study.items("/incidents")} <= {"green"}
    expect(study.decide(21), 201)
    assert {row["status"] for row in study.export()[4:20]} == {"closed"}
    assert_verifies(study, closed["fingerprint"])


def test_reopening_does_not_lift_a_pause_nor_does_a_repeat_of_it(study):
    for action in ("pause", "close", "reopen", "reopen"):
        status = expect(study.change(action), 200)["status"]

    assert status == "paused"
    assert len(study.items("/changes")) == 3


def test_a_repeated_amendment_gets_its_notes_again(service):
    study = service.study(days=9)

    first = expect(study.amend(days=4), 201)

    assert "Anyone past day 4 finishes at once" in first["notes"][0]
    assert expect(study.amend(days=4), 200) == first


def test_a_trial_is_extended_by_two_weeks(service):
    study = service.study(days=2, delayed_cost="learned")
    study.enrol("finished long ago", start_date="2027-01-01")
    first = study.play([2, 3, 1, 0])
    study.go_to(5)
    refusal(study.decide(5), 409, "past_last_day")

    amended = expect(study.amend(days=16), 201)

    assert amended["changes"] == {"days": {"before": 2, "after": 16}}
    assert (amended["protocol_version"], amended["reason"]) == (2, "a test")
    assert expect(study.amend(days=16), 200) == amended
    assert amended.pop("notes") == []
    assert study.items("/amendments") == [amended]
    assert study.get()["protocol"] == amended["protocol"]
    assert study.get("/protocols/1")["protocol"]["days"] == 2
    assert [d["protocol_version"] for d in first + study.play([2, 2], first=5)] == [1] * 4 + [2] * 2
    earlier = " ".join(row["status"] for row in study.export()[:12:2])
    assert earlier == "missed missed not_scheduled not_scheduled not_scheduled pending"
    assert_verifies(study)


def test_a_shortened_trial_keeps_its_decisions_and_takes_the_last_reward(study):
    study.play([2, 3, 1, 0, 2])
    expect(study.amend(days=1), 201)

    refusal(study.decide(6), 409, "past_last_day")
    expect(study.send(6), 201)
    refusal(study.send(7), 409, "past_last_day")
    assert [row["reward"] for row in study.export()] == ["3.0", "1.0", "0.0", "2.0", "2.0", ""]
    assert_verifies(study)


def test_each_record_follows_the_version_of_its_time(study):
    study.play([2, 3, 1, 0])
    amended = expect(study.amend(allocation={"lower": 0.9, "upper": 1}, action_cost=2), 201)
    later = study.play([3, 1, 2], first=5)
    expect(study.amend(policy="fixed", fixed_probability=0.25), 201)
    study.play([3, 1], first=8)
    expect(study.amend(policy="rebandit"), 201)
    study.play([3, 1], first=10)

    assert amended["protocol"]["allocation"].items() >= {"lower": 0.9, "b": 21.053}.items()
    assert all(decision["probability"] >= 0.9 for decision in later)
    sent = study.trace(5)
    assert sent["engineered_reward"] == 1 - sent["action"] * 2 * sent["reward_sd"]
    rows = study.export()
    assert [(r["policy"], r["probability"]) for r in rows[7:9]] == [("fixed", "0.25")] * 2
    assert (rows[0]["policy"], rows[0]["protocol_version"]) == ("rebandit", "1")
    assert study.items("/incidents") == []
    assert_verifies(study)


def test_a_study_that_began_fixed_learns_each_participant_once_it_is_amended(service):
    study = service.study(policy="fixed")
    study.play([2, 3, 1])

    expect(study.amend(policy="rebandit"), 201)
    study.play([0], first=4)

    policy = study.get("/policies/latest")
    assert (policy["rewards_used"], policy["random_effects_covariance"][0][0]) == (2, 0.01)
    expect(study.amend(policy="fixed"), 201)
    assert "fixed and rebandit" in refusal(study.amend(policy="blr"), 422, "invalid_input")
    assert_verifies(study)


def test_narrower_ranges_refuse_new_reports_and_still_answer_repeats(service):
    study = service.study(**WALKING)
    answer = expect(post_point(study, "p1", 1, {"state": STATE}), 201)

    expect(study.amend(state={"recent_steps": {"max": 0.5}}), 201)

    assert expect(post_point(study, "p1", 1, {"state": STATE}), 200) == answer
    assert "0.5" in refusal(post_point(study, "p1", 2, {"state": STATE}), 422, "invalid_input")
    assert_verifies(study)


@pytest.mark.parametrize(
    "changes",
    [
        {"times_of_day": ["morning"]},
        {"baseline": {"intercept": {"mean": 1}}},
        {"advantage": {"temperature": {"mean": 1, "sd": 7}}},
        {"delayed_cost": "fixed" if WALKING.get("delayed_cost") == "learned" else "learned"},
        {"noise_variance": 7},
        {"random_effects_variance": 7},
        {"shrinkage": 7},
        {"state": {"rain": {"min": 0, "max": 1}}},
        {"policy": "blr"},
        {"days": 0},
        {"allocation": {"lower": 0.99}},
        {"dayz": 44},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_other_amendments_are_refused_by_name(service, changes):
    study = service.study(**WALKING)

    detail = refusal(study.amend(**{"late_hours": 1} | changes), 422, "invalid_input")

    assert detail.startswith(f"changes.{next(iter(changes))}")
    assert study.get()["protocol_version"] == 1


def test_a_state_keeps_its_column_whatever_its_name(service):
    prior = {"intercept": {"mean": 0, "sd": 1}}
    unit = {"min": 0, "max": 1}
    design = {"times_of_day": ["morning"], "state": {"excluded": unit}, "reward": unit}
    study = service.study(design="custom", baseline=prior, advantage=prior, **design)
    expect(study.decide(1, {"state": {"excluded": 0.5}}), 201)

    (row,) = study.export()

    assert (row["excluded"], row["rebandit_excluded"]) == ("0.5", "0")
