"""Synthetic trials with no true effect, which a careless analysis would find one in."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from app.analysis.observations import Question, read_observations
from app.cli.shared.terminal import CommandError
from tests.commands import rebandit
from tests.processes import error_line, run

FILES = Path(__file__).parents[1] / "data/files"


def null_trial(seed=0, people=40, points=40):
    rng, (who, step) = np.random.default_rng(seed), np.divmod(np.arange(people * points), points)
    action = rng.integers(2, size=len(who))
    return pd.DataFrame(
        {"id": who, "index": step + 1, "action": action, "probability": 0.5}
        | {"reward": rng.normal(size=len(who)), "luck": rng.random(len(who))}
    )


@pytest.fixture
def analyse(tmp_path):
    def run(rows, *options):
        rows.to_csv(path := tmp_path / "trial.csv", index=False)
        return json.loads(rebandit("analyze", path, "--json", *options).stdout)

    return run


def amended(kinds_before, kinds_after):
    """The outcome drifts, and half way through an amendment changes the kinds."""
    rows = null_trial()
    is_later = rows["index"] > 20
    menus = [kinds_after if later else kinds_before for later in is_later]
    kind = [menu[int(luck * len(menu))] for menu, luck in zip(menus, rows.luck, strict=True)]
    chance = [1 / len(menu) for menu in menus]
    rows = rows.assign(protocol_version=1 + is_later, reward=rows.reward + 5 * is_later)
    names = {"message": kind, "message_probability": chance}
    names |= {"factor_tone": kind, "factor_tone_probability": chance}
    return rows.join(pd.DataFrame(names)[rows.action == 1])


@pytest.mark.parametrize(
    "options", [["--by-message"], ["--factor", "tone"]], ids=["kinds", "levels"]
)
def test_kinds_that_were_never_possible_together_are_not_compared(analyse, options):
    found = analyse(amended(["fact", "old"], ["fact", "new"]), *options)

    compared = found["effects"] + found["differences"]
    assert not [row for row in compared if {"old", "new"} <= set(row["term"].split())]
    assert "'new' and 'old' were never sent in the same arm" in " ".join(found["warnings"])
    assert len(compared) == (5 if "--by-message" in options else 2)
    assert all(abs(row["estimate"]) < 3 * row["standard_error"] < 0.45 for row in compared)


@pytest.mark.parametrize("options", [["--by-message"], ["--factor", "tone"]])
@pytest.mark.parametrize("later_kind", ["old", "new"])
def test_a_replaced_kind_is_noticed_in_a_table_that_marks_no_periods(analyse, options, later_kind):
    rows = amended(["fact", "old"], ["fact", later_kind]).drop(columns="protocol_version")

    warnings = " ".join(analyse(rows, *options)["warnings"])

    assert ("in only a part of the trial" in warnings) == (later_kind == "new")


def test_an_outcome_that_never_varies_is_refused(tmp_path):
    null_trial().assign(reward=5).to_csv(path := tmp_path / "trial.csv", index=False)

    assert "the outcome is 5 at every usable point" in error_line(run("rebandit", "analyze", path))


def test_a_pair_is_compared_only_in_the_periods_that_had_both(analyse):
    rows = amended(["fact", "old"], ["fact", "new"])
    rows.loc[(rows.protocol_version == 2) & (rows.action == 1), "reward"] += 2  # any kind alike

    found = analyse(rows, "--by-message")

    alone = analyse(rows[rows.protocol_version == 1], "--by-message")["differences"]
    assert found["differences"][1] == alone[0] | {"estimate": pytest.approx(alone[0]["estimate"])}
    assert all(row["p_value"] > 0.01 for row in found["differences"])


@pytest.mark.parametrize(
    "options", [["--by-message"], ["--factor", "tone"]], ids=["kinds", "levels"]
)
def test_the_period_is_a_control_whether_or_not_it_is_given(analyse, options):
    rows = amended(["fact", "tip"], ["fact", "tip"])

    found = analyse(rows, *options)["effects"]

    given = analyse(rows, *options, "--controls", "C(protocol_version)")["effects"]
    assert found == [pytest.approx(row) for row in given]


def test_outcomes_that_are_missing_by_action_get_a_warning():
    found = json.loads(rebandit("analyze", FILES / "trial-missing-by-action.csv", "--json").stdout)

    assert found["missing"] == pytest.approx(
        {"with_message": 0.03, "without_message": 0.33}, abs=0.005
    )
    assert "33% of the points without a message, and at 3%" in found["warnings"][0]


def test_outcomes_that_are_missing_alike_seldom_get_one():
    def is_warned_of(seed):
        rows = null_trial(seed, people=12, points=20)
        rows["reward"] = rows.reward.mask(rows.luck < 0.1 + 0.04 * rows.id)
        return read_observations(rows.to_csv().encode(), Question()).missing.differs

    assert 1 <= sum(map(is_warned_of, range(100))) <= 11


def test_outcomes_that_are_missing_after_one_kind_get_a_warning(analyse):
    rows = amended(["fact", "tip"], ["fact", "tip"])
    rows["reward"] = rows.reward.mask((rows.message == "tip") & (rows.reward < 0))

    assert "messages of the kind 'fact'" in analyse(rows, "--factor", "tone")["warnings"][0]


@pytest.mark.parametrize(("unprompted", "is_warned"), [(0, True), (0.005, True), (0.1, False)])
def test_an_outcome_that_needs_a_message_gets_a_warning(analyse, unprompted, is_warned):
    rows = null_trial()
    rows["reward"] = (rows.luck < np.where(rows.action, 0.4, unprompted)).astype(int)

    warnings = " ".join(analyse(rows)["warnings"])

    assert ("can only happen after a message" in warnings) == is_warned


def test_an_outcome_that_only_messages_have_is_refused_with_its_cause(analyse):
    rows = null_trial()

    with pytest.raises(CommandError, match="no point without a message has an outcome"):
        analyse(rows.assign(reward=rows.reward.where(rows.action == 1)))


def test_treated_names_the_value_that_means_a_message(analyse):
    rows = null_trial()
    worded = rows.assign(action=np.where(rows.action, "Sent", "held"))

    assert analyse(worded, "--treated", "sent")["effects"] == analyse(rows)["effects"]
    assert analyse(rows.assign(action=2 - rows.action), "--treated", "1") == analyse(rows)
    with pytest.raises(CommandError, match="name it with --treated"):
        analyse(worded)
    with pytest.raises(CommandError, match="one other value, and it holds 'Sent', 'held', 'x'"):
        analyse(worded.assign(action=worded.action.mask(rows.id == 0, "x")), "--treated", "sent")


@pytest.mark.parametrize("kind", ["sav", "dta"])
@pytest.mark.parametrize(
    ("labels", "outcome"),
    [
        ({1: "Yes", 2: "No"}, "right"),
        ({1: "1. yes", 2: "2. no"}, "right"),
        ({1: "ja", 2: "nein"}, "analysed by its codes: 1 = ja, 2 = nein"),
        ({1: "yes", 2: "no", 9: "refused"}, "neither yes nor no but 'refused'.*--missing 9"),
    ],
)
def test_labelled_codes_give_the_right_sign_or_a_warning(analyse, tmp_path, kind, labels, outcome):
    rows = null_trial(people=10).assign(reward=lambda rows: (rows.reward > 0) * 1)
    coded = rows.assign(reward=(2 - rows.reward).mask((rows.luck < 0.1) & (9 in labels), 9))
    write = getattr(pyreadstat, f"write_{kind}")
    write(coded, path := tmp_path / f"trial.{kind}", variable_value_labels={"reward": labels})

    if 9 in labels:
        with pytest.raises(CommandError, match=outcome):
            rebandit("analyze", path)
    elif outcome == "right":
        assert json.loads(rebandit("analyze", path, "--json").stdout) == analyse(rows)
    else:
        assert outcome in rebandit("analyze", path).stdout


@pytest.mark.parametrize("unit", [1, 1_000], ids=["seconds", "milliseconds"])
def test_unix_times_say_which_point_a_row_is(analyse, unit):
    rows = null_trial()
    day, is_evening = np.divmod(rows["index"] - 1, 2)
    seconds = 1_799_000_000 + 86_400 * day + 39_000 * is_evening + (rows.luck * 3_000).astype(int)
    timed = rows.drop(columns="index").assign(time=unit * seconds).sample(frac=1, random_state=0)

    found = analyse(timed, "--lag", 1)

    assert found["effects"] == [pytest.approx(analyse(rows, "--lag", 1)["effects"][0])]
    with pytest.raises(CommandError, match="the rows may skip decision points"):
        analyse(timed.drop(index=5), "--lag", 1)
