"""A whole design in memory is the same trial as over HTTP."""

import os

import numpy as np
import pandas as pd
import pytest
import tomlkit

from app.trial.protocol.amendments import merged
from app.trial.protocol.new import check_protocol
from simulator.cli.population import load_populations
from simulator.in_process import play_in_process
from simulator.policies import with_changes
from simulator.recruitment import draw_trial
from simulator.worlds.modelled import Variation
from tests.commands import rebandit_sim
from tests.designs import ARMS, COMPONENTS, WHOLE, trial_of
from tests.sensing import SENSING
from tests.simulator.both_ways import assert_same_both_ways, generated_keys
from tests.walking import example

FIXED = {"policy": "fixed"}
QUICK = range(4)
SLOW = range(len(QUICK), int(os.environ.get("BOTH_WAYS_PROTOCOLS", 30)))


@pytest.mark.parametrize(
    "seed", [*QUICK, *(pytest.param(seed, marks=pytest.mark.slow) for seed in SLOW)]
)
def test_a_generated_protocol_gives_the_same_decisions_in_memory_as_over_http(service, seed):
    assert_same_both_ways(service, generated_keys(seed), seed)


def test_two_learners_under_one_cap_are_the_same_both_ways(service):
    keys = example("hypertension.toml") | {"days": 9, "max_messages_per_day": 1}

    record = assert_same_both_ways(service, keys, seed=1_000, people=6)

    assert all(len(np.unique(record.of(name).probabilities)) > 5 for name in ("medication", "walk"))


def test_a_follower_is_asked_after_its_leader_whatever_their_names():
    follower = FIXED | {"times_of_day": ["morning"], "only_after": "walk", "fixed_probability": 1}
    components = {"walk": {"times_of_day": ["morning"]}, "ask": follower}

    record = play_in_process(trial_of(SENSING | {"days": 5, "components": components}, 4))

    assert 0 < record.of("walk").actions.mean() < 1
    assert (record.of("ask").actions == record.of("walk").actions).all()


def test_a_constant_stands_in_for_the_learner_and_leaves_the_other_arms_and_components():
    keys = merged(WHOLE, {"arms": {"coin": {"fixed_probability": 0.3}}, "days": 3})

    record = play_in_process(trial_of(keys, 8), constants={"walk": 0.7})

    def probabilities(arm, component):
        people = [pathway.arm == arm for pathway in record.pathways]
        return set(record.of(component).probabilities[people].ravel())

    assert [probabilities(arm, "walk") for arm in ARMS] == [{0.7}, {0.3}, {0}]
    assert [probabilities(arm, "plan") for arm in ARMS] == [{0.5}, {0.5}, {0}]


def test_whoever_leaves_because_of_messages_leaves_every_component():
    protocol = check_protocol(SENSING | {"days": 8, "components": COMPONENTS})
    populations = load_populations(None, protocol, Variation(drop_out=0.2))

    record = play_in_process(draw_trial(populations, "minimal", 20, protocol, 0))

    walks, plans = (
        (part.days * (part.indices > 0)).max(axis=1) for part in map(record.of, COMPONENTS)
    )
    assert walks.min() < 5
    assert np.abs(walks - plans).max() <= 1


def test_an_experiment_plays_the_whole_design_and_measures_one_component(tmp_path):
    keys = SENSING | {"days": 6, "components": COMPONENTS, "max_messages_per_day": 1}
    (tmp_path / "p.toml").write_text(
        tomlkit.dumps(keys | {"arms": {"on": {}, "off": {"send": "never"}}})
    )
    options = "--trials", 3, "--participants", 40, "--policies", "random", "--jobs", 1

    rebandit_sim(
        "experiment",
        "--protocol",
        tmp_path / "p.toml",
        "--out",
        tmp_path,
        "--component",
        "plan",
        *options,
    )

    rates = pd.read_csv(tmp_path / "trials.csv").query("policy == 'random'").send_rate
    # A plan is drawn only on the half of the days whose morning had no walk, and only in one arm.
    assert rates.mean() == pytest.approx(0.25, abs=0.06)


def test_a_policy_reaches_the_arms_and_components_that_learn_by_keys_of_their_own():
    components = {"walk": {"times_of_day": ["morning"], "policy": "rebandit", "shrinkage": 3}}
    components["plan"] = {"times_of_day": ["evening"]}
    protocol = check_protocol(SENSING | FIXED | {"components": components})

    changed = with_changes(protocol, policy="blr", shrinkage=0)

    assert [changed.keys_for(None, name).policy for name in components] == ["blr", "fixed"]
    assert changed.keys_for(None, "walk").shrinkage == 0
