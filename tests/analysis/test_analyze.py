"""The `analyze` command: against R, against planted effects, and on tables as people write them."""

import json

import numpy as np
import pandas as pd
import pytest

from app.cli.shared.terminal import CommandError
from tests.commands import rebandit


def analyze(path, *options):
    return rebandit("analyze", path, *options).stdout


def estimates(path, *options):
    return json.loads(analyze(path, *options, "--json"))


def assert_recovers(found, truths):
    assert [row["term"] for row in found] == list(truths)
    for row, truth in zip(found, truths.values(), strict=True):
        assert abs(row["estimate"] - truth) < 3 * row["standard_error"] < 0.25


@pytest.fixture
def trial():
    """300 people at 30 points. Messages go mostly where z is 1."""
    rng, rows = np.random.default_rng(1), 9_000
    z = rng.integers(2, size=rows)
    chances = 0.3 + 0.4 * z
    return pd.DataFrame(
        {
            "participant_id": np.arange(rows) // 30,
            "index": np.arange(rows) % 30 + 1,
            "z": z,
            "place": rng.choice(["home", "none", "work"], rows),
            "probability": chances,
            "action": (rng.random(rows) < chances).astype(int),
            "reward": 2 * z + rng.normal(size=rows),
        }
    )


@pytest.fixture
def saved(tmp_path):
    def save(table):
        table.to_csv(tmp_path / "trial.csv", index=False)
        return tmp_path / "trial.csv"

    return save


def test_every_estimate_and_error_is_mrtanalysis_s(reference_file):
    calls = json.loads(reference_file("r_results.json").read_text())["estimates"]
    for call in calls:
        given = call["arguments"]
        options = ["--outcome", given["outcome"], "--numerator", given["numerator_prob"]]
        options += ["--controls", given["control_formula"]]
        options += ["--moderators", given["moderator_formula"]]
        options += ["--relative-risk"] * (call["function"] == "emee")

        result = estimates(reference_file(call["data"]), *options)

        assert result["columns"]["available"] == "avail"
        accuracy = 1e-6 if call["function"] == "emee" else 1e-9
        for ours, theirs in zip(result["effects"], call["effects"], strict=True):
            for name in ("estimate", "standard_error", "ci_low", "ci_high"):
                assert ours[name] == pytest.approx(theirs[name], abs=accuracy)
    assert len(calls) == 8


def test_categories_products_and_squares(trial, saved, tmp_path):
    trial["x"] = trial["index"] / 10
    at_work = trial.place == "work"
    trial["reward"] += trial.action * (0.2 + 0.5 * at_work * trial.z + 0.1 * trial.x**2)
    options = ["--controls", "z", "--moderators", "x:x,z*place", "--plot", tmp_path / "p.svg"]

    found = estimates(saved(trial), *options)["effects"]

    truths = {"intercept": 0.2, "z": 0, "place[none]": 0, "place[work]": 0, "x:x": 0.1}
    truths |= {"z:place[none]": 0, "z:place[work]": 0.5}
    assert [row["term"] for row in found] == list(truths)
    for row, truth in zip(found, truths.values(), strict=True):
        assert abs(row["estimate"] - truth) < 3 * row["standard_error"] < 0.4
    assert "work" in (tmp_path / "p.svg").read_text()


def test_numbers_can_be_categories_and_a_heading_can_look_like_a_formula(trial, saved):
    trial["site"], trial["a+b (cm)"] = trial.participant_id % 3 * 5, trial.z

    found = estimates(saved(trial), "--moderators", "a+b (cm),C(site)")["effects"]

    assert [row["term"] for row in found] == ["intercept", "a+b (cm)", "site[5]", "site[10]"]


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        ("typo", "row 2, column typo: 'O.5' is not a number"),
        ("z:", "must name a column on each side"),
        ("len('z')", "no header row has the column len"),
        ("C(reward)", "too many categories"),
        ("same", "'same' is constant"),
    ],
)
def test_a_term_that_cannot_be_meant_is_refused(trial, saved, term, cause):
    trial["typo"], trial["same"] = ["O.5"] + ["0.5", "1"] * 4_499 + ["2"], "home"

    with pytest.raises(CommandError, match=cause):
        analyze(saved(trial), "--moderators", term)


