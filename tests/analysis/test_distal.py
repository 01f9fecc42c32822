"""`--distal`, and a people file's columns in the analysis of messages. All data are synthetic."""

import json

import numpy as np
import pandas as pd
import pytest

from app.cli.shared.terminal import CommandError
from benchmarks import outcome_coverage
from benchmarks.analyses import write_trial
from tests.commands import rebandit


def analyse(path, *options):
    return json.loads(rebandit("analyze", path, *options, "--json").stdout)


def figures(found):
    return [effect[name] for effect in found["effects"] for name in ("estimate", "standard_error")]


@pytest.fixture
def export(tmp_path):
    """An export with two components, and in `final` a copy of the people file's outcome."""
    write_trial(tmp_path, people=40, points=12)
    rows = pd.read_csv(tmp_path / "export.csv")
    clinic = pd.read_csv(tmp_path / "people.csv").set_index(["redcap_event_name", "record_id"]).sbp
    rows["before"] = rows.participant_id.map(clinic["baseline_arm_1"])
    return rows.assign(final=rows.participant_id.map(clinic["week_12_arm_1"]))


@pytest.fixture
def walk(tmp_path):
    def run(rows, *options):
        rows.to_csv(tmp_path / "changed.csv", index=False)
        return analyse(tmp_path / "changed.csv", "--component", "walk", *options)

    return run


@pytest.mark.parametrize(
    ("moderators", "expected"),
    [
        ("", [0.40413604623, 0.584801413832]),
        ("Z", [-0.0968244526871, 0.674413648798, 1.2100495142915, 1.064328209391]),
    ],
)
def test_it_equals_dcee(reference_file, moderators, expected):
    options = "--distal", "--controls", "X,Z", "--moderators", moderators

    found = analyse(reference_file("mrt_distal.csv"), *options)

    assert figures(found) == pytest.approx(expected, abs=1e-9)
    assert found["degrees_of_freedom"] == found["participants"] - len(expected) // 2


def test_its_intervals_cover():
    bias, coverage = outcome_coverage.bias_and_coverage("distal, 30 people", range(80))

    assert abs(bias) < 0.15
    assert coverage > 0.85


def test_the_outcome_may_be_in_every_row_in_the_last_or_in_a_people_file(export, walk, tmp_path):
    repeated = walk(export, "--distal", "--outcome", "final", "--controls", "before")

    in_another_components_row = export.assign(final=export.final.where(export["index"] == 11))
    last = walk(in_another_components_row, "--distal", "--outcome", "final", "--controls", "before")
    joined = walk(
        export,
        *("--distal", "--people", tmp_path / "people.csv", "--plot", tmp_path / "effect.svg"),
        *("--outcome", "sbp@week_12", "--controls", "sbp@baseline"),
    )
    assert figures(repeated) == figures(last) == figures(joined)
    lost = export[export.final.isna()].participant_id.nunique()
    assert f"no sbp@week_12: {lost} of the participants" in joined["warnings"][0]
    assert "final sbp@week_12" in (tmp_path / "effect.svg").read_text()


def test_an_arm_that_never_sends_does_not_dilute_the_effect(export, walk):
    is_control = export.arm == "a"
    export.loc[is_control, ["probability", "action"]] = 0
    export.loc[is_control & (export.participant_number > 20), "available"] = 0

    both = [walk(rows, "--distal", "--outcome", "final") for rows in (export, export[~is_control])]

    assert figures(both[0]) == figures(both[1])


def test_unavailable_points_count_as_zeros_though_they_have_no_states(export, walk):
    export.loc[export["index"] > 6, ["available", "probability", "action", "steps"]] = (
        0,
        0,
        0,
        np.nan,
    )

    found = walk(export, "--distal", "--outcome", "final", "--controls", "steps")

    assert (found["share_available"], list(found["rows_left_out"])) == (0.5, ["no final"])
    moderated = walk(export, "--distal", "--outcome", "final", "--moderators", "steps")
    assert any("Unavailable points without steps" in note for note in moderated["warnings"])


def test_an_outcome_that_is_constant_within_people_is_pointed_to_it(export, walk):
    last_only = export.assign(final=export.final.where(export["index"] == 12))
    cases = (export, "final"), (last_only, "final"), (export, "reward")

    notes = [str(walk(rows, "--outcome", outcome)["warnings"]) for rows, outcome in cases]

    assert ["use --distal" in note for note in notes] == [True, True, False]


def test_a_people_files_column_moderates_a_messages_effect(export, walk, tmp_path):
    terms = "--controls", "steps,sbp@baseline", "--moderators", "sbp@baseline*steps"

    joined = walk(export, "--people", tmp_path / "people.csv", *terms)

    copied = walk(export, "--controls", "steps,before", "--moderators", "before*steps")
    assert figures(joined) == figures(copied)


def test_an_outcome_of_the_wrong_kind_is_refused(export, walk, tmp_path):
    with pytest.raises(CommandError, match="rows 2 and 3 differ in reward"):
        walk(export, "--distal")
    with pytest.raises(CommandError, match="needs --arms, --stage or --distal"):
        walk(export, "--people", tmp_path / "people.csv", "--outcome", "sbp@week_12")
