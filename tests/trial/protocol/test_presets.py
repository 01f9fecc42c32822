"""The recommended preset, and the keys behind it."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import approx_fprime
from scipy.special import expit

from app.bandit.empirical_bayes import Search, overshrunk_variances
from app.bandit.model import Gaussian, summarise, summarise_stack
from app.trial.assignment.assigning import DecisionInputs, assign
from app.trial.assignment.draw import Draw
from app.trial.assignment.rules import rules_for
from app.trial.errors import Invalid
from app.trial.learning.beliefs import Belief
from app.trial.learning.reward_model import RewardModel
from app.trial.learning.update import learn, objective
from app.trial.participants.situations import Situation
from app.trial.protocol.new import check_protocol, default_protocol
from app.trial.protocol.notes import protocol_notes
from benchmarks.dense import dense_posterior
from simulator.policies import POLICIES, with_changes
from tests.sensing import PRIOR, SENSING
from tests.walking import WALKING, example

RECOMMENDED = {"preset": "recommended"}


def scaled(reward=1, state=1, width=9, **more):
    """One design, in other units."""

    def block(mean):
        return {
            "intercept": {"mean": mean * reward, "sd": reward},
            "steps": {"mean": 0, "sd": reward / state},
            "steps:steps": {"mean": 0, "sd": reward / state**2},
        }

    units = {
        "reward": {"min": 0, "max": width * reward},
        "state": {"steps": {"min": 0, "max": state}},
    }
    return check_protocol(SENSING | units | {"baseline": block(4), "advantage": block(0)} | more)


def some_data(model, reward=1, state=1, people=30):
    rng, histories = np.random.default_rng(0), []
    for level, effect in rng.normal((4, 0), (0.5, 0.3), (people, 2)):
        steps, dosages, actions = rng.random(40), rng.random(40), rng.integers(2, size=40)
        situations = map(Situation, ({"steps": value * state} for value in steps), dosages)
        rows = model.features(model.terms_of(list(situations)), actions, [0.5] * 40)[
            :, : model.size
        ]
        rewards = level + steps + actions * effect + rng.normal(0, 0.5, 40)
        histories.append((np.array(rows), reward * rewards))
    return summarise(histories, model.size)


def chances(reward=1, state=1):
    """Everyone's, in one state, after a fit."""
    rules = rules_for(scaled(reward, state, **RECOMMENDED))
    model = rules.model
    fitted, (_, means, covariances), *_ = learn(
        model, some_data(model, reward, state), model.initial, True
    )
    situation, noise = Situation({"steps": 0.4 * state}, 0.3, 1.0), fitted.noise_variance
    return [
        assign(
            rules, Belief(1, 1, noise, Gaussian(*own)), DecisionInputs(situation, True, Draw(0, 0))
        ).probability
        for own in zip(means[:, model.advantage_weights], covariances, strict=True)
    ]


@pytest.mark.parametrize(("reward", "state"), [(60, 1), (1, 1_000), (0.05, 0.01)])
def test_other_units_change_no_probability(reward, state):
    expected = chances()

    assert chances(reward, state) == pytest.approx(expected, abs=2e-3)
    assert sum(0.21 < chance < 0.79 for chance in expected) >= 3, "none lies on the curve's slope"


def test_a_range_that_is_far_too_wide_is_made_up_for_by_the_fit():
    def fitted(width):
        model = RewardModel(scaled(width=width, dosage=PRIOR, **RECOMMENDED))
        noise, random_effects = learn(model, some_data(model), model.initial, True).hyperparameters
        return [noise, *np.diagonal(random_effects), model.keys.curve(noise).b]

    assert fitted(9_000) == pytest.approx(fitted(9), rel=0.01)


def test_it_fills_in_only_what_is_left_out_and_reads_back_the_same():
    own = {"mean": 0, "sd": 1, "random_effect_variance": 0}
    written = {"delayed_cost": "fixed", "allocation": {"b": 3, "upper": 0.7}, "noise_variance": 4}

    protocol = check_protocol(SENSING | RECOMMENDED | written | {"advantage": {"intercept": own}})

    assert protocol.allocation.model_dump() == {
        "lower": 0.2, "upper": 0.7, "b": 3, "c": 1, "uncertainty": 0, "follows_noise": False,
    }  # fmt: skip
    assert (protocol.delayed_cost, protocol.action_centering) == ("fixed", False)
    assert np.diagonal(RewardModel(protocol).initial[1]).tolist() == [0.72, 0.048, 0]
    assert check_protocol(protocol.model_dump()) == protocol
    shared = check_protocol(RECOMMENDED | {"random_effects_variance": 0.5})
    assert set(np.diagonal(RewardModel(shared).initial[1])) == {0.5}


def test_the_simulators_policy_is_the_default_protocol_with_the_preset():
    policy = POLICIES["rebandit-recommended"]

    assert with_changes(default_protocol(), **policy) == check_protocol(RECOMMENDED)
    miwaves = {"days": 9, "allocation": {"upper": 0.7}, "state": {"w": {"from": "weekend"}}}
    for own in (miwaves, SENSING):
        assert with_changes(check_protocol(own), **policy) == check_protocol(own | RECOMMENDED)


