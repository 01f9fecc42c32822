"""The worlds that published figures come from."""

from contextlib import closing

import numpy as np
import pytest

from app.cli.shared.protocol_file import read_protocol
from benchmarks import rome
from simulator import phones
from simulator.client import ServiceClient
from simulator.http_trial import HttpTrial
from simulator.in_process import play_in_process
from simulator.policies import with_changes
from simulator.testbed.synthetic import default_cohort
from simulator.trial import Trial
from simulator.worlds.paper import ENVIRONMENTS, PaperParticipant, RewardDistribution
from simulator.worlds.rome import RomePopulation
from tests.harness import ADMIN_KEY
from tests.walking import EXAMPLES


def test_a_participants_true_effect_is_the_difference_that_a_message_makes():
    def after(actions, seed):
        user, rng = default_cohort().users[3], np.random.default_rng(seed)
        habits = RewardDistribution.of(user, user.covariates, ENVIRONMENTS["high-high100"], 2)
        person = PaperParticipant("p", habits, rng.random(4))
        for action in actions:
            person.respond(action)
        return person

    sent, withheld = ([after([1, 1, a], seed).rewards[-1] for seed in range(1_500)] for a in (1, 0))

    effect = after([1, 1, 0], 0).true_effects()[-1]
    assert np.mean(sent) - np.mean(withheld) == pytest.approx(effect, abs=0.04)
    assert abs(effect) > 0.08


def small_rome(days):
    protocol = read_protocol(EXAMPLES.parent / "benchmarks" / "rome.toml")
    world = RomePopulation(effect=[0, 2, 0], linear_baseline=[1, 0, 1])  # |effect| averages 1
    return with_changes(protocol, days=days), world


def test_regret_is_what_a_coin_loses_and_far_less_for_a_policy_that_learns():
    protocol, world = small_rome(days=20)

    coin = rome.regret(with_changes(protocol, policy="fixed"), world, 0, 20)

    assert coin == pytest.approx(20 * 0.5, rel=0.15)
    assert rome.regret(protocol, world, 0, 20) < coin / 4


def test_staggered_entry_and_rewards_sent_at_once_play_the_same_over_http(service):
    protocol, world = small_rome(days=3)
    local, served = (Trial(protocol, 0, world.draw("", 3, protocol, 0)) for _ in range(2))
    with closing(ServiceClient(service.url, ADMIN_KEY, 2)) as client:
        player = HttpTrial(client, "rome", served, phones.Mishaps())
        player.create_study()
        answers = sorted(player.play(2, lambda: None).answers, key=lambda one: one.participant_id)

    chances = play_in_process(local).of().probabilities.ravel()

    assert [one.decision["probability"] for one in answers] == pytest.approx(chances, abs=1e-9)
    assert len(set(chances.round(6))) > 5
