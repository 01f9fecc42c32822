import json
import re
import shlex
import subprocess

import pytest

from app.cli.shared.terminal import CommandError
from app.trial.errors import Invalid
from app.trial.protocol.new import check_protocol
from benchmarks import power_grid
from simulator.cli.population import VariationOptions, load_populations
from simulator.recruitment import draw_trial
from tests.commands import rebandit_sim
from tests.processes import output, run
from tests.walking import EXAMPLES

pytestmark = pytest.mark.slow


@pytest.fixture
def power(tmp_path):
    def run(*options, days=42, points=5, keys='policy = "fixed"\nfixed_probability = 0.4'):
        limits = "{min = 0, max = 1}" if "--base-rate" in options else "{min = -9, max = 9}"
        (tmp_path / "p.toml").write_text(
            f'design = "custom"\ndays = {days}\ntimes_of_day = {list("abcde"[:points])}\n{keys}\n'
            f"reward = {limits}\n"
            "baseline.intercept = {mean = 0, sd = 1, random_effect_variance = 1e-6}\n"
            "advantage.intercept = {mean = 0, sd = 1}"
        )
        result = rebandit_sim("power", "--protocol", tmp_path / "p.toml", "--json", *options)
        return json.loads(result.stdout)

    return run


def test_every_sample_size_is_mrtsamplesize_s(power, reference_file):
    calls = json.loads(reference_file("r_results.json").read_text())["sample_sizes"]
    for call in calls:
        given, shape = call["arguments"], call["arguments"]["beta_shape"]
        options = ["--effect", given["beta_mean"], "--availability", given["tau_mean"]]
        options += ["--shape", shape, "--initial-effect", given["beta_initial"]]
        options += ["--peak-day", given["beta_quadratic_max"]] * (shape == "quadratic")
        keys = f'policy = "fixed"\nfixed_probability = {given["prob"]}'

        found = power(*options, days=given["days"], points=given["occ_per_day"], keys=keys)

        assert found["participants"] == call["sample_size"]
        assert found["power"] == pytest.approx(call["power_at_that_size"], abs=1e-7)
    assert len(calls) == 15


def test_heartsteps_needs_what_mrtsamplesize_says(power):
    options = ["--effect", 0.1, "--availability", 0.7, "--shape", "quadratic", "--peak-day", 29]

    assert power(*options)["participants"] == 32
    assert power(*options, "--participants", 31)["power"] < 0.8


def test_a_learning_policy_gets_the_range_between_its_bounds(power):
    found = power("--effect", 0.1, keys="allocation = {lower = 0.1, upper = 0.7}")

    ends = [
        power("--effect", 0.1, keys=f'policy = "fixed"\nfixed_probability = {p}')
        for p in (0.5, 0.1)
    ]
    assert found["range"]["participants"] == [end["participants"] for end in ends]
    assert found["participants"] == ends[1]["participants"]
    assert "This policy learns" in found["notes"][-1]


def test_under_a_fixed_probability_simulation_agrees_with_the_closed_form(power):
    options = ["--effect", 0.3, "--participants", 14, "--availability", 0.7, "--control-terms", 2]

    found = power(*options, "--simulate", "--trials", 250, "--jobs", 1, days=6, points=3)

    assert 0.3 < found["closed_form"]["power"] < 0.7
    assert found["power"] == pytest.approx(found["closed_form"]["power"], abs=0.09)
    assert 0.01 < found["type_one_error"] < 0.09
    assert found["gain"] == pytest.approx(-0.1 * 0.3 * 0.7 * 18, rel=0.2)  # it sends 0.1 less


def test_a_search_plays_a_curve_and_reports_it(power, tmp_path):
    options = ["--effect", 0.6, "--simulate", "--trials", 10, "--jobs", 1, "--out", tmp_path]

    found = power(*options, days=4, points=2, keys='preset = "recommended"')

    sizes = [point["participants"] for point in found["curve"]]
    assert found["participants"] in sizes[1:]
    assert found["curve"][0]["power"] < found["curve"][-1]["power"]
    assert found["gain"] > 0
    assert (tmp_path / "report.html").read_text().count('<th scope="row">') == len(sizes)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--effect", 0], "no number of participants"),
        (["--effect", 0.1, "--participants", 3], "needs 5 or more"),
        (["--effect", 0.1, "--shape", "quadratic"], "--peak-day"),
        (["--effect", 0.1, "--power", 80], "between 0 and 1"),
        (["--effect", 0.1, "--fading", 7], "need --simulate"),
    ],
)
def test_a_question_with_no_answer_is_refused(power, options, cause):
    with pytest.raises((CommandError, Invalid), match=cause):
        power(*options)


def test_the_design_pages_commands_run_as_typed(tmp_path, monkeypatch):
    page = (EXAMPLES.parent / "docs" / "sizing-a-study.md").read_text()
    script = "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL)).replace("\\\n", "")
    (tmp_path / "examples").symlink_to(EXAMPLES)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(
        "LOKY_MAX_CPU_COUNT", "1"
    )  # more workers would only load the libraries again

    printed = "".join(output(run(*shlex.split(line))) for line in script.splitlines())

    for step in ("Priors from a pilot", "gain over random", "type I error", "Effect of a message"):
        assert step in printed


