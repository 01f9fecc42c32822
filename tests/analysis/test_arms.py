import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.stats import ttest_ind
from statsmodels.stats.power import TTestIndPower

from app.cli.shared.terminal import CommandError
from app.trial.errors import Invalid
from tests.commands import rebandit, rebandit_sim
from tests.walking import EXAMPLES

FILES = Path(__file__).parents[1] / "data/files"


@pytest.fixture
def trial():
    """Synthetic. Sites differ, in their outcomes and in their shares of the arms."""
    rng, site = np.random.default_rng(0), np.arange(90) % 3
    arm = np.where(rng.random(90) < 0.2 * site, "c", rng.choice(["a", "b", "c"], 90))
    level = 3 * site + (arm == "b") + rng.normal(size=90) * (1 + (arm == "c"))
    people = pd.DataFrame({"id": range(90), "arm": arm, "stratum": site, "reward": level})
    rows = people.loc[people.index.repeat(rng.integers(1, 9, 90))].reset_index(drop=True)
    rows["reward"] += rng.normal(size=len(rows))
    return rows.assign(reward=rows.reward.mask(rng.random(len(rows)) < 0.2))


def compared(rows, folder, *options):
    rows.to_csv(path := folder / "trial.csv", index=False)
    return json.loads(rebandit("analyze", path, "--arms", "--json", *options).stdout)


@pytest.mark.parametrize("heading", ["stratum", "site", "unused"])
def test_differences_are_those_of_statsmodels(trial, tmp_path, heading):
    options = ["--strata", "site"] * (heading == "site")
    found = compared(trial.rename(columns={"stratum": heading}), tmp_path, *options)

    people = trial.groupby(["id", "arm", "stratum"]).reward.mean().dropna().reset_index()
    terms = "reward ~ arm" + " + C(stratum)" * (heading != "unused")
    fitted = smf.ols(terms, people).fit(cov_type="HC2", use_t=True)
    tests = fitted.t_test("arm[T.b], arm[T.c], arm[T.c] - arm[T.b]")
    ours = pd.DataFrame(found["differences"])
    assert ours[["arm", "versus"]].to_numpy().tolist() == [["b", "a"], ["c", "a"], ["c", "b"]]
    assert ours[["estimate", "se"]].to_numpy() == pytest.approx(
        np.column_stack([tests.effect, tests.sd])
    )
    assert pd.DataFrame(found["arms"])[["participants", "mean", "se"]].to_numpy() == pytest.approx(
        people.groupby("arm").reward.agg(["size", "mean", "sem"]).to_numpy()
    )
    assert f"{90 - len(people)} participants have no outcome" in found["warnings"][0]


def test_someone_alone_in_a_stratum_changes_no_difference(trial, tmp_path):
    loner = pd.DataFrame({"id": [99], "arm": ["a"], "stratum": [7], "reward": [9.0]})

    both = [compared(rows, tmp_path)["differences"] for rows in (trial, pd.concat([trial, loner]))]

    assert both[0] == both[1]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda rows: rows.drop(columns="arm"), "no header row has the column arm"),
        (lambda rows: rows.assign(arm="a"), "needs 2 to 50 arms"),
        (lambda rows: rows.assign(id=rows.id // 2), "column arm: this participant also has"),
        (lambda rows: rows.assign(arm=rows.arm.mask(rows.id == 0)), "arm: must not be empty"),
        (lambda rows: rows.assign(stratum=rows.arm), "too few people to tell the arms apart"),
        (lambda rows: rows.assign(arm=rows.arm.mask(rows.id == 0, "d")), "'d' needs two people"),
    ],
)
def test_what_cannot_be_compared_is_named(trial, tmp_path, change, cause):
    with pytest.raises(CommandError, match=cause):
        compared(change(trial), tmp_path)


def test_the_power_between_arms_is_that_of_statsmodels():
    asked = "power", "--arms", "--effect", 0.4, "--json"

    found = json.loads(
        rebandit_sim(*asked, "--protocol", EXAMPLES / "trials/drink-less.toml").stdout
    )

    power = TTestIndPower().power
    assert found["arms"] == {"micro_randomised": 300, "standard": 100, "no_notification": 100}
    welchs_freedom = (1 / 300 + 1 / 100) ** 2 / (1 / (300**2 * 299) + 1 / (100**2 * 99))
    unequal = power(0.4, 100, 0.05, 3, df=welchs_freedom)
    assert [one["power"] for one in found["differences"]] == pytest.approx(
        [unequal, unequal, power(0.4, 100, 0.05)]
    )
    assert power(0.4, 99, 0.05) < 0.8 < found["power"]
    with pytest.raises(Invalid, match="the protocol has none"):
        rebandit_sim(*asked)


