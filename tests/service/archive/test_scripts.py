"""An archive's scripts print the figures of `rebandit analyze`, which are those of the export."""

import json
import re
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pytest

from app.cli.shared.terminal import CommandError
from app.service.archive.layout import decision_columns
from app.service.archive.people import PeopleColumns
from app.service.archive.scripts import analysis_scripts, reference_arms
from app.tabular.writer import csv_line
from app.trial.errors import Invalid
from app.trial.protocol.new import check_protocol
from tests.commands import rebandit
from tests.designs import WITH_ARMS

FIGURES = re.compile(
    r": (\S+), standard error [a-z ]*(\S+), 95% interval (\S+) to (\S+), p (\S+)$", re.M
)
NEEDS_R = pytest.mark.skipif(not shutil.which("Rscript"), reason="Rscript is not installed")
SCRIPTS = [
    pytest.param([sys.executable, "analysis.py"], id="python"),
    pytest.param(["Rscript", "analysis.R"], id="R", marks=NEEDS_R),
]


def figures_of_analyze(*arguments):
    try:
        report = json.loads(rebandit("analyze", *arguments, "--json").stdout)
    except (CommandError, Invalid):
        return []
    if "effects" in report:
        names = ("estimate", "standard_error", "ci_low", "ci_high", "p_value")
        return [[effect[name] for name in names] for effect in report["effects"]]
    return [
        [
            row["estimate"],
            row.get("se", row.get("se_of_log")),
            row["lower"],
            row["upper"],
            row["p_value"],
        ]
        for row in report["differences"] + report.get("risk_ratios", [])
        if row["estimate"] is not None
    ]


def compare_with_analyze(script, folder, monkeypatch):
    """Run the command that stands above each analysis, and return how many results each has."""
    monkeypatch.chdir(folder)
    finished = subprocess.run(script, capture_output=True, encoding="utf-8")
    assert finished.returncode == 0, finished.stderr
    counts = []
    for analysis in re.sub(r"\ANote.*", "", finished.stdout).strip().split("\n\n"):
        command = analysis.splitlines()[1].removeprefix("$ rebandit analyze ")
        printed = sorted([*map(float, figures)] for figures in FIGURES.findall(analysis))
        expected = sorted(figures_of_analyze(*shlex.split(command)))
        assert np.ravel(printed) == pytest.approx(np.ravel(expected), rel=2e-6), analysis
        assert all("of its logarithm" in line for line in re.findall("  risk ratio.*", analysis))
        counts.append(len(printed))
    return counts


@pytest.mark.parametrize("script", SCRIPTS)
def test_a_script_prints_the_figures_of_analyze(marked, monkeypatch, script):
    assert compare_with_analyze(script, marked.folder, monkeypatch) == [1] * 8


@pytest.mark.parametrize(("policy", "warns"), [("rebandit", True), ("fixed", False)])
def test_the_scripts_warn_of_an_arm_that_learns(policy, warns):
    scripts = analysis_scripts(
        [check_protocol(WITH_ARMS | {"policy": policy})], PeopleColumns(), {}
    )

    assert ["an arm that learned" in text for text in scripts.values()] == [warns, warns]


@pytest.mark.parametrize(
    "options",
    ["--controls mood", "--lag 1", "--factor tone", "--moderators site", "--stage später"],
)
def test_analyze_gives_the_exports_figures(marked, tmp_path, options):
    exported = marked.study.service.http.get(f"{marked.study.path}/export.csv")
    (tmp_path / "export.csv").write_bytes(exported.content)
    arguments = ("--component", "walk", *options.split())

    archived = figures_of_analyze(marked.folder / "decisions.csv", *arguments)

    assert archived
    expected = figures_of_analyze(tmp_path / "export.csv", *arguments)
    assert np.ravel(archived) == pytest.approx(np.ravel(expected), rel=1e-9)


def write_synthetic_tables(folder, rng, has_periods, risks):
    """Both tables have a `site`. With periods, the arm `untreated` is only in the second."""
    protocols = [check_protocol(WITH_ARMS)]
    columns = decision_columns(protocols)
    lines = [csv_line(column.heading for column in columns.values())]
    facts = {}
    for number in range(90):
        period = 1 + (has_periods and number >= 40)
        arm = list(risks)[number % (2 if has_periods and period == 1 else 3)]
        site = "west" if number == 0 else ["north", "south"][rng.integers(2)]
        for index in range(1, 5):
            probability = 0.0 if arm == "untreated" else rng.uniform(0.2, 0.8)
            cells = {"participant_id": f"p{number}", "participant_number": number + 1}
            cells |= {"index": index, "available": 1, "probability": probability}
            cells |= {"action": int(rng.random() < probability), "excluded": 0}
            cells |= {"reward": rng.normal() if rng.random() < 0.9 else None, "arm_drawn": 1}
            cells |= {"arm": arm, "stratum": site, "allocation_period": period}
            lines.append(csv_line(map(cells.get, columns)))
        outcome = int(rng.random() < risks[arm]) if number % 11 else None
        facts[f"p{number}"] = [outcome, rng.normal(50, 9), int(rng.integers(1, 4))]
    people = PeopleColumns(["quit", "years", "site"], facts, "quit", ["years", "site"], ["site"])
    files = {"decisions.csv": "".join(lines), "people.csv": "".join(people.lines())}
    for name, text in (
        files | analysis_scripts(protocols, people, reference_arms(protocols[0], ["untreated"]))
    ).items():
        (folder / name).write_text(text, encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS)
@pytest.mark.parametrize(
    ("has_periods", "untreated_risk", "counts"),
    [(False, 0.3, [6, 1, 3]), (True, 0.3, [6, 1, 3]), (False, 0.0, [4, 1, 3])],
)
def test_a_script_follows_analyze_in_risks_periods_and_coded_controls(
    tmp_path, monkeypatch, script, has_periods, untreated_risk, counts
):
    risks = {"adaptive": 0.6, "coin": 0.4, "untreated": untreated_risk}
    write_synthetic_tables(tmp_path, np.random.default_rng(7), has_periods, risks)

    assert compare_with_analyze(script, tmp_path, monkeypatch) == counts


def test_the_others_are_set_against_the_one_arm_that_never_sends_or_a_named_one():
    keys = {"design": "custom", "times_of_day": ["noon"], "reward": {"min": 0, "max": 1}}
    keys["stages"] = {"later": {"day": 3, "arms": {"more": {}, "stop": {"send": "never"}}}}
    arms = {"adaptive": {}, "usual_care": {"send": "never"}}
    protocol = check_protocol(keys | {"arms": arms})
    with_two = check_protocol(keys | {"arms": arms | {"waiting": {"send": "never"}}})

    assert reference_arms(protocol, []) == {None: "usual_care", "later": "stop"}
    assert reference_arms(protocol, ["more", "adaptive"]) == {None: "adaptive", "later": "more"}
    assert reference_arms(with_two, []) == {"later": "stop"}
    for asked in (["control"], ["more", "stop"]):
        with pytest.raises(Invalid, match="versus"):
            reference_arms(protocol, asked)
