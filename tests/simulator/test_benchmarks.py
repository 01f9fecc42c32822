"""The worlds that published figures come from."""

import numpy as np
import pytest

from app.cli.protocol_file import read_protocol
from benchmarks import rome
from simulator.testbed.environment import ENVIRONMENTS, Habits, Participant
from simulator.testbed.synthetic import default_cohort
from tests.walking import EXAMPLES


def test_a_participants_true_effect_is_the_difference_that_a_message_makes():
    def after(actions, seed):
        user, rng = default_cohort().users[3], np.random.default_rng(seed)
        habits = Habits.of(user, user.covariates, ENVIRONMENTS["high-high100"], 2)
        person = Participant("p", habits, rng.random(4))
        for action in actions:
            person.respond(action)
        return person

    sent, withheld = ([after([1, 1, a], seed).rewards[-1] for seed in range(1_500)] for a in (1, 0))

    effect = after([1, 1, 0], 0).true_effects()[-1]
    assert np.mean(sent) - np.mean(withheld) == pytest.approx(effect, abs=0.04)
    assert abs(effect) > 0.08


def test_regret_is_what_a_coin_loses_and_far_less_for_a_policy_that_learns(monkeypatch):
    monkeypatch.setattr(rome, "PEOPLE", 20)
    monkeypatch.setattr(rome, "DAYS", 20)
    protocol = read_protocol(EXAMPLES.parent / "benchmarks" / "rome.toml")
    world = rome.World([0, 2, 0], {"linear_baseline": [1, 0, 1]})  # |effect| averages 1

    coin = rome.regret(protocol.model_copy(update={"policy": "fixed"}), world, 0)

    assert coin == pytest.approx(20 * 0.5, rel=0.15)
    assert rome.regret(protocol, world, 0) < coin / 4
