"""The scenarios for an ethics board: their worlds, their figures and their page."""

import csv
import math
from statistics import fmean, stdev

import numpy as np
import pytest
import tomlkit

from app.cli.shared.terminal import CommandError
from app.trial.errors import Invalid
from app.trial.protocol.new import check_protocol
from simulator.recruitment import draw_trial
from simulator.scenarios.summaries import day_of_backing_off
from simulator.scenarios.worlds import TITLES, Assumptions, build_worlds
from tests.commands import rebandit_sim

PRIORS = {
    "baseline": {"intercept": {"mean": 0, "sd": 1, "random_effect_variance": 0.01}},
    "advantage": {"intercept": {"mean": 0, "sd": 1}},
    "noise_variance": 1,
}
NAME = "=<b>rare</b>"
DESIGN = PRIORS | {
    "design": "custom",
    "days": 14,
    "reward": {"min": -20, "max": 20},
    "action_cost": 0,
    "max_messages_per_day": 2,
    "arms": {"learned": {"share": 2}, "control": {"send": "never"}},
    "components": {
        "walk": {"times_of_day": ["morning", "noon"]},
        NAME: {"times_of_day": ["dawn"], "policy": "fixed", "fixed_probability": 0.25},
    },
    "times_of_day": ["dawn", "morning", "noon"],
    "stages": {
        "rest": {"day": 8, "among": ["learned"], "arms": {"on": {}, "off": {"send": "never"}}}
    },
}
OPTIONS = "--participants", 36, "--effect", 1, "--effect", f"{NAME}=0.5", "--jobs", 1


@pytest.fixture(scope="module", autouse=True)
def quick_calibration():
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr("simulator.worlds.modelled._MEASURED_POINTS", 3_000)
        yield


def scenarios(folder, *options, keys=DESIGN):
    (folder / "protocol.toml").write_text(tomlkit.dumps(keys))
    given = "--protocol", folder / "protocol.toml", "--out", folder / "out"
    return rebandit_sim("scenarios", *given, *options).stdout


def figures_in(folder):
    rows = csv.DictReader((folder / "out/scenarios.csv").read_text().splitlines())
    return {
        tuple(row[name] for name in ("world", "arm", "component", "measure")): float(
            row["value"] or "nan"
        )
        for row in rows
    }


