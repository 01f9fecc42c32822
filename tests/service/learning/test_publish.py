from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

from app.bandit import empirical_bayes
from app.bandit.allocation import probabilities
from app.bandit.model import Hyperparameters, summarise
from app.trial.participants.situations import Situation
from benchmarks.dense import dense_posterior
from tests.golden import CURVE, MODEL
from tests.harness import expect, failing_inserts, held_inserts, refusal, report


def play_group(study, people, points):
    rng = np.random.default_rng(3)
    for index in range(1, points + 1):
        study.go_to(index)
        for who in people:
            sent = report(int(rng.integers(4)), cannabis_use=bool(rng.integers(2)))
            expect(study.decide(index, sent, who), 201)


def rows_used(study, who, version):
    traces = study.items(f"/participants/{who}/decisions")
    used = [t for t in traces if (t["reward_first_used_by"] or np.inf) <= version]
    features = np.array([trace["features"] for trace in used]).reshape(-1, MODEL.size)
    return features, np.array([trace["engineered_reward"] for trace in used])


@pytest.mark.parametrize("kind", ["rebandit", "blr"])
def test_probabilities_over_http_follow_the_dense_equations(service, kind):
    study = service.study(policy=kind, hyperparameter_every_days=3)
    people = ["p1", "p2", "p3", "newcomer"]
    for who in people[1:]:
        study.enrol(who)
    play_group(study, people[:3], 9)

    answers = [expect(study.decide(10, report(3, cannabis_use=[]), who), 201) for who in people]

    policy = study.get("/policies/latest")
    noise, random_effects = policy["noise_variance"], np.array(policy["random_effects_covariance"])
    assert (policy["version"], policy["rewards_used"], policy["terms"]) == (4, 21, MODEL.terms)
    assert noise == study.get("/policies/3")["noise_variance"] != 0.85
    assert random_effects.any() == (kind == "rebandit")
    histories = [rows_used(study, who, 4) for who in people]
    if kind == "rebandit":
        data = summarise(histories, MODEL.size)
        mean, covariance = dense_posterior(data, MODEL.prior, (noise, random_effects))
    else:
        pooled = summarise([[np.concatenate(part) for part in zip(*histories, strict=True)]], 24)
        mean, covariance = dense_posterior(pooled, MODEL.prior, (noise, random_effects))
        assert_allclose(policy["population_mean"], mean, atol=1e-9)
    for position, answer in enumerate(answers):
        first = 8 + (24 * position if kind == "rebandit" else 0)
        beta = slice(first, first + 8)
        (f,) = MODEL.terms_of([Situation(answer["state"])]).net_advantage
        moments = np.array([[f @ mean[beta]], [f @ covariance[beta, beta] @ f]])
        (expected,) = probabilities(moments, **CURVE)
        assert answer["probability"] == pytest.approx(expected, abs=1e-9)


def test_the_fixed_policy_never_changes(service):
    study = service.study(policy="fixed", fixed_probability=0.3)

    answers = study.play([3, 0, 3, 0, 3])

    assert {(answer["probability"], answer["policy_version"]) for answer in answers} == {(0.3, 0)}


def test_studies_do_not_learn_from_each_other(service):
    study, other = service.study(), service.study()
    other.play([3, 3, 3])

    assert study.update("hyperparameters")["policy_version"] is None
    assert study.get("/policies/latest")["rewards_used"] == 0


def test_a_version_is_stored_only_with_something_to_learn(study):
    study.play([2, 3])

    kinds = ["posterior", "posterior", "hyperparameters", "hyperparameters"]
    assert [study.update(kind)["policy_version"] for kind in kinds] == [1, None, 2, None]


