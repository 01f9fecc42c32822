"""What `power` makes of a design's arms: who counts, drop-out, and a baseline."""

import json

import numpy as np
import pytest
from statsmodels.stats.power import TTestIndPower

from app.analysis.arms import compare_arms
from app.analysis.people import ArmsQuestion, read_people
from app.cli.shared.terminal import CommandError
from app.trial.errors import Invalid
from tests.commands import rebandit_sim

STUDY = """
design = "custom"
days = 4
times_of_day = ["morning", "evening"]
policy = "fixed"
reward = {min = -9, max = 9}
baseline.intercept = {mean = 0, sd = 1}
advantage.intercept = {mean = 0, sd = 1}
factors.tone.shares = {warm = 1, dry = 1}
"""
TWO_IN_THREE = 'arms = { messages = { share = 2 }, control = { send = "never" } }'
EVEN = 'arms = { messages = {}, control = { send = "never" } }'


@pytest.fixture
def power(tmp_path):
    def run(arms, *options):
        (path := tmp_path / "protocol.toml").write_text(STUDY + arms)
        return json.loads(rebandit_sim("power", "--protocol", path, "--json", *options).stdout)

    return run


@pytest.mark.parametrize("test", [[], ["--factor", "tone"]])
def test_a_size_is_of_everyone_and_says_how_many_count(power, test):
    alone = power("", "--effect", 0.3, *test)

    found = power(TWO_IN_THREE, "--effect", 0.3, *test)

    assert (found["counted"], found["power"]) == (alone["participants"], alone["power"])
    assert found["participants"] == found["enrolled"] == np.ceil(1.5 * alone["participants"])
    assert f"of whom the {found['counted']} in messages count" in found["notes"][-1]


@pytest.mark.parametrize("test", [[], ["--factor", "tone"], ["--arms"]])
def test_the_size_that_was_found_gives_its_power_back(power, test):
    found = power(TWO_IN_THREE, "--effect", 0.3, *test)

    given = power(TWO_IN_THREE, "--effect", 0.3, *test, "--participants", found["participants"])

    assert given == found


@pytest.mark.slow
def test_a_simulation_and_its_report_are_of_everyone(power, tmp_path):
    options = "--effect", 0.5, "--participants", 12, "--simulate", "--trials", 5, "--jobs", 1

    found = power(TWO_IN_THREE, *options, "--out", tmp_path)

    assert (found["participants"], found["counted"]) == (12, 8)
    assert found["closed_form"]["power"] == power("", *options[:3], 8)["power"]
    assert 12 in [point["participants"] for point in found["curve"]]
    assert "of whom count" in (tmp_path / "report.html").read_text()


def test_those_who_are_lost_do_not_count(power):
    found = power(EVEN, "--arms", "--effect", 0.5, "--lost-to-follow-up", 0.2)

    assert (found["participants"], found["counted"]) == (160, 128)
    assert found["power"] == pytest.approx(TTestIndPower().power(0.5, 64, 0.05))


def simulated_power(arm_sizes, effect, lost, correlation, trials):
    """Return how often `analyze --arms --controls` finds the first two arms to differ."""
    rng = np.random.default_rng(0)
    arms = np.repeat(range(len(arm_sizes)), arm_sizes)
    found = 0
    for _ in range(trials):
        baseline, noise = rng.normal(size=(2, len(arms)))
        outcome = (
            effect * (arms == 1) + correlation * baseline + (1 - correlation**2) ** 0.5 * noise
        )
        cells = np.where(rng.random(len(arms)) < lost, "", outcome.astype(str))
        rows = (f"{n},arm{arms[n]},{baseline[n]},{cells[n]}" for n in range(len(arms)))
        table = "\n".join(["id,arm,before,reward", *rows]).encode()
        comparison = compare_arms(read_people(table, ArmsQuestion(controls=["before"])))
        found += comparison.differences[0].p_value < 0.05
    return found / trials


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arms", "effect", "lost", "correlation"),
    [
        (EVEN, 0.6, 0.3, 0.6),
        (EVEN, 1.0, 0, 0.8),  # so few people that estimating the baseline's slope matters
        ('arms = { a = { share = 3 }, b = { send = "never" }, c = {} }', 0.8, 0.2, -0.5),
    ],
)
def test_the_formula_agrees_with_the_real_analysis(power, arms, effect, lost, correlation):
    assumed = "--lost-to-follow-up", lost, "--baseline-correlation", correlation

    found = power(arms, "--arms", "--effect", effect, *assumed)

    sizes = [round(size) for size in found["arms"].values()]
    simulated = simulated_power(sizes, effect, lost, correlation, trials=2000)
    assert found["differences"][0]["power"] == pytest.approx(simulated, abs=0.025)


@pytest.mark.parametrize(
    ("arms", "options", "cause"),
    [
        (EVEN, ["--lost-to-follow-up", 0.2], "need --arms or --stage"),
        (EVEN, ["--baseline-correlation", 0], "need --arms or --stage"),
        (EVEN, ["--arms", "--lost-to-follow-up", 20], "a share from 0 to below 1"),
        (EVEN, ["--arms", "--lost-to-follow-up", "nan"], "a share from 0 to below 1"),
        (EVEN, ["--arms", "--baseline-correlation", 1], "between -1 and 1"),
        (EVEN, ["--arms", "--lost-to-follow-up", 0.5, "--participants", 7], "needs 8 or more"),
        (EVEN, ["--arms", "--baseline-correlation", 0.5, "--participants", 5], "needs 6 or more"),
        (EVEN, ["--participants", 9], "needs 10 or more"),
        (EVEN, ["--factor", "tone", "--participants", 9], "needs 10 or more"),
    ],
)
def test_a_question_with_no_answer_is_refused(power, arms, options, cause):
    with pytest.raises((CommandError, Invalid), match=cause):
        power(arms, "--effect", 0.5, *options)