def test_a_relative_risk_is_recovered_under_adaptive_probabilities(trial, saved):
    risks = (0.15 + 0.3 * trial.z) * 1.5**trial.action
    trial["reward"] = (np.random.default_rng(2).random(len(trial)) < risks).astype(int)

    (found,) = estimates(saved(trial), "--relative-risk")["effects"]

    assert_recovers([found], {"intercept": np.log(1.5)})
    assert found["relative_risk_ci_low"] < 1.5 < found["relative_risk_ci_high"]
    assert "relative risk" in analyze(saved(trial), "--relative-risk")
    with pytest.raises(CommandError, match="no relative risk fits"):
        analyze(saved(trial.assign(reward=trial.reward * trial.action)), "--relative-risk")
    with pytest.raises(CommandError, match="must be 0 or 1 for a relative risk"):
        analyze(saved(trial.assign(reward=2)), "--relative-risk")


def test_a_lag_follows_the_points_numbers_whatever_the_rows_order_and_gaps(trial, saved):
    trial["reward"] += 0.6 * trial.groupby("participant_id").action.shift(2).fillna(0)
    in_order = saved(trial.drop(columns="index"))
    assert_recovers(estimates(in_order, "--lag", 2)["effects"], {"intercept": 0.6})

    shuffled = saved(trial.sample(frac=0.8, random_state=0))

    for lag, truth in ((1, 0), (2, 0.6)):
        assert_recovers(estimates(shuffled, "--lag", lag)["effects"], {"intercept": truth})
    with pytest.raises(CommandError, match="has this decision point in row 2"):
        analyze(saved(pd.concat([trial, trial[:1]])), "--lag", 1)


def test_kinds_of_message_are_compared_though_their_shares_changed(trial, saved):
    share = np.where(trial["index"] > 15, 0.8, 0.3)
    is_tip = np.random.default_rng(3).random(len(trial)) < share
    trial["message"] = np.where(trial.action, np.where(is_tip, "tip", "joke"), "")
    trial["message_probability"] = np.where(is_tip, share, 1 - share)
    trial["reward"] += 2.0 * (trial["index"] > 15) + trial.action * np.where(is_tip, 0.7, 0.2)

    result = estimates(saved(trial), "--by-message", "--controls", "z")

    assert_recovers(result["effects"], {"joke": 0.2, "tip": 0.7})
    assert_recovers(result["differences"], {"tip against joke": 0.5})


def test_usual_names_are_recognised_and_shown(trial, saved):
    trial["available"] = (trial["index"] % 4 > 0).astype(int)
    trial["action"] *= trial.available
    ours = estimates(saved(trial))
    names = {"participant_id": "userid", "reward": "Y", "action": "A", "available": "avail"}

    theirs = saved(trial.rename(columns=names | {"probability": "rand_prob"}))

    assert estimates(theirs)["effects"] == ours["effects"]
    assert ours["rows_left_out"] == {"not available": 2_100}
    assert analyze(theirs).startswith(
        "Columns: id = userid; outcome = Y; action = A; probability = rand_prob; available = avail."
    )
    unknown = estimates(saved(trial.rename(columns={"available": "not_driving"})))
    assert "Check --available" in unknown["warnings"][0]
    with pytest.raises(CommandError, match=r"'userid' and 'id' could each be .* with --id"):
        analyze(saved(trial.rename(columns=names).assign(id=1)))


def test_a_probability_can_be_a_constant(trial, saved):
    in_a_column = estimates(saved(trial.assign(probability=0.5)))

    constant = estimates(saved(trial.drop(columns="probability")), "--probability", "0.5")

    assert constant["effects"] == in_a_column["effects"]
    with pytest.raises(CommandError, match="between 0 and 1"):
        analyze(saved(trial), "--probability", "60")


def test_ids_that_differ_in_a_space_are_two_people_in_an_export_and_noted_elsewhere(trial, saved):
    trial["participant_number"] = trial.participant_id
    trial["participant_id"] = trial.participant_id.replace({0: "AB7", 1: "AB7 "})

    assert estimates(saved(trial))["participants"] == 300
    typed = estimates(saved(trial.drop(columns="participant_number")))
    assert typed["participants"] == 299
    assert "'AB7' and 'AB7 '" in typed["warnings"][0]


def test_likely_typing_mistakes_in_ids_and_categories_are_noted(trial, saved):
    trial.loc[0, "participant_id"] = 1_000
    trial.loc[::7, "place"] = "Home"

    notes = " ".join(estimates(saved(trial), "--controls", "place")["warnings"])

    assert "Row 2 is the only one of '1000'" in notes
    assert "'Home' and 'home' are two categories" in notes
