"""The estimator and the reruns, on trials that are played in memory."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.service.evaluation import rerunning
from app.service.evaluation.answers import NewEvaluation
from app.service.evaluation.contrasts import BETWEEN_PEOPLE, Contrast, advantage_at_average
from app.service.evaluation.dosages import DosageChanges
from app.service.evaluation.gain import GainSums, RewardedPoints
from app.service.evaluation.personalisation import resampling_tests
from app.service.evaluation.rerunning import Rerunner
from app.trial.assignment.rules import rules_for
from app.trial.participants.situations import Situation
from app.trial.protocol.new import check_protocol
from app.trial.states.dosage import dosage, slow_dosage
from benchmarks import evaluation as benchmark
from benchmarks.evaluation import World

HOME = Contrast("home")


@pytest.fixture(autouse=True)
def small_trials(monkeypatch):
    monkeypatch.setattr(benchmark, "PEOPLE", 16)
    monkeypatch.setattr(benchmark, "DAYS", 10)
    monkeypatch.setattr(benchmark, "ENTRY_DAYS", 2)


def p_values(record, reruns=19):
    answer = resampling_tests(record, NewEvaluation(reruns=reruns), 1, lambda *_: None)
    return {test.state: test.p_value for test in answer.tests}


@given(st.floats(0, 1), st.integers(0, 999))
def test_the_gain_is_exactly_unbiased_when_probabilities_follow_earlier_rewards(fixed, seed):
    rng = np.random.default_rng(seed)
    potential = rng.normal(size=(5, 2))  # each day's reward without and with a message
    days = np.arange(1.0, 6)
    expected_estimate = expected_truth = 0.0
    for actions in map(np.array, product((0, 1), repeat=5)):
        rewards = potential[np.arange(5), actions]
        probabilities = 0.5 + 0.3 * np.tanh(np.append(0.3, np.cumsum(rewards * actions)[:-1]))
        chance = np.where(actions, probabilities, 1 - probabilities).prod()
        sums = GainSums(fixed)
        sums.add(RewardedPoints(days, probabilities, actions, rewards), others_mean=7.0)
        expected_estimate += chance * sums.estimate().estimate
        expected_truth += chance * np.mean((probabilities - fixed) * np.diff(potential).ravel())

    assert expected_estimate == pytest.approx(expected_truth, abs=1e-9)


def test_the_gains_intervals_cover_under_pooled_learning():
    world = World("one effect", 0.4)
    found = [
        benchmark.gain_and_truth(*benchmark.play("recommended-2", world, seed))
        for seed in range(40)
    ]

    errors = [(gain.estimate - truth) / gain.standard_error for gain, truth in found]
    assert np.mean([truth for _, truth in found]) > 0.02
    assert abs(np.mean(errors)) < 0.5
    assert 0.65 < np.std(errors) < 1.35


@pytest.mark.parametrize("preset", benchmark.PRESETS)
def test_a_large_difference_is_found_where_it_is_and_only_there(preset):
    people_differ, _ = benchmark.play(preset, World("people", 0.0, between_people=1.5), 0)
    home_matters, _ = benchmark.play(preset, World("home", 0.0, by_state=2.0), 0)

    by_people, by_home = p_values(people_differ), p_values(home_matters)

    assert by_people[None] == by_home["home"] == 1 / 20
    assert min(by_people["home"], by_home[None]) > 1 / 20


@pytest.mark.slow
def test_p_values_are_spread_evenly_where_all_are_alike():
    records = (benchmark.play("paper", World("alike", 0.2), seed)[0] for seed in range(40))

    found = np.array([list(p_values(record, reruns=4).values()) for record in records])

    assert found.mean(axis=0) == pytest.approx([0.6, 0.6], abs=0.14)  # three standard errors


def test_a_rerun_depends_on_its_seed_and_number_alone():
    record, _ = benchmark.play("recommended-2", World("alike", 0.2), 0)
    first, second = Rerunner(record), Rerunner(record)
    second.rerun(BETWEEN_PEOPLE, 1, 0)
    second.replay()

    scores = [first.rerun(HOME, *draws) for draws in [(1, 0), (1, 1), (2, 0)]]

    assert second.rerun(HOME, 1, 0) == scores[0]
    assert len(set(scores)) == 3


@pytest.mark.parametrize("preset", benchmark.PRESETS)
def test_a_rerun_that_repeats_the_real_messages_is_the_real_trial(preset, monkeypatch):
    record, _ = benchmark.play(preset, World("people", 0.2, between_people=0.5), 0)
    rerunner = Rerunner(record)
    real = rerunner.replay().scores[BETWEEN_PEOPLE]
    groups = (group for _, groups in sorted(rerunner._groups.items()) for group in groups)
    assign_batch = rerunning.assign_batch

    def with_real_draws(rules, belief, batch):
        uniforms = [1.0 - point.action for point in next(groups).points]
        return assign_batch(rules, belief, batch._replace(uniforms=uniforms))

    monkeypatch.setattr(rerunning, "assign_batch", with_real_draws)

    assert rerunner.rerun(BETWEEN_PEOPLE, 1, 0) == pytest.approx(real, rel=1e-4)


@given(st.lists(st.tuples(st.integers(0, 2), st.integers(1, 12)), min_size=1, unique=True))
def test_a_reruns_dosages_are_those_of_its_own_messages(places):
    keys = benchmark.protocol_for("recommended-2", World("", 0.0)).keys_for()
    people, steps = np.array(sorted(places)).T
    real, rerun = np.random.default_rng(len(places)).integers(2, size=(2, len(places)))

    def situations(actions):
        found = []
        for person, step in zip(people, steps, strict=True):
            sent = dict(zip(steps[people == person], actions[people == person], strict=True))
            slow = slow_dosage(sent, range(step - 1, 0, -1), keys.wear.decay, keys.wear.window)
            found.append(Situation({}, dosage(sent, step), 0.5, slow, 0.25, slow + 0.1, step))
        return found

    changes = DosageChanges(keys, people, steps)
    rows = np.arange(len(places))
    changes.note(rows, rerun - real)

    for moved, expected in zip(
        changes.applied(rows, situations(real)), situations(rerun), strict=True
    ):
        assert moved[1:] == pytest.approx(expected[1:])


def test_a_state_is_averaged_in_every_term_that_has_it():
    protocol = check_protocol(
        {
            "design": "custom",
            "times_of_day": ["noon"],
            "reward": {"min": 0, "max": 1},
            "state": {"place": {"values": ["home", "out"]}, "mood": {"min": 0, "max": 9}},
            "advantage": ["intercept", "mood", "place", "mood:place"],
        }
    )
    model = rules_for(protocol).model
    seen = [("home", 1), ("out", 2), ("out", 3), ("out", 6)]
    situations = [Situation({"place": place, "mood": mood}) for place, mood in seen]

    assert advantage_at_average(model, situations, "place")[1].tolist() == [1, 2, 0.75, 1.5]
    assert advantage_at_average(model, situations, "mood")[:2].tolist() == [
        [1, 3, 0, 0],
        [1, 3, 1, 3],
    ]


def test_too_few_reruns_for_a_finding_are_warned_of():
    record, _ = benchmark.play("paper", World("alike", 0.2), 0)

    answer = resampling_tests(record, NewEvaluation(reruns=2), 1, lambda *_: None)

    assert answer.warnings == ["With fewer than 19 reruns, p cannot be as small as 0.05."]
    assert answer.notes[0] == "With this number of reruns (2), p cannot be below 0.33."
    for test in answer.tests:
        as_extreme = sum(score >= test.score for score in test.in_reruns)
        assert test.p_value == (1 + as_extreme) / 3
