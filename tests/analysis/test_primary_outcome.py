"""Arms compared on an outcome from a people file, against statsmodels. All data are synthetic."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.stats.proportion import confint_proportions_2indep

from app.cli.shared.terminal import CommandError
from tests.analysis.test_long_exports import read_in_parts
from tests.commands import rebandit
from tests.designs import ask, on_day
from tests.harness import expect
from tests.service.participants.test_stages import settled, staged

WEEK_12 = "--outcome", "sbp@week_12", "--controls", "sbp@baseline"


@pytest.fixture
def people():
    """Of 150 people, some are lost, more of them in the arm c."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": [f"{number:03}" for number in range(150)]})
    table["arm"] = rng.choice(["a", "b", "c"], 150)
    table["stratum"] = rng.choice(["north", "south"], 150)
    table["before"] = rng.normal(150, 10, 150).round()
    table["after"] = (table.before - 8 * (table.arm == "b") + rng.normal(0, 8, 150)).round()
    table["after"] = table.after.mask(rng.random(150) < 0.1 + 0.3 * (table.arm == "c"))
    return table.assign(controlled=(table.after < 147).astype(float).mask(table.after.isna()))


@pytest.fixture
def analyse(tmp_path):
    def run(people, *options, unlisted=(), as_json=True):
        """Save the arms as a trial's table with no outcome, and the rest as REDCap does."""
        rows = people.loc[people.index.repeat(2), ["id", "arm", "stratum"]].assign(day=1)
        rows.to_csv(tmp_path / "trial.csv", index=False)
        listed = people[~people.id.isin(unlisted)].rename(columns={"id": "record_id"})
        first = listed.assign(redcap_event_name="baseline_arm_1", sbp=listed.before, ok=None)
        answers = listed.controlled.map({1: "Yes", 0: "No"})
        last = listed.assign(redcap_event_name="week_12_arm_1", sbp=listed.after, ok=answers)
        clinic = pd.concat([first, last.dropna(subset="sbp")]).sort_index(kind="stable")
        clinic = clinic[["record_id", "redcap_event_name", "sbp", "ok", "stratum"]]
        clinic.to_csv(tmp_path / "clinic.csv", index=False, encoding="utf-8-sig")
        files = tmp_path / "trial.csv", "--people", tmp_path / "clinic.csv"
        said = rebandit("analyze", *files, "--arms", *options, *["--json"] * as_json).stdout
        return json.loads(said) if as_json else said

    return run


def test_an_ancova_on_two_events_of_one_column_is_that_of_statsmodels(people, analyse):
    found = analyse(people, *WEEK_12, unlisted=["007"])

    people.loc[7, "after"] = np.nan
    fit = smf.ols("after ~ arm + stratum + before", people).fit(cov_type="HC2")
    tests = fit.t_test("arm[T.b], arm[T.c], arm[T.c] - arm[T.b]")
    assert [pair["estimate"] for pair in found["differences"]] == pytest.approx(tests.effect)
    assert [pair["se"] for pair in found["differences"]] == pytest.approx(tests.sd)
    assert found["people"]["only_in_trial"] == ["007"]
    assert [
        (arm["participants"], arm["lost"], arm["not_in_people_file"]) for arm in found["follow_up"]
    ] == [
        (len(arm), arm.after.isna().sum(), (arm.id == "007").sum())
        for _, arm in people.groupby("arm")
    ]
    assert any("lose different shares" in warning for warning in found["warnings"])
    assert "risk_ratios" not in found


@pytest.mark.parametrize("controls", ["", "sbp@baseline"])
def test_risk_differences_and_ratios_are_those_of_statsmodels(people, analyse, controls):
    found = analyse(people, "--outcome", "ok", "--controls", controls, "--versus", "c")

    people["arm"] = pd.Categorical(people.arm, ["c", "a", "b"])
    terms = "controlled ~ arm + stratum" + " + before" * bool(controls)
    pairs = "arm[T.a], arm[T.b], arm[T.b] - arm[T.a]"
    ratios = smf.poisson(terms, people).fit(cov_type="HC0", disp=False).t_test(pairs)
    ours = pd.DataFrame(found["risk_ratios"])
    assert (ours.arm + ours.versus).tolist() == ["ac", "bc", "ba"]
    assert ours[["estimate", "lower", "upper"]].to_numpy() == pytest.approx(
        np.exp(np.column_stack([ratios.effect, ratios.conf_int()]))
    )
    assert ours.p_value.tolist() == pytest.approx(ratios.pvalue)
    differences = smf.ols(terms, people).fit().t_test(pairs).effect
    assert [pair["estimate"] for pair in found["differences"]] == pytest.approx(differences)


