import json
import math
import tomllib
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import softmax

from app.tabular.problems import BadTable
from app.trial.errors import Invalid
from benchmarks.calibration import mean_reward_and_effect
from simulator.testbed.cohort import User, read_cohort
from simulator.testbed.pipeline import build_cohort, fit_weights, training_data
from simulator.testbed.prior_study import COLUMNS, read_prior_study
from simulator.testbed.priors import as_toml, estimate_priors
from simulator.testbed.synthetic import default_cohort, stand_in_covariates, synthetic_records
from simulator.worlds.paper import (
    ENVIRONMENTS,
    PaperParticipant,
    RewardDistribution,
    draw_participants,
)
from tests.processes import error_line, output, run


def records(*users):
    """Each user is a function from the day to (grams, app seconds, survey, action)."""
    rows = [COLUMNS] + [
        (number, day, (day + 4) % 7, *user(day))
        for number, user in enumerate(users)
        for day in range(1, 31)
    ]
    return "\n".join(",".join(map(str, row)) for row in rows).encode()


def user_with(classes, action_intercepts=0.0, baseline=0.0):
    weights = np.zeros((len(classes), 12))
    weights[:, 0], weights[:, 6] = baseline, action_intercepts
    return User(classes=classes, weights=weights.tolist())


def test_cleaning_rewards_and_normalisation():
    def undetermined(days):
        return lambda day: (
            "Not sure" if day <= days else "2.5g+",
            900 * (day % 3 == 1),
            int(day % 3 == 0),
            1,
        )

    study = read_prior_study(records(undetermined(20), undetermined(21)), 0)

    (diary,) = study.diaries
    features, rewards = training_data(diary)
    assert (study.dropped_users, len(rewards)) == (1, 10)
    assert [set(diary.rewards[start::3]) for start in range(3)] == [{1}, {0}, {2, 3}]
    day_22 = [1, 0, 1, (2.5 * 0.67 * 1.5 - 1.3) / 1.35, 1, 6.5 / 14.5]  # a Saturday
    assert_allclose(features[1], day_22 * 2)


def test_unknown_use_is_imputed_by_weekday():
    known = {1: 1.0, 8: 2.0} | dict.fromkeys([2, 3, 4, 5, 6, 9, 10, 11], 0)
    study = read_prior_study(records(lambda day: (known.get(day, "Unknown"), 60, 1, 0)), 0)

    (user,) = build_cohort(study.diaries, 0, "").users

    by_day = np.reshape(user.covariates.cannabis_grams, (30, 2)) / [0.33 * 1.5, 0.67 * 1.5]
    assert_allclose(by_day[[7, 14, 15, 6]], [[2, 2], [1.5, 1.5], [0, 0], [0.3, 0.3]])
    assert user.classes == [2, 3]


@given(st.integers(0, 2**32 - 1), st.sampled_from([[2], [2, 3], [0, 2, 3], [0, 1, 2, 3]]))
def test_weights_minimise_the_papers_objective_whichever_classes_occur(seed, classes):
    features, rewards = np.random.default_rng(seed).normal(size=(24, 12)), np.resize(classes, 24)

    weights = fit_weights(features, rewards)

    errors = softmax(features @ weights.T, axis=1) - (rewards[:, np.newaxis] == classes)
    assert_allclose(errors.T @ features + weights, 0, atol=1e-4)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("0,3,0,0,60,1,1", "row 32, column day: the user has this day in row 4"),
        ("0,31,4,0,60,1,1", "row 32, column weekday: it does not follow"),
        ("1,1,Someday,0,60,1,1", "row 32, column weekday"),
        ("1,1,0,lots,60,1,1", "row 32, column cannabis_grams: 'lots'"),
        ("1,1,0,0,-1,2,1", "column app_seconds.*column survey_completed"),
    ],
)
def test_bad_records_name_the_row_and_column(row, cause):
    with pytest.raises(BadTable, match=cause):
        read_prior_study(records(lambda _: (0, 60, 1, 1)) + b"\n" + row.encode(), 0)


@pytest.mark.parametrize(
    ("classes", "given_weights", "expected"),
    [
        ([0, 1, 2, 3], [0.3, 0.1, -0.5, 0.1], [-0.5, 0.1, 0.2, 0.2]),
        ([1, 2, 3], [0.3, -0.5, 0.2], [0.3, -0.15, -0.15]),
        ([2, 3], [0.4, -0.4], [0, 0]),
    ],
)
def test_effects_change_only_the_action_intercept(classes, given_weights, expected):
    user = user_with(classes, given_weights, baseline=1.0)

    assert_allclose(ENVIRONMENTS["minimal"].weights(user), user.weights)
    for name, factor in (("low", 0.7), ("high-high50", 2.5)):
        scaled = user_with(classes, np.multiply(expected, factor), baseline=1.0)
        assert_allclose(ENVIRONMENTS[name].weights(user), scaled.weights)


