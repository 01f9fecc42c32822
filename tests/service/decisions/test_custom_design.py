import math
import statistics

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import expit
from scipy.stats import norm

from app.bandit.model import Gaussian, summarise
from benchmarks.dense import dense_posterior
from tests.harness import expect, refusal
from tests.messy import mismatches
from tests.walking import WALKING, dosage_after, play_walking, post_point

STATE = {"recent_steps": 0.5, "at_home_or_work": 1, "temperature": 0}
DAYS = 4


def term_values(key, state):
    return np.array([math.prod(state.get(n, 1) for n in term.split(":")) for term in WALKING[key]])


def rows_by_the_book(log, learned):
    rows, rewards = [], []
    for step, (state, answer, reward) in enumerate(log):
        a, p, f = answer["action"], answer["probability"], term_values("advantage", state)
        dosage = [dosage_after(log[:step])] * learned
        rows.append([*term_values("baseline", state), *((a - p) * f), *(p * f), *dosage])
        sd = statistics.stdev(r for _, _, r in log[: step + 1]) if step else 1.12
        rewards.append(reward - (0 if learned else a * 0.1 * sd))
    return np.array(rows), np.array(rewards)


@pytest.mark.parametrize("policy", ["rebandit", "blr"])
@pytest.mark.parametrize("cost", ["fixed", "learned"])
def test_probabilities_over_http_follow_the_dense_equations(service, policy, cost):
    changes = {"policy": policy, "delayed_cost": cost, "hyperparameter_every_days": 2, "days": DAYS}
    study, learned = service.study(**WALKING | changes), cost == "learned"
    study.enrol("p2")
    logs = play_walking(study, ["p1", "p2"], DAYS, np.random.default_rng(0))

    stored = study.get("/policies/latest")
    priors = [*WALKING["baseline"].values(), *list(WALKING["advantage"].values()) * 2]
    priors += [WALKING["dosage"]] * learned
    prior = Gaussian(np.array([p["mean"] for p in priors]), np.diag([p["sd"] ** 2 for p in priors]))
    size, known = len(priors), 5 * (DAYS - 1) - 1
    histories = [rows_by_the_book(log[:known], learned) for log in logs.values()]
    if policy == "blr":
        histories = [tuple(map(np.concatenate, zip(*histories, strict=True)))]
    hyperparameters = stored["noise_variance"], np.array(stored["random_effects_covariance"])
    mean, covariance = dense_posterior(summarise(histories, size), prior, hyperparameters)

    for position, (who, log) in enumerate(logs.items()):
        for step in range(known + 1, 5 * DAYS):
            state, answer, _ = log[step]
            first, direction = size * position * (policy == "rebandit"), np.zeros(len(mean))
            direction[first + 5 : first + 8] = term_values("advantage", state)
            if learned:
                left = 5 * DAYS - answer["index"]
                direction[first + size - 1] = (1 - (5 / 6) ** left) / (1 - (5 / 6) ** 6)
            net = norm(direction @ mean, math.sqrt(direction @ covariance @ direction))
            share = quad(
                lambda x, net=net: expit(10 * x - math.log(3)) * net.pdf(x),
                *net.interval(1 - 1e-14),
            )[0]
            assert answer["probability"] == pytest.approx(0.1 + 0.7 * share, abs=1e-9)
        trace = study.trace(known + 2, who)
        assert trace["dosage"] == pytest.approx(dosage_after(log[: known + 1]))
        assert (trace["delayed_effect"] is not None) == learned
    assert (stored["message_cost"] is not None) == learned


def test_it_learns_a_planted_effect_and_a_planted_cost(service):
    study, people = service.study(**WALKING), [f"p{n}" for n in range(1, 9)]
    for who in people[1:]:
        study.enrol(who)

    def effect(state):
        return 2.0 if state["at_home_or_work"] else 0.3  # the second is not worth its cost

    logs = play_walking(study, people, 9, np.random.default_rng(1), effect, dosage_effect=-1.0)

    last_day = [entry for log in logs.values() for entry in log[-5:]]
    assert min(a["probability"] for s, a, _ in last_day if s["at_home_or_work"]) > 0.7
    assert max(a["probability"] for s, a, _ in last_day if not s["at_home_or_work"]) < 0.2
    cost = study.get("/policies/latest")["message_cost"]
    assert 0 < cost["ci_low"] < 1.0 < cost["ci_high"] < 2


def test_the_fixed_policy_serves_a_custom_design(service):
    study = service.study(**WALKING | {"policy": "fixed", "fixed_probability": 0.6})

    log = play_walking(study, ["p1"], 2, np.random.default_rng(2))["p1"]

    assert {answer["probability"] for _, answer, _ in log} == {0.6}
    assert [answer["state"] for _, answer, _ in log] == [state for state, _, _ in log]


def test_a_null_reward_is_no_reward_and_a_closing_report_needs_no_state(service):
    study = service.study(**WALKING)
    for index in (1, 2):
        expect(post_point(study, "p1", index, {"state": STATE, "reward": None}), 201)
    expect(post_point(study, "p1", 3, {"reward": 4.5}, "reports"), 201)

    assert [study.trace(index)["reward"] for index in (1, 2)] == [None, 4.5]
    expect(post_point(study, "p1", 2, {"state": STATE | {"temperature": 0.0}}), 200)
    refusal(post_point(study, "p1", 2, {"state": STATE, "reward": 1}), 409, "conflicting_report")


@pytest.mark.parametrize(
    ("report", "named"),
    [
        ({"state": STATE | {"temperature": 1.01}}, "state.temperature: must lie between -1 and 1"),
        ({"state": STATE | {"temperature": "NaN"}}, "state.temperature"),
        ({"state": STATE | {"temperature": 10**400}}, "state.temperature"),
        ({"state": STATE | {"mood": 1}}, "state.mood"),
        ({"state": {"temperature": 0}}, "recent_steps, at_home_or_work"),
        ({"state": STATE, "reward": -1}, "reward"),
        ({"finished_ema": True}, "finished_ema"),
    ],
)
def test_a_bad_report_names_the_value_and_stores_nothing(service, report, named):
    study = service.study(**WALKING)

    assert named in refusal(post_point(study, "p1", 1, report), 422, "invalid_input")
    assert study.count("reports") == 0


@pytest.mark.parametrize("number", [0, -0.0, 5e-324, 1e-7, 0.1 + 0.2, 1 - 2**-53], ids=repr)
def test_any_number_is_stored_to_the_last_bit(start_service, database, number):
    study, sent = (
        start_service().study(**WALKING),
        {"state": dict.fromkeys(WALKING["state"], number)},
    )
    expect(post_point(study, "p1", 1, sent), 201)
    expect(post_point(study, "p1", 2, sent | {"reward": number}), 201)

    trace = study.trace(1)
    assert (trace["report"], trace["reward"], trace["features"][1]) == (sent, number, number)
    assert mismatches(database, study.id) == []