def test_an_arm_without_events_has_no_ratio_and_spoils_no_other(people, analyse):
    people.loc[(people.arm == "a") & people.after.notna(), "controlled"] = 0

    found = analyse(people, "--outcome", "ok")

    assert [ratio["why_not"] for ratio in found["risk_ratios"]] == [
        *["nobody in 'a' has a yes"] * 2,
        None,
    ]
    others = smf.poisson("controlled ~ arm + stratum", people[people.arm != "a"])
    expected = others.fit(cov_type="HC0", disp=False)
    assert found["risk_ratios"][2]["se_of_log"] == pytest.approx(expected.bse["arm[T.c]"])
    counts = people.groupby("arm").controlled.agg(["sum", "count"])
    low, high = confint_proportions_2indep(*counts.loc["b"], *counts.loc["a"], method="newcomb")
    assert any(f"risk difference is {low:.3f} to {high:.3f}" in note for note in found["warnings"])
    assert "none: nobody in 'a' has a yes" in analyse(people, "--outcome", "ok", as_json=False)


def test_a_stratum_without_events_changes_no_ratio(people, analyse):
    people.loc[people.stratum == "north", "controlled"] = 0

    both = [
        pd.DataFrame(analyse(rows, "--outcome", "ok")["risk_ratios"])[["estimate", "upper"]]
        for rows in (people, people[people.stratum == "south"])
    ]

    assert both[0].to_numpy() == pytest.approx(both[1].to_numpy())


def test_a_shift_gives_what_filling_in_the_lost_would(people, analyse):
    people = people[people.arm != "a"].assign(stratum="one")

    (tipping,) = analyse(people, "--outcome", "sbp@week_12", "--tipping-point")["tipping_point"]

    for cell in tipping["grid"][::7]:
        fillings = people.groupby("arm").after.mean() + pd.Series(cell["shifts"], ["c", "b"])
        means = people.after.fillna(people.arm.map(fillings)).groupby(people.arm).mean()
        assert cell["estimate"] == pytest.approx(means["c"] - means["b"])


def test_the_tipping_point_starts_from_the_main_analysis_and_counts_the_unlisted(people, analyse):
    unlisted = people.id[people.arm == "b"][:5]

    found = analyse(people, *WEEK_12, "--tipping-point", unlisted=unlisted)

    for pair, tipping in zip(found["differences"], found["tipping_point"], strict=True):
        main = tipping["main"]
        assert (main["ci_low"], main["ci_high"]) == pytest.approx((pair["lower"], pair["upper"]))
    in_b = found["tipping_point"][0]["sides"][0]
    assert in_b["missing"] == found["follow_up"][1]["lost"] >= 5
    assert found["tipping_point"][0]["points"][0]["shifts"][0] > 0


def test_only_the_lost_of_shared_periods_can_tip_a_difference(tmp_path):
    cells = [("a", 1), ("a", 2), ("b", 2)] * 8
    table = pd.DataFrame(cells, columns=["arm", "allocation_period"]).assign(id=range(24))
    table["reward"] = np.sin(table.id).mask(table.id.isin([0, 3, 6, 9, 1, 2, 5]))
    table.to_csv(tmp_path / "trial.csv", index=False)

    said = rebandit("analyze", tmp_path / "trial.csv", "--arms", "--tipping-point", "--json").stdout

    (tipping,) = json.loads(said)["tipping_point"]
    corner = tipping["grid"][1]
    change = corner["shifts"][0] * 2 / 8 - corner["shifts"][1] * 1 / 8
    assert corner["estimate"] == pytest.approx(tipping["main"]["estimate"] + change)


def test_the_extremes_of_a_yes_or_no_are_the_worst_and_the_best_case(people, analyse, tmp_path):
    people = people[people.arm != "a"].assign(stratum="one")
    options = "--outcome", "ok", "--tipping-point"

    (tipping,) = analyse(people, *options, "--plot", tmp_path / "tip.svg")["tipping_point"]

    for name, favoured in (("lowest", "b"), ("highest", "c")):
        risks = people.controlled.fillna((people.arm == favoured) * 1.0).groupby(people.arm).mean()
        assert tipping["extremes"][name]["estimate"] == pytest.approx(risks["c"] - risks["b"])
    assert "share of yeses among" in (tmp_path / "tip.svg").read_text()
    assert "most extreme missing answers" in analyse(people, *options, as_json=False)


def test_a_name_in_both_files_is_the_trials_unless_it_has_the_prefix(people, analyse):
    plain, prefixed = (
        analyse(people, *WEEK_12, "--strata", name) for name in ("stratum", "people.stratum")
    )

    assert "write people.stratum" in plain["warnings"][0]
    assert "people.stratum" in prefixed["people"]["columns"]
    assert plain["differences"] == prefixed["differences"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--outcome", "sbp"], "clinic.csv: .* as in 'sbp@baseline' or 'sbp@week_12'"),
        (["--outcome", "dbp"], "neither this table nor the people file has the column 'dbp'"),
        (["--outcome", "ok", "--controls", "age"], "neither .* 'age'; the people file has 'rec"),
        (["--outcome", "day"], "--people: none of its columns is used"),
        (["--outcome", "people.stratum"], "clinic.csv: row 2, column .*stratum: .* not a number"),
        (["--outcome", "sbp@week_12", "--strata", "ok"], "--strata: ok is missing for"),
        (["--outcome", "sbp@week_12", "--relative-risk"], "one outcome of 0 or 1"),
        (["--outcome", "ok", "--versus", "d"], "--versus: must be one of 'a', 'b', 'c'"),
        (["--outcome", "ok", "--people-id", "code"], "clinic.csv: .* with --people-id"),
        (["--outcome", "ok", "--plot", "a.png"], "it needs --tipping-point"),
        (["--outcome", "ok", "--distal"], "--arms: it does not go with --distal"),
    ],
)
def test_what_cannot_be_done_is_named(people, analyse, options, words):
    with pytest.raises(CommandError, match=words):
        analyse(people, *options)


