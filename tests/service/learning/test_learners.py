"""Two components learn in one study, each with its own model, versions and jobs."""

import csv
import io
from contextlib import contextmanager
from datetime import timedelta
from statistics import stdev

import pytest

from app.service.backups import dumps
from app.service.monitoring.watch import run_monitors
from app.trial.protocol.amendments import merged
from tests.commands import rebandit
from tests.designs import HYPERTENSION
from tests.harness import FORCE, START, expect, load_backup, refusal, wait_for
from tests.hypertension import latest, play_days, start_day, start_trial
from tests.messy import assert_verifies, mismatches

UNCAPPED = HYPERTENSION | {"max_messages_per_day": None}
TIP = {"tip": {"times_of_day": ["night"], "policy": "fixed"}}


def with_walk(keys=UNCAPPED, **walk):
    return merged(keys, {"components": {"walk": walk}})


def versions(study):
    return [latest(study, name)["version"] for name in ("pill", "walk")]


@contextmanager
def failing_updates(service, learner):
    rule = f"CHECK (learner <> '{learner}') NOT VALID"
    service.sql(f"ALTER TABLE policies ADD CONSTRAINT broken {rule}")
    yield
    service.sql("ALTER TABLE policies DROP CONSTRAINT broken")


def test_each_learner_learns_what_it_would_in_a_study_of_its_own(service):
    fixed = {"policy": "fixed"}
    walk_alone = merged(UNCAPPED, {"components": {"pill": fixed}})
    both, *alone = (
        start_trial(service, keys) for keys in (UNCAPPED, with_walk(**fixed), walk_alone)
    )

    answers = play_days(both, range(1, 5))

    for name, study in zip(("pill", "walk"), alone, strict=True):
        if name == "pill":  # a study's only learner needs every state
            expect(study.amend(state={"home": {"default": 0}}), 201)
        expected = play_days(study, range(1, 5))[name]
        for field in ("probability", "action", "policy_version"):
            assert [own[field] for own in answers[name]] == [own[field] for own in expected]
        for field in ("terms", "rewards_used", "population_mean", "carryover", "component"):
            assert latest(both, name)[field] == study.get("/policies/latest")[field]
    assert len({answer["probability"] for answer in answers["walk"]}) > 10
    assert_verifies(both)


def test_the_learners_share_a_cap_and_a_stop(service):
    study = start_trial(service, max_messages_per_day=1, warm_up={"days": 9, "probability": 1})

    before = play_days(study, [1], ["p1"])
    expect(study.change("pause"), 200)
    after = play_days(study, [2], ["p1"])

    assert [answer["action"] for answer in (*before["pill"], *before["walk"])] == [1, 0, 0]
    assert not any(answer["action"] for answer in (*after["pill"], *after["walk"]))


def test_routes_mean_the_learning_component_unless_another_is_named(service):
    study = start_trial(service, merged(with_walk(update_every_days=3), {"components": TIP}))
    play_days(study, range(1, 4))
    body = {"kind": "hyperparameters", "reason": "a test", "component": "walk"}

    assert versions(study) == [2, 0]
    job = study.job_when(expect(study.post("/updates", body), 202)["id"], "succeeded")

    assert (job["component"], job["policy_version"], versions(study)) == ("walk", 1, [2, 1])
    assert study.get("/policies/latest") == latest(study, "pill")
    assert study.get("/policies/0?component=walk")["population_mean"][0] == 2500
    assert [job["component"] for job in study.items("/jobs")] == ["pill", "pill"]
    assert study.items("/jobs?component=walk") == [job]
    assert study.update()["component"] == "pill"
    for name, cause in (("tip", "tip has no model; those"), ("swim", "must be one of")):
        for response in (
            service.http.get(f"{study.path}/policies/latest?component={name}"),
            service.http.get(f"{study.path}/jobs?component={name}"),
            study.post("/updates", body | {"component": name}),
        ):
            assert f"component: {cause}" in refusal(response, 422, "invalid_input")


def test_a_request_needs_only_its_own_learners_states(service):
    study = start_trial(service)
    path = "/participants/p1/decisions"

    expect(study.post(path, {"day": 1, "time_of_day": "morning"}), 201)
    refused = study.post(path, {"day": 1, "time_of_day": "noon"})

    assert "a decision needs home" in refusal(refused, 422, "invalid_input")


