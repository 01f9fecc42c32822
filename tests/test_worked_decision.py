"""The decision that docs/algorithm.md works through is the one that the service makes."""

import math
import re
import tomllib
from pathlib import Path

import pytest

from tests.harness import SEED, expect

PAGE = (Path(__file__).parents[1] / "docs" / "algorithm.md").read_text(encoding="utf-8")
AT_HOME = [0, 1, 0, 1, 0, 1]
REWARDS = {"p1": [5, 6, 4, 6, 5, 5], "p2": [3, 5, 4, 2, 4, 5]}
POINT = 7
LAST_POINT = 28


def play_up_to_the_decision(service):
    """Return the page's study, just after its worked decision, and the earlier actions."""
    (protocol,) = re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL)
    study = service.study(**tomllib.loads(protocol))
    study.enrol("p2")
    actions = {participant: [] for participant in REWARDS}
    for index, at_home in enumerate(AT_HOME, start=1):
        study.go_to(index)
        for participant, rewards in REWARDS.items():
            answer = expect(study.decide(index, {"state": {"at_home": at_home}}, participant), 201)
            actions[participant].append(answer["action"])
            expect(study.reward(index, rewards[index - 1], participant), 201)
    study.go_to(POINT)
    expect(study.decide(POINT, {"state": {"at_home": 1}}), 201)
    return study, actions


def history_rows(actions):
    """Return the rows of the page's table of the warm-up."""
    rows = {"`at_home`, for both": AT_HOME}
    for participant, rewards in REWARDS.items():
        rows[f"action of `{participant}`"] = actions[participant]
        rows[f"reward of `{participant}`"] = rewards
    return [f"| {label} | {' | '.join(map(str, values))} |" for label, values in rows.items()]


def worked_steps(study):
    """Work the decision out by the page's formulas, and return the lines that the page shows."""
    decision = study.trace(POINT)
    policy = study.get("/policies/latest")
    protocol = study.get()["protocol"]
    weights = dict(
        study.sql(
            "SELECT term, mean FROM audit.participant_posteriors WHERE study_id = :study "
            "AND participant_id = 'p1' AND policy_version = :version",
            version=policy["version"],
        )
    )
    beta = weights["beta.intercept"], weights["beta.at_home"]
    eta = weights["delta.message:slow_dosage"]
    delta = weights["delta.dosage"]
    delta_pop = policy["population_mean"][policy["terms"].index("delta.dosage")]
    *_, psi_q, psi_s, psi_w = policy["carryover"]["mean"]
    p_s, p_w = policy["carryover"]["presence"]

    wear = protocol["wear"]
    decayed = [wear["decay"] ** lag for lag in range(wear["window"])]
    h = sum(decayed[: LAST_POINT - POINT]) / sum(decayed)
    q, s, r = decision["dosage"], decision["slow_dosage"], decision["send_rate"]
    at_once = sum(beta) + eta * s
    later_rewards = psi_q + delta - delta_pop + p_s * psi_s * h
    later_messages = wear["caution"] * r * p_w * psi_w * h
    x = at_once + later_rewards + later_messages
    b = protocol["allocation"]["b"]
    probability = 0.2 + 0.6 / (1 + math.exp(-b * x))

    assert later_messages == pytest.approx(decision["wear_effect"])
    assert later_rewards + later_messages == pytest.approx(decision["delayed_effect"])
    assert x == pytest.approx(decision["advantage_mean"])
    assert probability == pytest.approx(decision["probability"])
    steps = f"""
        Q = {q:.4f}    S = {s:.4f}    r = {r:.4f}    F = 1    H = {h:.4f}
        β_i = [{beta[0]:.4f}, {beta[1]:.4f}]    η = {eta:.4f}
        δ_i = {delta:.4f}    δ_pop = {delta_pop:.4f}
        ψQ = {psi_q:.4f}    ψS = {psi_s:.4f}    ψW = {psi_w:.4f}
        pS = {p_s:.4f}    pW = {p_w:.4f}
        at once             fᵀβ_i + η·S                     = {at_once: .4f}
        on later rewards    (ψQ + δ_i − δ_pop)·F + pS·ψS·H  = {later_rewards: .4f}
        on later messages   {wear["caution"]}·r·pW·ψW·H                   = {later_messages: .4f}
        mean(X)                                             = {x: .4f}
        b = {b:.2f}
        π = 0.2 + 0.6 / (1 + exp(−b·mean(X))) = {probability:.3f}
        seed = {decision["seed"]}
        draw = seed / 2**53 = {decision["draw"]:.3f}
        so the action is {decision["action"]}
    """
    return [line.strip().replace("-", "−") for line in steps.strip().splitlines()]


def test_the_worked_decision_has_the_services_numbers(service):
    study, actions = play_up_to_the_decision(service)

    lines = [f"the seed `{SEED}`", *history_rows(actions), *worked_steps(study)]

    assert [line for line in lines if line not in PAGE] == []
