"""Rewards in seconds, where a message adds 30 for half of the people and takes 30 from the rest."""

import numpy as np
import pytest

from tests.harness import expect
from tests.messy import assert_verifies

SECONDS = {
    "design": "custom",
    "times_of_day": ["morning", "evening"],
    "reward": {"min": 0, "max": 180},
    "baseline": {"intercept": {"mean": 90, "sd": 40}},
    "advantage": {"intercept": {"mean": 0, "sd": 20}},
}
EFFECTS = {f"p{number}": 30 if number % 2 else -30 for number in range(1, 13)}


def play(study):
    """Returns the last probabilities of those whom a message helps, and of the others."""
    rng, last = np.random.default_rng(0), {}
    for who in list(EFFECTS)[1:]:
        study.enrol(who)
    for index in range(1, 31):
        study.go_to(index)
        for who, effect in EFFECTS.items():
            reward = 90 + effect * last[who]["action"] + rng.normal(0, 15) if index > 1 else None
            last[who] = expect(study.decide(index, {"reward": reward}, who), 201)
    chances = [answer["probability"] for answer in last.values()]
    return chances[::2], chances[1::2]


def kinds(study):
    return [incident["kind"] for incident in study.items("/incidents")]


def test_the_preset_personalises(service):
    study = service.study(**SECONDS, preset="recommended")

    helped, harmed = play(study)

    assert min(helped) > 0.75
    assert max(harmed) < 0.25
    assert study.get("/policies/latest")["noise_variance"] == pytest.approx(15**2, rel=0.3)
    assert kinds(study) == []
    expect(study.amend(days=44), 201)
    assert study.items("/amendments")[0]["changes"].keys() == {"days"}
    assert_verifies(study)


def test_without_it_the_creator_and_then_the_staff_are_told(service):
    created = expect(
        service.http.post("/v1/studies", json={"id": "told", "protocol": SECONDS}), 201
    )
    study = service.study(**SECONDS)

    helped, harmed = play(study)

    assert 'about 36, or use preset = "recommended-2"' in created["notes"][1]
    assert abs(np.mean(helped) - np.mean(harmed)) < 0.1
    assert kinds(study) == ["variances_held_back"]