def test_a_range_too_narrow_to_fit_is_refused():
    with pytest.raises(Invalid, match="reward: its range is too narrow"):
        scaled(reward=0.001, **RECOMMENDED)


@given(st.floats(-1, 1), st.floats(0, 2), st.floats(0, 3))
def test_uncertainty_multiplies_the_variance(mean, variance, uncertainty):
    def chance(uncertainty, variance):
        rules = rules_for(check_protocol(SENSING | {"allocation": {"uncertainty": uncertainty}}))
        belief = Gaussian(np.array([mean]), np.array([[variance]]))
        return assign(
            rules,
            Belief(advantage=belief),
            DecisionInputs(Situation({"steps": 0}), True, Draw(0, 0)),
        ).probability

    assert chance(uncertainty, variance) == pytest.approx(chance(1, uncertainty * variance))
    assert chance(0, variance) == pytest.approx(0.2 + 0.6 * expit(21.053 * mean - math.log(5)))


def test_without_centering_there_is_no_gamma():
    model = RewardModel(check_protocol(SENSING | {"action_centering": False}))

    assert model.terms == ["alpha.intercept", "alpha.steps", "beta.intercept"]
    assert model.features(model.terms_of([Situation({"steps": 0.5})]), [1], [0.3]).tolist() == [
        [1, 0.5, 1]
    ]


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
@pytest.mark.parametrize("shrinkage", [0, 10])
def test_a_term_without_a_random_effect_is_the_same_for_everyone(covariance, shrinkage):
    model = RewardModel(scaled(**RECOMMENDED, covariance=covariance, shrinkage=shrinkage))
    data, shared = some_data(model, people=8), model.terms.index("beta.steps:steps")

    (noise, random_effects), posterior, fit, _ = learn(model, data, model.initial, True)

    assert fit.declined is None
    assert fit.objective_after < fit.objective_before
    assert not random_effects[shared].any()
    assert np.ptp(posterior.means[:, shared]) < 1e-12
    nearly = noise, random_effects + 1e-8 * np.eye(model.size)  # the dense equations invert it
    assert posterior.means.ravel() == pytest.approx(
        dense_posterior(data, model.prior, nearly)[0], abs=1e-4
    )


def test_with_no_random_effect_at_all_it_is_one_model_for_everyone():
    fixed = PRIOR | {"random_effect_variance": 0}
    terms = {"baseline": {"intercept": fixed}, "advantage": {"steps": fixed}}
    models = [RewardModel(scaled(**terms, policy=policy)) for policy in ("rebandit", "blr")]

    own, pooled = (learn(model, some_data(model), model.initial, True) for model in models)

    assert own.posterior.means == pytest.approx(np.tile(pooled.posterior.population.mean, (30, 1)))


def test_the_searchs_gradient_is_that_of_its_value():
    model = RewardModel(scaled(**RECOMMENDED))
    search = Search(objective(model, some_data(model, people=6)), model.initial)
    at = search.origin + np.random.default_rng(1).normal(0, 0.5, len(search.origin))

    slopes = approx_fprime(at, lambda point: search(point)[0], 1e-6)

    assert search(at)[1] == pytest.approx(slopes, abs=1e-4)


@pytest.mark.parametrize(
    ("reward", "preset", "held"),
    [(60, "paper", True), (60, "recommended", False), (1, "paper", False)],
)
def test_a_fit_that_shrinkage_holds_far_from_the_data_is_told_apart(reward, preset, held):
    model = RewardModel(scaled(reward, preset=preset))
    data = some_data(model, reward, people=6)  # many more would outweigh the shrinkage

    wanted = overshrunk_variances(
        objective(model, data), learn(model, data, model.initial, True)[0]
    )

    assert bool(wanted) == held
    if held:
        assert 0.2 < wanted[0] / (0.5 * reward) ** 2 < 5


def test_a_stack_is_summarised_to_the_same_bits():
    rng = np.random.default_rng(0)
    features, rewards = rng.random((5, 60, 17))[:, :41], rng.random((5, 60))[:, :41]

    one_by_one = summarise(zip(features, rewards, strict=True), 17)

    assert all(map(np.array_equal, summarise_stack(features, rewards), one_by_one))


def test_defaults_that_do_not_fit_the_range_are_noted():
    def noted(protocol):
        return [note.split()[0] for note in protocol_notes(check_protocol(protocol))]

    seconds = SENSING | {"reward": {"min": 0, "max": 180}}
    assert noted(seconds) == [
        "noise_variance",
        "random_effects_variance",
        "allocation.b",
        "first_reward_sd",
    ]
    assert "noise_variance" in noted(SENSING | {"reward": {"min": 0, "max": 1}})
    examples = map(example, ("brushing.toml", "daily-diary.toml", "miwaves.toml"))
    for sound in (seconds | RECOMMENDED, seconds | {"policy": "fixed"}, WALKING, *examples):
        assert noted(sound) == []