def unequal_arms(seed=0):
    """Synthetic: 15 people against 5, who vary more."""
    rng, arm = np.random.default_rng(seed), np.array(["a"] * 15 + ["b"] * 5)
    reward = rng.normal(size=20) * np.where(arm == "a", 1, 3)
    return pd.DataFrame({"id": range(20), "arm": arm, "reward": reward, "age": rng.random(20)})


def test_two_arms_alone_get_welchs_test(tmp_path):
    people = unequal_arms()

    (ours,) = compared(people, tmp_path)["differences"]

    welch = ttest_ind(people.reward[15:], people.reward[:15], equal_var=False)
    assert [ours[name] for name in ("degrees_of_freedom", "p_value", "lower", "upper")] == (
        pytest.approx([welch.df, welch.pvalue, *welch.confidence_interval()])
    )


def test_with_a_control_the_degrees_of_freedom_follow_their_definition(tmp_path):
    people = unequal_arms()

    (ours,) = compared(people, tmp_path, "--controls", "age")["differences"]

    design = np.column_stack([people.arm == "b", np.ones(20), people.age])
    residual_maker = np.eye(20) - design @ np.linalg.pinv(design)
    squares = (residual_maker @ people.reward) ** 2 / np.diag(residual_maker)
    variances = np.diag(pd.Series(squares).groupby(people.arm).transform("mean"))
    shares = np.diag(np.linalg.pinv(design)[0] ** 2 / np.diag(residual_maker))
    form = residual_maker @ shares @ residual_maker @ variances
    assert ours["degrees_of_freedom"] == pytest.approx(np.trace(form) ** 2 / np.trace(form @ form))


def test_a_baseline_value_is_a_control_and_the_arm_may_have_any_heading():
    options = "--arm", "allocated", "--outcome", "sbp12", "--controls", "sbp0", "--json"

    (found,) = json.loads(rebandit("analyze", FILES / "people.csv", *options).stdout)["differences"]

    assert (found["arm"], found["versus"]) == ("Usual", "Texts")
    assert (found["estimate"], found["se"]) == pytest.approx((5.85418, 1.72496), abs=1e-5)


def test_a_measurement_given_as_strata_is_pointed_to_controls():
    options = "--arm", "allocated", "--outcome", "sbp12", "--strata", "sbp0"

    said = rebandit("analyze", FILES / "people.csv", *options).stdout

    assert "give --controls sbp0" in said
    assert "22 participants are alone in their stratum" in said
    assert "adjusted for sbp0 (as categories)" in said


@pytest.mark.parametrize(
    ("options", "advice"),
    [([], "use --arms or --arm COLUMN"), (["--arms", "--outcome", "sbp12"], "column with --arm$")],
)
def test_a_table_of_people_is_pointed_to_the_options_that_read_it(options, advice):
    with pytest.raises(CommandError, match=advice):
        rebandit("analyze", FILES / "people.csv", *options)


def test_someone_without_a_control_is_left_out_with_a_warning(tmp_path):
    people = unequal_arms()

    found = compared(
        people.assign(age=people.age.mask(people.id == 3)), tmp_path, "--controls", "age"
    )

    expected = compared(people[people.id != 3], tmp_path, "--controls", "age")
    assert found["differences"] == expected["differences"]
    assert found["warnings"] == ["1 participant has no age, and is left out."]


def test_two_people_under_one_id_are_not_merged(tmp_path):
    people = unequal_arms().replace({"id": {7: 3}})

    with pytest.raises(CommandError, match="row 9, column id: row 5 has this id too"):
        compared(people, tmp_path)


def test_an_outcome_labelled_yes_and_no_is_read_by_its_labels():
    found = json.loads(rebandit("analyze", FILES / "arms-labelled.dta", "--arms", "--json").stdout)

    assert found["differences"][0]["estimate"] == pytest.approx(-0.5)


def test_arms_are_compared_only_among_people_of_the_same_period(tmp_path):
    """The outcome drifts upwards, no arm has an effect, and `new` takes the place of `old`."""
    rng = np.random.default_rng(1)
    cells = [("control", 1), ("old", 1), ("control", 2), ("new", 2), ("new", 2), ("new", 2)]
    people = pd.DataFrame(cells * 20, columns=["arm", "allocation_period"])
    people["id"] = range(len(people))
    people["reward"] = 5 * people.allocation_period + rng.normal(size=len(people))

    found = compared(people, tmp_path)

    second = people[people.allocation_period == 2].groupby("arm").reward.mean()
    estimates = {(pair["arm"], pair["versus"]): pair["estimate"] for pair in found["differences"]}
    assert estimates.keys() == {("new", "control"), ("old", "control")}
    assert estimates["new", "control"] == pytest.approx(second["new"] - second["control"])
    assert max(map(abs, estimates.values())) < 0.7
    assert any("'new' and 'old' cannot be compared" in note for note in found["warnings"])