def test_the_tutorial_runs_as_typed(tmp_path, monkeypatch, database):
    page = (EXAMPLES.parent / "docs" / "tutorial.md").read_text()
    writing, *steps, real = re.findall(r"```sh\n(.*?)```", page, re.DOTALL)
    monkeypatch.chdir(tmp_path)
    subprocess.run(["sh", "-c", writing], check=True)

    printed = "".join(output(run(*shlex.split(line))) for line in "".join(steps).splitlines())
    _, key = (output(run(*shlex.split(line), database_url=database)) for line in real.splitlines())

    for step in ("from 60.0%", "participants give", "Everything matches", "Effect of a message"):
        assert step in printed
    assert "rbk_" in key


def test_a_yes_or_no_reward_is_sized_by_its_chance():
    def power(*more):
        asked = "--protocol", EXAMPLES / "medication.toml", "--json", "--effect", *more
        return json.loads(rebandit_sim("power", *asked).stdout)

    found = power(0.05)

    in_sds = 0.05 / (0.625 * 0.375) ** 0.5
    assert found["participants"] == pytest.approx(
        power(in_sds, "--standardised")["participants"], rel=0.05
    )
    assert "from 60.0% (the protocol's prior, or --base-rate) to 65.0%" in found["notes"][0]
    assert power(0.05, "--base-rate", 0.9)["participants"] < found["participants"] / 2
    with pytest.raises(Invalid, match="its chance cannot go from"):
        power(0.5)


@pytest.mark.parametrize(
    ("probability", "for_the_relative_risk", "for_the_difference"),
    [(0.2, 40, 56), (0.5, 33, 31), (0.8, 60, 39)],
)
def test_each_test_of_a_yes_or_no_is_sized_and_named(
    power, probability, for_the_relative_risk, for_the_difference
):
    """The sizes for the relative risk are those of R's MRTSampleSizeBinary."""
    design = {
        "days": 30,
        "points": 1,
        "keys": f'policy = "fixed"\nfixed_probability = {probability}',
    }
    options = "--effect", 0.05, "--base-rate", 0.05

    found = [power(*options, *more, **design) for more in (["--relative-risk"], [])]

    assert [(answer["test"], answer["participants"]) for answer in found] == [
        ("relative risk", for_the_relative_risk),
        ("difference", for_the_difference),
    ]


def test_a_simulated_yes_or_no_has_the_chances_that_were_asked_for(power):
    options = "--effect", 0.1, "--base-rate", 0.1, "--participants", 10
    keys = 'policy = "fixed"\nfixed_probability = 0.9'

    found = power(*options, "--simulate", "--trials", 40, "--jobs", 1, days=25, points=2, keys=keys)

    assert found["gain"] == pytest.approx((0.9 - 0.5) * 0.1 * 50, rel=0.08)


@pytest.mark.parametrize(
    "design", ["three a week", "levels, under a budget", "5% to 10% at 0.5, relative risk"]
)
def test_a_closed_form_agrees_with_simulated_trials(monkeypatch, design):
    monkeypatch.setattr(power_grid, "_PEOPLE_PLAYED", 300)

    _, by_formula, simulated = power_grid.compare(power_grid.GRID[design], trials=600)

    assert simulated == pytest.approx(by_formula, abs=0.06)


def test_another_components_messages_take_from_a_shared_limit(power):
    components = """policy = "fixed"
components.early = {times_of_day = ["a"], fixed_probability = 0.75}
components.late = {times_of_day = ["b"]}
"""
    asked = "--effect", 0.2, "--component", "late", "--participants", 20

    capped = power(*asked, days=40, points=2, keys=components + "max_messages_per_day = 1")

    quarter = power(*asked, "--availability", 0.25, days=40, points=2, keys=components)
    assert capped["power"] == pytest.approx(quarter["power"], abs=0.02)


def test_in_a_null_world_no_message_changes_any_reward():
    protocol = check_protocol(
        {
            "design": "custom",
            "preset": "recommended-2",
            "days": 10,
            "reward": {"min": -9, "max": 9},
            "state": {"recent": {"from": "action", "window": 3}},
            "baseline": {"intercept": {"mean": 0, "sd": 1}, "recent": {"mean": 2, "sd": 1}},
            "advantage": {"intercept": {"mean": 1, "sd": 1}},
            "dosage": {"mean": -2, "sd": 1, "random_effect_variance": 1},
            "factors": {"tone": {"shares": {"warm": 1, "dry": 1}, "learned": True}},
            "components": {
                "walk": {"times_of_day": ["morning"]},
                "plan": {"times_of_day": ["evening"], "policy": "fixed"},
            },
        }
    )
    null = VariationOptions(effect=0, heterogeneity=0).variation()
    people = load_populations(None, protocol, null)

    def rewards(action, tone):
        trial = draw_trial(people, "high", 5, protocol, seed=1)
        lives = [
            life for number in range(5) for life in trial.participant_by_component(number).values()
        ]
        for life in lives:
            for _ in range(10):
                life.respond(action, {"tone": tone} if action else None)
        return [life.rewards for life in lives]

    assert rewards(0, None) == rewards(1, "warm") == rewards(1, "dry")