def test_decisions_go_on_during_an_update_and_their_rewards_go_to_the_next(start_service):
    study = start_service().study()
    study.enrol("p2")
    study.play([2, 3])
    expect(study.decide(1, who="p2"), 201)

    with held_inserts(study.service, "participant_posteriors") as held:
        job = study.request_update()
        held()
        assert study.get("/policies/latest")["version"] == 0  # written, but not yet whole
        assert expect(study.decide(2, who="p2"), 201)["policy_version"] == 0
        expect(study.staff("pause"), 200)
        expect(study.staff("token"), 200)
    study.job_when(job, "succeeded")
    study.update()

    assert [study.get(f"/policies/{version}")["rewards_used"] for version in (1, 2)] == [1, 2]
    assert [study.trace(1, who)["reward_first_used_by"] for who in ("p1", "p2")] == [1, 2]


def test_a_reward_written_first_and_committed_last_is_used_once(start_service):
    study = start_service().study()
    study.enrol("slow")
    study.play([2])
    expect(study.decide(1, who="slow"), 201)

    with ThreadPoolExecutor(1) as pool, held_inserts(study.service, "decisions") as held:
        pending = pool.submit(study.decide, 2, who="slow")
        held()  # its reward is written, and not committed
        expect(study.send(2), 201)
        study.update()
    expect(pending.result(), 201)
    study.update()

    assert [study.trace(1, who)["reward_first_used_by"] for who in ("p1", "slow")] == [1, 2]
    assert [study.get(f"/policies/{version}")["rewards_used"] for version in (1, 2)] == [1, 2]


def test_a_failed_update_keeps_the_last_policy_and_is_tried_again(start_service):
    study = start_service().study()
    study.play([2, 3])

    with failing_inserts(study.service, "participant_posteriors"):
        assert "the disk is full" in refusal(
            study.set_clock("2027-01-05T08:00Z"), 503, "update_failed"
        )
        answer = expect(study.decide(3), 201)
        assert (answer["policy_version"], answer["fallback"]) == (0, False)
        assert (study.count("policies"), study.count("reward_uses")) == (1, 0)

    (job,) = study.items("/jobs")
    assert study.job_when(job["id"], "succeeded")["attempts"] >= 2
    assert study.get("/policies/latest")["rewards_used"] == 2
    assert [incident["kind"] for incident in study.items("/incidents")] == ["update_failed"]


def test_the_next_night_takes_over_a_failed_one_with_its_hyperparameters(start_service):
    study = start_service(tick_seconds=3600).study()
    study.play([2, 3])

    with failing_inserts(study.service, "policies"):
        refusal(study.set_clock("2027-01-11T08:00Z"), 503, "update_failed")
    expect(study.set_clock("2027-01-12T08:00Z"), 200)

    assert [(job["night"], job["kind"], job["status"]) for job in study.items("/jobs")] == [
        ("2027-01-11", "hyperparameters", "superseded"),
        ("2027-01-12", "hyperparameters", "succeeded"),
    ]


def test_an_update_that_loses_its_connection_is_run_again(start_service):
    study = start_service().study()
    study.play([2, 3])

    with held_inserts(study.service, "participant_posteriors") as held:
        job = study.request_update()
        study.sql("SELECT pg_terminate_backend(:pid)", pid=held())

    assert study.job_when(job, "succeeded")["policy_version"] == 1
    assert "stopped before" in study.items("/incidents")[0]["detail"]


def test_a_rejected_fit_keeps_the_hyperparameters_and_renews_the_posterior(study, monkeypatch):
    study.play([2, 3])
    monkeypatch.setattr(empirical_bayes.Objective, "at", lambda *_: np.inf)

    study.update("hyperparameters")

    policy = study.get("/policies/latest")
    kept = Hyperparameters(policy["noise_variance"], policy["random_effects_covariance"])
    assert kept == (0.85, MODEL.initial.random_effects_covariance.tolist())
    assert (policy["rewards_used"], policy["hyperparameter_fit"]["accepted"]) == (1, False)
    assert [i["kind"] for i in study.items("/incidents")] == ["hyperparameters_rejected"]


def test_an_update_asked_for_during_another_needs_no_tick(start_service):
    study = start_service(tick_seconds=3_600).study()
    study.play([2, 3])

    with held_inserts(study.service, "policies") as held:
        study.request_update()
        held()
        second = study.request_update("hyperparameters")

    assert study.job_when(second, "succeeded")["policy_version"] == 2