@pytest.fixture(scope="module")
def played(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scenarios")
    return folder, scenarios(folder, *OPTIONS, "--trials", 3)


def test_messages_are_counted_by_arm_and_component_under_the_shared_cap(played):
    figures = figures_in(played[0])

    def weekly(arm, component, measure, world="hoped-for"):
        return figures[world, arm, component, f"messages_per_week_{measure}"]

    for world in TITLES:
        assert weekly("control", "", "most", world) == weekly("off", "", "most", world) == 0
        assert weekly("learned", "", "median", world) <= weekly("learned", "", "p95", world) <= 14
    assert weekly("on", f"'{NAME}", "mean") == pytest.approx(7 * 0.25, abs=0.5)
    assert weekly("on", "", "mean") == pytest.approx(
        weekly("on", "walk", "mean") + weekly("on", f"'{NAME}", "mean")
    )
    assert weekly("on", "walk", "median") >= 9 > 4 >= weekly("on", "walk", "median", "harmful")


def test_the_outcome_is_set_against_a_coin_and_against_sending_nothing(played):
    figures = figures_in(played[0])

    def of_walks(world, measure, arm="on"):
        return figures[world, arm, "walk", measure]

    for world, effect in (("hoped-for", 1), ("harmful", -1)):
        send_rate = of_walks(world, "messages_per_week_mean") / 14
        assert of_walks(world, "against_nothing") == pytest.approx(effect * send_rate, rel=0.06)
        assert of_walks(world, "against_a_coin") > 0.15
        assert of_walks(world, "against_a_coin", "control") == 0
    assert of_walks("no-effect", "against_nothing") == of_walks("no-effect", "against_a_coin") == 0
    assert of_walks("wears-off", "against_nothing") < 0.75 * of_walks(
        "hoped-for", "against_nothing"
    )
    assert figures["hoped-for", "on", f"'{NAME}", "against_a_coin"] < 0, "a coin sends more of them"


def test_the_learner_backs_off_from_harm_alone_and_the_tests_find_what_is_there(played):
    figures = figures_in(played[0])

    assert figures["harmful", "learned", "walk", "day_of_backing_off"] <= 3
    assert math.isnan(figures["hoped-for", "learned", "walk", "day_of_backing_off"])
    assert ("harmful", "learned", f"'{NAME}", "backed_off") not in figures
    for test in (
        ("", "walk", "effect_found"),
        ("learned", "walk", "difference_found"),
        ("on", "walk", "difference_found"),
    ):
        assert figures["hoped-for", *test] == 1
        assert figures["no-effect", *test] < 0.5


def test_the_page_states_its_assumptions_and_keeps_names_as_text(played):
    folder, printed = played
    page = (folder / "out/report.html").read_text()

    assert page.count("<img") == 3
    assert "<b>" not in page
    for words in (
        "All the people are simulated",
        "halves every 14 days",
        "seeds 0 to 2",
        *TITLES.values(),
    ):
        assert words in page
    assert "or 0.5 standard deviations" in page
    assert "it does not back off by itself" in printed


def test_it_resumes_and_refuses_to_mix_other_assumptions(played, tmp_path):
    (tmp_path / "out").mkdir()
    lines = (played[0] / "out/journal.jsonl").read_text().splitlines(keepends=True)
    (tmp_path / "out/journal.jsonl").write_text("".join(lines[:-2]) + lines[-2][:40])

    scenarios(tmp_path, *OPTIONS, "--trials", 3)

    for file in ("journal.jsonl", "scenarios.csv", "report.html"):
        assert (tmp_path / "out" / file).read_text() == (played[0] / "out" / file).read_text()
    with pytest.raises(CommandError, match="differs in its --leaving"):
        scenarios(tmp_path, *OPTIONS, "--leaving", 0.5)


@pytest.mark.parametrize(
    ("effect", "cause"),
    [
        ("wlak=0.1", "no component"),
        ("0,1", "no number"),
        ("-0.1", "above 0"),
        ("nan", "above 0"),
        (f"{NAME}=5", "no room for it, in the component ="),
    ],
)
def test_an_effect_that_cannot_be_meant_is_refused(tmp_path, effect, cause):
    with pytest.raises((CommandError, Invalid), match=cause):
        scenarios(tmp_path, f"--effect={effect}")


def test_one_person_for_one_day_still_gets_a_page(tmp_path):
    scenarios(tmp_path, "--participants", 1, "--days", 1, "--trials", 1, "--jobs", 1)

    page = (tmp_path / "out/report.html").read_text()
    assert all(
        words in page
        for words in ("shorter than a week", "has 14 days, but 1 were", "With only 1 of")
    )


def test_it_says_when_a_learner_starts_low_and_when_a_limit_crowds_a_component_out(tmp_path):
    early = {"times_of_day": ["morning"], "policy": "fixed", "fixed_probability": 0.5}
    keys = {"design": "custom", "preset": "recommended-2", "days": 8, "max_messages_per_day": 1}
    keys |= PRIORS | {
        "reward": {"min": -9, "max": 9},
        "components": {"tip": early, "walk": {"times_of_day": ["evening"]}},
    }
    keys["advantage"] = {"intercept": {"mean": -0.2, "sd": 1}}

    printed = scenarios(
        tmp_path, "--participants", 30, "--trials", 2, "--jobs", 1, "--effect", "walk=2", keys=keys
    )

    assert "add warm_up" in printed
    assert "is down to" not in printed
    assert "walk: the rules on earlier messages" in printed
    assert figures_in(tmp_path)["hoped-for", "", "walk", "capped"] == pytest.approx(0.5, abs=0.07)


@pytest.mark.parametrize(
    "scale",
    [{"reward": {"min": -20, "max": 20}, "noise_variance": 9}, {"reward": {"min": 0, "max": 1}}],
)
def test_each_world_is_what_the_page_says(scale):
    keys = {"design": "custom", "preset": "recommended-2", "times_of_day": ["noon"], "days": 15}
    protocol = check_protocol(
        keys | scale | {"baseline": ["intercept"], "advantage": ["intercept"]}
    )
    worlds = build_worlds(protocol, {}, Assumptions({None: 0.2}, 7, 0.3, 0, None))
    hoped_for = 0.2 * worlds["no-effect"][None].reward_sd

    def lives(world, action):
        people = draw_trial(worlds[world], "minimal", 1_500, protocol, 0).participants
        for person in people:
            for _ in range(15):
                person.respond(action)
        return people

    def effects(world):
        with_messages, without = ([p.rewards for p in lives(world, action)] for action in (1, 0))
        return (np.array(with_messages) - without) / hoped_for

    assert not effects("no-effect").any()
    assert effects("hoped-for").mean() == pytest.approx(1, abs=0.06)
    assert effects("harmful").mean() == pytest.approx(-1, abs=0.06)
    assert effects("wears-off").mean(axis=0)[[0, 7, 14]] == pytest.approx([1, 0.5, 0.25], abs=0.15)
    by_person = effects("people-differ").mean(axis=1)
    assert (fmean(by_person), stdev(by_person)) == pytest.approx((1, 2), abs=0.2)
    assert fmean(person.turn().silent for person in lives("drop-out", 0)) == pytest.approx(
        0.3, abs=0.03
    )


@pytest.mark.parametrize(
    ("probabilities", "day"),
    [
        ([0.5, 0.4, *[0.3] * 8], 3),
        ([0.5, 0.3, 0.4, *[0.3] * 7], 4),
        ([*[0.3] * 7, *[0.8] * 7], math.inf),
        ([*[0.5] * 8, 0.2, 0.2], math.inf),
        ([0.5, *[math.nan] * 6, 0.2, *[math.nan] * 6], 8),
    ],
)
def test_only_a_lasting_fall_is_backing_off(probabilities, day):
    assert day_of_backing_off(np.array(probabilities), 0.35) == day


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_figures(played, tmp_path):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        scenarios(tmp_path, *OPTIONS[:-2], "--trials", 3, "--scheduler", cluster.scheduler_address)

    assert (tmp_path / "out/scenarios.csv").read_text() == (
        played[0] / "out/scenarios.csv"
    ).read_text()
