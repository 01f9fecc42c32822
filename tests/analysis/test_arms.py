import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.stats.power import TTestIndPower

from app.cli.shared.terminal import CommandError
from app.trial.errors import Invalid
from tests.commands import rebandit, rebandit_sim
from tests.walking import EXAMPLES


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
    assert ours[["estimate", "se", "lower", "upper", "p_value"]].to_numpy() == pytest.approx(
        np.column_stack([tests.effect, tests.sd, tests.conf_int(), tests.pvalue])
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
    assert [one["power"] for one in found["differences"]] == pytest.approx(
        [power(0.4, 100, 0.05, ratio) for ratio in (3, 3, 1)]
    )
    assert power(0.4, 99, 0.05) < 0.8 < found["power"]
    with pytest.raises(Invalid, match="the protocol has none"):
        rebandit_sim(*asked)
