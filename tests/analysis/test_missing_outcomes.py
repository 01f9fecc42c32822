"""`--doubly-robust` and `--tipping-point` for a message's effect. All data are synthetic."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from app.analysis.doubly_robust import DoublyRobust
from app.analysis.excursion import Observations
from app.analysis.regression import Regression
from app.analysis.tipping import Sensitivity, Side, conclusion_of
from app.cli.shared.terminal import CommandError
from benchmarks import outcome_coverage
from tests.commands import rebandit


@pytest.fixture
def trial():
    data, _ = outcome_coverage.trial_with_gaps(np.random.default_rng(1), people=40)
    columns = dict(zip(["id", "reward", "action", "probability"], data, strict=False))
    return pd.DataFrame(columns | data.controls)


@pytest.fixture
def analyse(tmp_path):
    def run(rows, *options):
        rows.to_csv(tmp_path / "trial.csv", index=False)
        return json.loads(rebandit("analyze", tmp_path / "trial.csv", *options, "--json").stdout)

    return run


def test_the_estimate_follows_its_formula(trial, analyse):
    found = analyse(trial, "--doubly-robust", "--controls", "t", "--moderators", "x")

    rows = trial.assign(known=trial.reward.notna() * 1)
    without, with_ = (
        smf.ols("reward ~ t + x", rows[rows.action == action]).fit().predict(rows)
        for action in (0, 1)
    )
    chance = smf.logit("known ~ action * (t + x)", rows).fit(disp=False).predict(rows)
    residual = (rows.reward - with_.where(rows.action == 1, without)).fillna(0)
    rows["stand_in"] = with_ - without + (rows.action - 0.4) * residual / (chance * 0.4 * 0.6)
    expected = smf.ols("stand_in ~ x", rows).fit().params.tolist()
    assert [effect["estimate"] for effect in found["effects"]] == pytest.approx(expected)
    assert found["rows_used"] == len(trial)
    assert found["doubly_robust"]["rows_without_outcome"] == trial.reward.isna().sum()


@pytest.mark.parametrize("relative", [False, True])
def test_the_error_is_the_jackknifes_even_where_both_models_are_wrong(relative):
    rng = np.random.default_rng(2)
    data, _ = outcome_coverage.trial_with_gaps(rng, curved_outcome=True, curved_gaps=True)
    data = data._replace(
        outcomes=np.exp(data.outcomes / 3), probabilities=rng.uniform(0.2, 0.6, 2000)
    )

    def effect(rows):
        controls = {name: values[rows] for name, values in data.controls.items()}
        kept = Observations(*(values[rows] for values in data[:4]), controls, {})
        return DoublyRobust(kept).effects(relative).effects[0]

    estimates = [effect(data.participants != person).estimate for person in range(100)]
    jackknife = np.std(estimates) * np.sqrt(99)
    assert effect(slice(None)).standard_error == pytest.approx(jackknife, rel=0.02)


@pytest.mark.parametrize("options", [[], ["--relative-risk"]])
def test_without_controls_it_is_the_usual_estimate_and_says_so(trial, analyse, options):
    trial["probability"] = 0.3 + trial.t / 100
    trial["reward"] = (trial.reward > 2).astype(float).mask(trial.reward.isna())

    found = analyse(trial, "--doubly-robust", *options)

    usual = analyse(trial, *options)["effects"][0]["estimate"]
    assert found["effects"][0]["estimate"] == pytest.approx(usual)
    assert "Without --controls" in found["warnings"][-1]


@pytest.mark.parametrize(
    "case", ["doubly robust", "a message's effect at the true shift", "arms at the true shifts"]
)
def test_intervals_cover(case):
    bias, coverage = outcome_coverage.bias_and_coverage(case, range(200))

    assert abs(bias) < 0.04
    assert 0.9 < coverage < 0.99


def test_in_that_world_leaving_rows_out_misleads():
    bias, coverage = outcome_coverage.bias_and_coverage("missing outcomes left out", range(30))

    assert bias > 0.2
    assert coverage < 0.5


def test_an_outcome_beyond_the_last_point_is_not_missing(trial, analyse):
    found = analyse(trial.assign(index=trial.t), "--doubly-robust", "--controls", "x", "--lag", 2)

    assert found["rows_left_out"] == {"too near the end for the lag": 80}


def test_a_message_s_tipping_point_starts_from_the_doubly_robust_estimate(trial, analyse, tmp_path):
    found = analyse(trial, "--tipping-point", "--controls", "t,x", "--plot", tmp_path / "tip.png")

    (tipping,) = found["tipping_point"]
    assert tipping["main"]["ci_low"] == pytest.approx(found["effects"][0]["ci_low"])
    without, with_ = trial.reward.isna().groupby(trial.action).mean()
    for cell in tipping["grid"]:
        change = cell["shifts"][0] * with_ - cell["shifts"][1] * without
        assert cell["estimate"] == pytest.approx(tipping["main"]["estimate"] + change)
    assert (tmp_path / "tip.png").read_bytes().startswith(b"\x89PNG")
    said = rebandit("analyze", tmp_path / "trial.csv", "--tipping-point", "--controls", "x").stdout
    assert "no clear difference" in said


@pytest.mark.parametrize("is_yes_or_no", [False, True])
def test_the_conclusion_changes_at_each_tipping_point_and_no_nearer(is_yes_or_no):
    rng = np.random.default_rng(3)
    tipped = 0
    for _ in range(60):
        root = rng.normal(0, 0.04, (3, 3))
        fit = Regression(rng.uniform([-0.4, 0, -0.4], [0.4, 0.4, 0]), root @ root.T, 30)
        sides = Side("a", 5, 20, rng.random()), Side("b", 5, 20, rng.random())
        sensitivity = Sensitivity(sides, fit, 1.0, is_yes_or_no)
        main = conclusion_of(sensitivity.at(0, 0))
        for point, direction in zip(sensitivity.tipping_points(), np.eye(2), strict=False):
            limits = np.clip(sensitivity.possible_shifts(sides[direction.argmax()]), -50, 50)
            if point.shifts:
                (shift,) = point.shifts
                beyond = conclusion_of(sensitivity.at(*direction * shift * 1.0001))
                assert main != beyond == point.becomes
                assert limits[0] <= shift <= limits[1] or not is_yes_or_no
                limits = np.clip(limits, -0.999 * abs(shift), 0.999 * abs(shift))
                tipped += 1
            nearer = (sensitivity.at(*direction * shift) for shift in np.linspace(*limits, 21))
            assert set(map(conclusion_of, nearer)) == {main}
        if is_yes_or_no and set(map(conclusion_of, sensitivity.extremes())) != {main}:
            assert sensitivity.tipping_points()[-1].shifts
    assert tipped > 20


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--doubly-robust", "--controls", "x,silent"], "the term 'silent' is constant"),
        (["--doubly-robust", "--by-message"], "it does not go with --by-message"),
        (["--tipping-point", "--relative-risk"], "drop --relative-risk"),
        (["--people-sheet", "one"], "need --people FILE"),
    ],
)
def test_what_cannot_be_done_is_named(trial, analyse, options, words):
    silent = (trial.reward.isna() & (trial.t == 1)) * 1

    with pytest.raises(CommandError, match=words):
        analyse(trial.assign(silent=silent), *options)


def test_points_that_hardly_ever_have_an_outcome_get_a_warning(trial, analyse):
    trial["reward"] = trial.reward.fillna(0).mask(trial.x < -1)

    found = analyse(trial, "--doubly-robust", "--controls", "x")

    assert "under a 5% chance of being known" in found["warnings"][-1]