@pytest.mark.parametrize(
    ("learner", "failing", "left"), [("", "pill", [0, 2]), ("walk", "walk", [2, 0])]
)
def test_a_failed_update_holds_up_no_other_and_keeps_its_own_incident(
    start_service, learner, failing, left
):
    study = start_trial(start_service(tick_seconds=3_600), UNCAPPED)
    play_days(study, [1])

    with failing_updates(study.service, learner):
        refusal(start_day(study, 2), 503, "update_failed")
        for index in (1, 2):
            expect(study.correct(index, 0.5), 201)
        refusal(start_day(study, 3), 503, "update_failed")
        assert versions(study) == left
        (incident,) = [row for row in study.items("/incidents") if "update" in row["kind"]]
        assert incident["detail"].startswith(f"{failing}: posterior job")
        assert (incident["occurrences"], incident["ended_at"]) == (2, None)
    study.settle()

    assert versions(study) == [count or 1 for count in left]
    assert all(row["ended_at"] for row in study.items("/incidents") if "update" in row["kind"])
    assert_verifies(study)


def test_one_learners_rewards_do_not_hide_that_the_other_gets_none(service):
    study = start_trial(service, UNCAPPED)

    play_days(study, range(1, 6), rewarded=["pill"])

    (incident,) = study.items("/incidents")
    assert incident["detail"] == "decisions in walk have had no reward for 72 hours or more"
    assert incident["participant_id"] is None


def test_an_overdue_update_names_its_learner(service):
    study = start_trial(service, with_walk(update_time="01:00"))
    night = START + timedelta(hours=19, minutes=30)
    study.sql("UPDATE studies SET simulated_now = :now WHERE id = :study", now=night)

    run_monitors(service.runtime, service.runtime.study(study.id))

    details = {row["kind"]: row["detail"] for row in study.items("/incidents")}
    assert details["update_overdue"] == "walk: the update of 2027-01-05 has not finished"


def test_the_scheduler_runs_each_learners_nights_and_a_large_study_has_processes(
    start_service, monkeypatch
):
    monkeypatch.setattr("app.service.learning.update_process._LARGE_STUDY_POINTS", 0)
    study = start_trial(start_service(), UNCAPPED)
    play_days(study, [1])

    study.sql("UPDATE studies SET simulated_now = :now", now=START + timedelta(days=1))

    wait_for(lambda: versions(study) == [1, 1])
    assert_verifies(study)


def test_a_damaged_policy_makes_only_its_own_component_fall_back(start_service):
    study = start_trial(start_service(), with_walk(fallback_probability=0.3))
    study.sql(FORCE + "UPDATE policies SET population_mean = '{1}' WHERE learner = 'walk'")

    answers = play_days(study, [1], ["p1"])

    assert [answer["fallback"] for answer in answers["pill"]] == [False]
    assert {(own["fallback"], own["probability"]) for own in answers["walk"]} == {(True, 0.3)}
    (incident,) = study.items("/incidents")
    assert incident["detail"].startswith("walk: the policy could not be read")
    assert study.sql("SELECT DISTINCT component FROM audit.fallbacks") == [("walk",)]


def test_points_decided_ahead_read_their_own_learners_policies(service):
    study = start_trial(service, with_walk(update_every_days=2), ahead_days=2)
    play_days(study, range(1, 4))

    ahead = expect(study.post("/participants/p1/decisions/ahead", {"days": 2}), 201)

    read = {(answer["component"], answer["policy_version"]) for answer in ahead["decisions"]}
    assert read == {("pill", 2), ("walk", 1)}
    assert_verifies(study)


def test_a_second_learners_costs_follow_its_own_rewards_beyond_those_read_whole(
    service, monkeypatch
):
    for module in ("trial.participants.history", "service.participants.past_rewards"):
        monkeypatch.setattr(f"app.{module}.REWARDS_READ_WHOLE", 4)
    study = start_trial(service, with_walk(preset="paper", action_cost=0.5))

    walks = play_days(study, range(1, 8), ["p1"])["walk"]
    expect(study.correct(walks[0]["index"], 17), 201)

    rewards = [answer["reward"] for answer in walks]
    assert study.trace(walks[-1]["index"])["reward_sd"] == pytest.approx(stdev(rewards))
    assert study.trace(walks[0]["index"])["reward_sd"] == pytest.approx(stdev([17, *rewards[1:]]))
    assert_verifies(study)


def test_the_miwaves_design_can_have_two_learners(service):
    components = {"am": {"times_of_day": ["morning"]}, "pm": {"times_of_day": ["evening"]}}
    study = service.study(components=components)

    study.play([3, 0, 2, 1, 3, 3, 0, 2])
    study.go_to(9)

    assert [latest(study, name)["rewards_used"] for name in components] == [3, 3]
    assert_verifies(study)