def test_habituation_favours_the_lowest_class():
    user = user_with([0, 3], baseline=[-1.0, 1.0])
    rng, days = np.random.default_rng(0), 700

    def share_of_threes(environment, action):
        known = user.covariates or stand_in_covariates(user.classes[0] >= 2, rng)
        habits = RewardDistribution.of(user, known, ENVIRONMENTS[environment], days)
        participant = PaperParticipant("p", habits, rng.random(2 * days))
        for _ in range(2 * days):
            participant.respond(action)
        return np.mean(participant.rewards) / 3

    assert_allclose(ENVIRONMENTS["low-low100"].dosage_weights(user), [1 / 6, -1 / 6])
    assert share_of_threes("minimal-high100", 0) == pytest.approx(1 / (1 + math.exp(-2)), abs=0.03)
    assert share_of_threes("minimal-high100", 1) == pytest.approx(0.5, abs=0.04)


def test_a_seed_gives_the_same_people_in_every_environment_and_half_habituate():
    def rewards(environment):
        people = draw_participants(default_cohort(), ENVIRONMENTS[environment], 10, 30, 1)
        for person in people * 60:
            person.respond(1)
        return [person.rewards for person in people]

    assert len(ENVIRONMENTS) == 15
    assert rewards("low-high50") == rewards("low-high100")[:5] + rewards("low")[5:]
    assert rewards("low-high50") != rewards("low")


@pytest.mark.slow
def test_the_default_cohort_is_near_the_published_facts():
    cohort = default_cohort()
    patterns = Counter(tuple(user.classes) for user in cohort.users)

    assert len(cohort.users) == 42
    assert [p for p, _ in patterns.most_common()] == [(0, 2, 3), (0, 1, 2, 3), (2, 3), (1, 2, 3)]
    assert mean_reward_and_effect(cohort, "minimal", 10)[0] == pytest.approx(127.8, abs=2)
    assert mean_reward_and_effect(cohort, "high", 10)[1] == pytest.approx(0.3, abs=0.1)


def test_the_authors_models_give_the_papers_random_total(reference_file):
    cohort = read_cohort(reference_file("sara_user_models.json").read_bytes())

    assert mean_reward_and_effect(cohort, "minimal", 20)[0] == pytest.approx(127.8, abs=1)


def test_bad_user_models_are_refused_by_place():
    with pytest.raises(Invalid, match=r"users\.0: weights must have a row of 12"):
        read_cohort(json.dumps({"users": [{"classes": [2, 3], "weights": [[0] * 12]}]}).encode())


def test_priors_recover_a_planted_effect():
    rng = np.random.default_rng(0)

    def user(_day):
        action = int(rng.integers(2))
        return rng.integers(2), 0, int(rng.random() < 0.5 + 0.4 * action), action

    priors = estimate_priors(read_prior_study(records(*[user] * 200), 0).diaries)

    assert priors.baseline["intercept"].mean == pytest.approx(0.5 * 2.5, abs=0.1)
    assert priors.advantage["intercept"].mean == pytest.approx(0.4 * 2.5, abs=0.15)
    assert priors.advantage["evening"].mean == 0
    quarter = max(priors.baseline["evening"].sd / 4, 0.1)
    assert priors.baseline["engaged:evening"].sd == pytest.approx(quarter)
    assert 0.9 < tomllib.loads(as_toml(priors))["noise_variance"] < 1.3


def test_from_records_to_models_and_to_a_study(tmp_path, database):
    csv, models, protocol = (tmp_path / name for name in ("prior.csv", "models.json", "p.toml"))
    csv.write_text(synthetic_records().replace(",", ";").replace(".", ","), encoding="utf-16")

    built = output(run("rebandit-sim", "build", csv, "--out", models, "--seed", 237))
    output(run("rebandit-sim", "priors", csv, "--out", protocol))
    created = run("rebandit", "study", "create", "s", "--protocol", protocol, database_url=database)

    assert "28 are dropped" in built
    assert read_cohort(models.read_bytes()).users == default_cohort().users
    assert json.loads(output(created))["protocol"]["noise_variance"] != 0.85
    assert "overwrite the input" in error_line(run("rebandit-sim", "build", csv, "--out", csv))


def test_build_compares_its_models_with_a_perceptron(tmp_path):
    csv = tmp_path / "prior.csv"
    csv.write_bytes(records(*[lambda day: (0.5, 60, int(day % 3 > 0), day % 2)] * 3))

    built = run("rebandit-sim", "build", csv, "--out", tmp_path / "models.json", "--compare-mlp")

    assert "MLP" in output(built)
