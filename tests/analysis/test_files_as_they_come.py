"""One synthetic trial, saved by many programs. A message adds 1 to the outcome, an evening 4."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from app.cli.shared.terminal import CommandError
from app.tabular import statistics_files
from app.tabular.far_values import far_values_note
from tests.commands import rebandit, rebandit_sim

FILES = Path(__file__).parents[1] / "data" / "files"
WHOLE, WITH_BLANKS = 0.97306, 1.00903
TRIAL = pd.read_csv(FILES / "trial-clean.csv")
SKIPPING = pd.read_csv(FILES / "pilot-skips-points.csv")
DRAFT = (FILES / "pilot-draft.toml").read_text()


def analysed(path, *options):
    return json.loads(rebandit("analyze", path, "--json", *options).stdout)


def effect(path, *options):
    return round(analysed(path, *options)["effects"][0]["estimate"], 5)


@pytest.fixture
def saved(tmp_path):
    def save(frame):
        frame.to_csv(tmp_path / "table.csv", index=False)
        return tmp_path / "table.csv"

    return save


@pytest.fixture
def priors(tmp_path, saved):
    def run(frame, *options, draft=DRAFT):
        (tmp_path / "draft.toml").write_text(draft)
        out = tmp_path / "protocol.toml"
        given = "--protocol", tmp_path / "draft.toml", "--out", out
        rebandit_sim("priors", saved(frame), *given, *options)
        return {
            term: own["mean"] for term, own in tomllib.loads(out.read_text())["baseline"].items()
        }

    return run


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("trial-clean.csv", [], WHOLE),
        ("trial-blanks.csv", [], WITH_BLANKS),
        ("trial-coded-missing.csv", ["--missing", "-99", "--missing", "999"], WITH_BLANKS),
        ("trial-spss-stata.csv", [], WITH_BLANKS),
        ("trial-write-table.txt", [], WHOLE),
        ("trial-redcap.csv", [], WHOLE),
    ],
)
def test_each_form_gives_the_trials_effect(name, options, expected):
    assert effect(FILES / name, *options) == expected
    assert "--missing" not in str(analysed(FILES / name, *options)["warnings"])


def test_a_code_for_missing_is_named():
    said = rebandit("analyze", FILES / "trial-coded-missing.csv").stdout

    assert "outcome is -99 in 5 rows" in said
    assert "add --missing -99" in said


RNG = np.random.default_rng(0)
STEPS = RNG.lognormal(7, 0.7, 2_000).round()


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (RNG.integers(2, size=200), [9]),
        (RNG.integers(1, 6, 200), [-9, 97, 98, 99]),
        (RNG.normal(size=200), [12345]),
        (STEPS, [-1]),
        (STEPS, [999]),
        (STEPS, []),
        (RNG.integers(-1, 2, 200), []),
        (RNG.integers(10, size=200), []),
        (RNG.integers(100, size=2_000), []),
        (RNG.choice([0, 1, 10, 60], 200), []),
        (RNG.standard_t(4, 5_000), []),
        (np.array([np.nan]), []),
    ],
)
def test_codes_are_told_from_honest_values(values, codes):
    notes = far_values_note("y", np.append(values, codes * 40).astype(float))

    assert [note.partition("add ")[2] for note in notes] == [
        " ".join(f"--missing {code}" for code in codes) + "."
    ] * bool(codes)


def test_redcaps_blank_ids_and_first_rows_are_understood(saved):
    frame = pd.read_csv(FILES / "trial-redcap.csv", dtype=str)
    is_first = frame.redcap_repeat_instance.isna()
    ages = frame.record_id.str[1:].astype(int)
    whole = TRIAL.assign(age=TRIAL.id.str[1:].astype(int))
    expected = analysed(saved(whole), "--moderators", "age")["effects"]

    path = saved(frame.assign(age=ages.where(is_first), record_id=frame.record_id.where(is_first)))

    assert analysed(path, "--moderators", "age")["effects"] == expected


@pytest.mark.parametrize("kind", ["sav", "dta", "xport"])
def test_a_statistics_programs_file_is_read_and_a_damaged_one_is_named(kind, tmp_path):
    frame, path = pd.read_csv(FILES / "trial-blanks.csv"), tmp_path / "trial"
    frame["time_of_day"] = 1 + (frame.time_of_day == "evening")
    labels = {"variable_value_labels": {"time_of_day": {1: "morning", 2: "evening"}}}
    getattr(pyreadstat, f"write_{kind}")(frame, path, **({} if kind == "xport" else labels))

    found = analysed(path, "--controls", "C(time_of_day)")

    expected = analysed(FILES / "trial-blanks.csv", "--controls", "time_of_day")
    assert found["effects"][0] == pytest.approx(expected["effects"][0])
    assert found["controls"][1]["term"] == f"time_of_day[{2 if kind == 'xport' else 'morning'}]"
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(CommandError, match="damaged"):
        analysed(path)


def test_without_the_extra_the_refusal_names_it(tmp_path, monkeypatch):
    monkeypatch.setattr(statistics_files, "find_spec", lambda _: None)
    (tmp_path / "trial.sav").write_bytes(b"$FL2")

    with pytest.raises(CommandError, match=r"rebandit\[stats\]"):
        analysed(tmp_path / "trial.sav")


UNNAMED = SKIPPING.rename(columns={"study_day": "d", "slot": "when"})
COUNTED = SKIPPING.groupby("id").cumcount() + 1
NAMED = ["--day", "d", "--time-of-day", "when"]
DATES = pd.Timestamp("2031-03-09") + pd.to_timedelta(UNNAMED.d, "D")


@pytest.mark.parametrize(
    ("frame", "options"),
    [
        (SKIPPING, []),
        (UNNAMED, NAMED),
        (UNNAMED.sample(frac=1, random_state=0), NAMED),
        (UNNAMED.assign(d=DATES), NAMED),
        (UNNAMED.replace({"morning": "8:00", "evening": "19:30"}), NAMED),
        (UNNAMED.assign(n=2 * UNNAMED.d - (UNNAMED.when == "morning")), ["--point", "n"]),
        (UNNAMED.assign(evening=UNNAMED.when == "evening"), []),
    ],
)
def test_a_pilot_that_skips_points_gives_the_evenings_effect(priors, frame, options):
    assert priors(frame, *options)["evening"] == pytest.approx(3.94, abs=0.05)


@pytest.mark.parametrize(
    ("frame", "draft"),
    [
        (UNNAMED, DRAFT),
        (UNNAMED.assign(decision=COUNTED), DRAFT),
        (UNNAMED.assign(decision=COUNTED, day=UNNAMED.d), DRAFT),
        (UNNAMED.assign(day=UNNAMED.d, time_of_day=UNNAMED.when.str[::-1]), DRAFT),
        (UNNAMED.assign(evening=0), f'delayed_cost = "learned"\n{DRAFT}'),
        (UNNAMED.assign(evening=0), f'state.last = {{ from = "reward" }}\n{DRAFT}'),
    ],
)
def test_which_point_a_row_is_is_never_guessed(priors, frame, draft):
    with pytest.raises(CommandError, match=r"may skip decision points.*--day and --time-of-day"):
        priors(frame, draft=draft)


def test_a_lag_counts_points_and_not_rows(saved):
    numbered = TRIAL.assign(n=TRIAL.groupby("id").cumcount() + 1)
    gappy = numbered.sample(frac=0.8, random_state=0).sort_index()
    expected = effect(saved(gappy), "--lag", 1, "--point", "n")

    assert effect(saved(gappy), "--lag", 1) == expected
    path = saved(gappy.drop(columns=["day", "time_of_day"]))
    with pytest.raises(CommandError, match="may skip decision points"):
        effect(path, "--lag", 1)
    assert effect(path, "--lag", 1, "--point", "(rows)") != expected


def test_a_weekend_comes_from_dates_or_is_not_estimated(priors):
    draft = DRAFT.replace("evening = {} }", "evening = {}, weekend = {} }")
    draft = f'state.weekend = {{ from = "weekend" }}\n{draft}'
    dates = DATES + pd.to_timedelta(UNNAMED.id.str[1:].astype(int), "D")
    frame = UNNAMED.assign(outcome=UNNAMED.outcome + 3 * (dates.dt.day_of_week >= 5))

    assert priors(frame.assign(d=dates), *NAMED, draft=draft)["weekend"] == pytest.approx(
        3, abs=0.4
    )
    assert priors(frame, *NAMED, draft=draft)["weekend"] == 0


def test_a_pilot_gives_each_value_of_a_category_its_prior(priors):
    places = np.random.default_rng(2).choice(["Home", "work", "gym"], len(TRIAL))
    frame = TRIAL.assign(
        place=places, outcome=TRIAL.outcome + 2 * (places == "work") - (places == "gym")
    )
    draft = DRAFT.replace("evening = {} }", "evening = {}, place = {} }")
    draft = f'state.place = {{ values = ["home", "work", "gym"] }}\n{draft}'

    found = priors(frame, draft=draft)

    assert (found["place[work]"], found["place[gym]"]) == pytest.approx((2, -1), abs=0.4)
    with pytest.raises(CommandError, match="'shop' is not home, work or gym"):
        priors(frame.replace("gym", "shop"), draft=draft)


def test_a_further_outcome_is_analysed_by_its_name(saved):
    path = saved(TRIAL.assign(outcome_mood=2 * TRIAL.outcome))

    for name in ("mood", "outcome_mood"):
        assert effect(path, "--outcome", name) == pytest.approx(2 * WHOLE, abs=1e-4)