def test_a_state_and_a_stage_can_count_the_rewards_of_a_component_without_a_model(service):
    stage = {"day": 3, "when": {"recent_steps": {"at_least": 4}}, "arms": {"a": {}, "b": {}}}
    state = UNCAPPED["state"] | {"home": {"min": 0, "max": 1, "default": 0}}
    keys = with_walk(policy="fixed") | {"stages": {"more": stage}, "state": state, "ahead_days": 1}
    study = start_trial(service, keys)
    play_days(study, [1, 2])
    for index in (3, 5, 6):
        expect(study.correct(index, 4500), 201)
        expect(study.correct(index, 100, "p2"), 201)

    expect(start_day(study, 3), 200)
    expect(study.post("/participants/p1/decisions/ahead", {"days": 1}), 201)

    assert study.trace(7)["state"]["recent_steps"] == 4.5
    assert [
        bool(study.get(f"/participants/{who}")["stages"].get("more")) for who in ("p1", "p2")
    ] == [
        True,
        False,
    ]
    assert_verifies(study)


def test_an_arm_can_teach_one_model_only(service):
    arms = {"both": {}, "some": {"teaches": ["walk"]}}
    study = service.study(**UNCAPPED | {"arms": arms})
    study.enrol("p2", arm="both")
    study.enrol("p3", arm="some")

    play_days(study, [1, 2], ["p2", "p3"])

    assert [latest(study, name)["participants_used"] for name in ("pill", "walk")] == [1, 2]
    assert_verifies(study)


def test_an_amendment_starts_one_learner_and_cannot_add_another(service):
    keys = merged(with_walk(policy="fixed", has_model=True), {"components": TIP})
    study = start_trial(service, keys)
    play_days(study, [1, 2])

    refused = study.amend(components={"tip": {"policy": "rebandit"}})
    expect(study.amend(components={"walk": {"policy": "rebandit"}}), 201)
    study.settle()

    assert "tip: it would learn, but it has no model" in refusal(refused, 422, "invalid_input")
    assert (latest(study, "walk")["rewards_used"], latest(study, "walk")["restarted"]) == (12, True)
    assert not latest(study, "pill")["restarted"]
    play_days(study, [3])
    assert_verifies(study)


def test_an_erasure_reaches_every_model_and_earlier_fingerprints_hold(
    service, empty_database, tmp_path
):
    study = start_trial(service, with_walk(update_every_days=2))
    play_days(study, range(1, 4))
    line = expect(study.change("close"), 200)["fingerprint"]
    expect(study.change("reopen"), 200)

    expect(study.staff("erase", "p2", confirm="p2"), 200)
    study.settle()

    of_p2 = "WHERE study_id = :study AND participant_id = 'p2'"
    for table in ("participant_posteriors", "reward_uses"):
        assert study.sql(f"SELECT FROM {table} {of_p2}") == []
    sums = "SELECT id FROM participants WHERE study_id = :study AND other_reward_sums IS NULL"
    assert study.sql(sums) == [("p2",)]
    for name in ("pill", "walk"):
        assert (latest(study, name)["participants_used"], latest(study, name)["restarted"]) == (
            2,
            True,
        )
    assert_verifies(study, line)
    said = rebandit("verify", study.id, database_url=service.runtime.database_url).stdout
    assert said.count("Erased participants") == 1
    dumps.back_up(service.runtime.database_url, tmp_path / "trial.dump")
    load_backup(empty_database, tmp_path / "trial.dump")
    assert mismatches(empty_database, study.id, line) == []


def test_the_export_and_the_views_tell_the_learners_apart(service):
    factors = {"tone": {"shares": {"warm": 1, "dry": 1}, "learned": True}}
    study = start_trial(service, with_walk(preset="recommended-2", factors=factors), preset="paper")
    play_days(study, [1, 2])
    expect(study.post("/updates", {"kind": "posterior", "reason": "x", "component": "walk"}), 202)
    study.settle()

    def rows(query):
        return study.sql(query.replace("WHERE", "WHERE study_id = :study AND"))

    walk = latest(study, "walk")
    assert rows("SELECT component, version FROM audit.policy_history WHERE true ORDER BY 1, 2") == [
        *(("pill", version) for version in range(2)),
        *(("walk", version) for version in range(3)),
    ]
    assert rows("SELECT terms FROM audit.learners WHERE component = 'walk'") == [(walk["terms"],)]
    assert rows("SELECT component FROM audit.jobs WHERE night IS NULL") == [("walk",)]
    of_p1 = "participant_id = 'p1' AND policy_version = 2"
    sds = dict(rows(f"SELECT term, sd FROM audit.participant_posteriors WHERE {of_p1}"))
    ((covariance,),) = rows(
        f"SELECT advantage_covariance FROM participant_posteriors WHERE {of_p1}"
    )
    assert sds.keys() == set(walk["terms"])
    assert sds["delta.dosage"] == pytest.approx(covariance[-1][-1] ** 0.5)
    slow_dosages = {(row["component"], bool(row["slow_dosage"])) for row in study.export()}
    assert slow_dosages == {("pill", False), ("walk", True)}
    dictionary = service.http.get(f"{study.path}/export.dictionary.csv").text
    assert (
        "Each of pill, walk counts" in dict(csv.reader(io.StringIO(dictionary)))["policy_version"]
    )