def test_no_events_at_all_are_refused(people, analyse):
    with pytest.raises(CommandError, match="everyone's ok is 0"):
        analyse(people.assign(controlled=0), "--outcome", "ok")


def test_a_code_for_missing_is_pointed_to_the_people_files_option(people, analyse):
    coded = people.assign(after=people.after.fillna(999))

    assert any("add --people-missing 999" in note for note in analyse(coded, *WEEK_12)["warnings"])
    found = analyse(coded, *WEEK_12, "--people-missing", 999)
    assert found["differences"] == analyse(people, *WEEK_12)["differences"]


def test_a_stage_is_compared_among_all_who_were_drawn_in_a_real_export(
    service, tmp_path, monkeypatch
):
    study = staged(service, day=2)
    ids = ["p1", *(f"{number:03}" for number in range(7)), "=not drawn"]
    for who in ids[1:]:
        study.enrol(who, arm="control" if who == "=not drawn" else None)
    expect(ask(study, 1, "morning", who="p1"), 201)
    on_day(study, 2)
    arms = settled(study)
    (tmp_path / "export.csv").write_bytes(service.http.get(f"{study.path}/export.csv").content)
    clinic = pd.DataFrame({"record_id": ids, "sbp": np.arange(9.0) ** 2})
    clinic.to_csv(tmp_path / "clinic.csv", index=False)
    options = "--people", tmp_path / "clinic.csv", "--outcome", "sbp", "--stage", "support"

    found = json.loads(rebandit("analyze", tmp_path / "export.csv", *options, "--json").stdout)

    means = clinic.sbp.groupby(clinic.record_id.map(arms)).mean()
    assert found["differences"][0]["estimate"] == pytest.approx(means["same"] - means["quiet"])
    assert sum(arm["participants"] for arm in found["arms"]) == 8
    assert (found["people"]["matched"], found["people"]["only_in_file"]) == (9, [])
    read_in_parts(monkeypatch, rows=5)
    again = rebandit("analyze", tmp_path / "export.csv", *options, "--json")
    assert json.loads(again.stdout) == found


def test_the_table_by_arm_adds_up_to_those_allocated(people, analyse):
    people.loc[people.after.first_valid_index(), "before"] = np.nan

    arms = analyse(people, *WEEK_12)["arms"]

    counts = "participants", "without_outcome", "without_control"
    sizes = {arm["name"]: sum(arm[name] for name in counts) for arm in arms}
    assert sizes == people.arm.value_counts().to_dict()
    assert "without a control" in analyse(people, *WEEK_12, as_json=False)


def test_several_strata_are_said_to_be_crossed(people, analyse):
    said = analyse(people, *WEEK_12, "--strata", "stratum,day", as_json=False)

    assert "adjusted for each combination of stratum and day, sbp@baseline" in said


def test_a_control_of_small_codes_and_a_word_among_numbers_get_advice(people, analyse):
    coded = people.assign(before=1 + people.index % 3)
    unknown = people.assign(before=people.before.astype(object).mask(people.index == 4, "UNK"))

    assert any("write C(sbp@baseline)" in note for note in analyse(coded, *WEEK_12)["warnings"])
    with pytest.raises(CommandError, match="add --people-missing UNK"):
        analyse(unknown, *WEEK_12)
    assert analyse(unknown, *WEEK_12, "--people-missing", "UNK")["differences"]


def test_a_tipping_point_that_a_widening_interval_hides_is_explained(people, analyse):
    people = people[people.arm != "c"].dropna().assign(after=lambda table: table.before)
    people.loc[people.index[people.arm == "b"][:2], "after"] = np.nan
    options = "--outcome", "sbp@week_12", "--tipping-point"

    (tipping,) = analyse(people, *options)["tipping_point"]

    (point,) = tipping["points"]
    moved = point["shifts_at_fixed_width"][0] * 2 / (people.arm == "b").sum()
    nearer_end = min(tipping["main"]["ci_low"], tipping["main"]["ci_high"], key=abs)
    assert (point["shifts"], moved) == (None, pytest.approx(-nearer_end))
    assert "no sign of robustness" in analyse(people, *options, as_json=False)
