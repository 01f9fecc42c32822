"""No interval for an arm that learned comes without a warning."""

import json

import pytest

from benchmarks.arm_coverage import analyse_trials, coverages, worlds
from tests.commands import rebandit
from tests.designs import WHOLE, page, rehearse

STAGES = {
    "support": {
        "among": ["adaptive"],
        "day": 2,
        "arms": {"goes_on": {}, "stops": {"send": "never"}},
    }
}
LEARNED = "A policy was learned in "


@pytest.fixture(scope="module")
def trial(service, tmp_path_factory):
    study = rehearse(service, WHOLE | {"days": 2, "stages": STAGES, "stratify_by": []}, 16)
    export = tmp_path_factory.mktemp("learned") / "export.csv"
    export.write_text(service.http.get(f"{study.path}/export.csv").text)
    return study, export


def arms_warned_of(export, *options):
    warnings = json.loads(rebandit("analyze", export, *options, "--json").stdout)["warnings"]
    return [text.removeprefix(LEARNED).split(".")[0] for text in warnings if LEARNED in text]


@pytest.mark.parametrize("component", ["walk", "plan"])
def test_the_learned_arm_is_named_whichever_component_is_compared(trial, component):
    _, export = trial

    assert arms_warned_of(export, "--arms", "--component", component) == ["'adaptive'"]


def test_a_primary_outcome_gets_the_warning_too(trial, tmp_path):
    _, export = trial
    people = tmp_path / "people.csv"
    people.write_text("record_id,sbp\n" + "".join(f"p{n:03},{120 + n}\n" for n in range(1, 17)))

    assert arms_warned_of(export, "--arms", "--people", people, "--outcome", "sbp") == [
        "'adaptive'"
    ]


def test_a_stages_arm_is_named_only_if_it_learned_since_the_stage(trial):
    _, export = trial

    assert arms_warned_of(export, "--stage", "support", "--component", "walk") == ["'goes_on'"]


def test_results_shows_the_warning(trial):
    study, _ = trial

    assert LEARNED in page(study, "/results", component="walk")


def test_arms_that_did_not_learn_get_no_warning(trial, tmp_path):
    _, export = trial
    fixed = tmp_path / "fixed.csv"
    lines = export.read_text().splitlines(keepends=True)
    fixed.write_text("".join(line for line in lines if ",adaptive," not in line))

    assert arms_warned_of(fixed, "--arms", "--component", "walk") == []


def test_the_benchmark_finds_an_effect_only_where_there_is_one():
    true_effects = {
        name: [row[-1] for row in analyse_trials(world, "rebandit-recommended-2", 30, range(2))]
        for name, world in worlds().items()
    }

    assert true_effects["no effect"] == [0, 0]
    assert min(true_effects["0.2 sd"]) > 0


def test_the_benchmark_tells_a_trials_own_effect_from_the_average():
    assert coverages([(0, 2, 1), (4, 6, 5)]) == [1, 0]
