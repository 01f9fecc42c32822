import csv
import json
import signal
import subprocess
from types import SimpleNamespace

import pytest
from distributed import LocalCluster

from app.cli.shared.terminal import CommandError
from app.trial.protocol.new import default_protocol
from simulator.experiment.journal import open_journal
from simulator.experiment.outcome import Outcome, Run, Setup, play, read_outcome
from simulator.experiment.plan import ACTION_COSTS, Plan, run_plan
from simulator.experiment.results import tabulate
from simulator.testbed.synthetic import default_cohort
from simulator.worlds.paper import PaperPopulation
from tests.commands import rebandit_sim
from tests.harness import wait_for
from tests.processes import BIN, environment, error_line, output, run
from tests.walking import EXAMPLES

SMALL = ["--participants", "6", "--days", "8", "--environments", "minimal,high-high100"]
SMALL += ["--policies", "rebandit,blr,random", "--trials", "6", "--tuning-trials", "2"]
FILES = ("results.csv", "trials.csv", "report.html")


@pytest.fixture(scope="module")
def setup():
    return Setup({None: PaperPopulation(default_cohort())}, default_protocol(), 120)


def rows_of(folder):
    return list(csv.DictReader((folder / "results.csv").read_text().splitlines()))


def results_in(folder):
    return {file: (folder / file).read_text() for file in FILES}


def small_experiment(folder, user_models):
    return ["experiment", "--out", folder, *SMALL, "--user-models", user_models]


@pytest.fixture(scope="module")
def alone(tmp_path_factory, user_models):
    """The folder of an experiment that ran on one core."""
    folder = tmp_path_factory.mktemp("experiment") / "alone"
    output(run("rebandit-sim", *small_experiment(folder, user_models), "--jobs", 1))
    return folder


@pytest.fixture(scope="module")
def interrupted(tmp_path_factory, user_models):
    """The same experiment, stopped by Ctrl-C after a few trials."""
    folder = tmp_path_factory.mktemp("experiment") / "resumed"
    command = [BIN / "rebandit-sim", *small_experiment(folder, user_models)]
    journal = folder / "journal.jsonl"
    with subprocess.Popen(command, env=environment(), stderr=subprocess.PIPE, text=True) as first:
        wait_for(lambda: journal.exists() and journal.read_text().count("\n") > 3)
        first.send_signal(signal.SIGINT)
        complaints = first.stderr.read()
    return SimpleNamespace(
        folder=folder, status=first.returncode, complaints=complaints, journal=journal.read_text()
    )


@pytest.fixture(scope="module")
def resumed(interrupted, user_models):
    """Its folder, once it was finished on two cores."""
    folder, torn = interrupted.folder, '[["minimal","reb'  # as a power cut leaves it
    (folder / "journal.jsonl").write_text(interrupted.journal + torn)
    output(run("rebandit-sim", *small_experiment(folder, user_models), "--jobs", 2))
    return folder


def test_ctrl_c_stops_an_experiment_without_a_traceback(interrupted):
    assert (interrupted.status, "Traceback" in interrupted.complaints) == (130, False)


def test_results_are_the_same_when_resumed_on_two_cores(alone, resumed):
    assert results_in(resumed) == results_in(alone)


def test_a_resumed_experiment_repeats_no_trial(interrupted, resumed):
    journal = (resumed / "journal.jsonl").read_text()
    lines = journal.splitlines()

    assert journal.startswith(interrupted.journal)
    assert len(set(lines)) == len(lines)


def test_results_are_the_same_on_a_cluster(alone, tmp_path, user_models):
    folder = tmp_path / "cluster"

    with LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        scheduler = "--scheduler", cluster.scheduler_address
        output(run("rebandit-sim", *small_experiment(folder, user_models), *scheduler))

    assert results_in(folder) == results_in(alone)


def test_the_results_have_a_row_for_each_policy_in_each_environment(alone):
    assert results_in(alone)["results.csv"].startswith(
        "environment,policy,action_cost,trials,mean_total_reward,ci95,gain_over_random,gain_ci95,"
        "wins_over_blr,constant\n"
    )
    assert len(rows_of(alone)) == 6


def test_the_report_embeds_its_figures(alone):
    report = results_in(alone)["report.html"]

    assert report.count('src="data:image/svg') == report.count("src=") == 4


def test_lambda_is_tuned_on_seeds_that_are_not_reported(setup):
    seeds = {}

    def play_all(label, runs):
        seeds.setdefault(label.startswith("Tuning"), set()).update(run.seed for run in runs)
        return {r: Outcome(r, -abs((r.action_cost or 0) - 0.5), 0, [], [], []) for r in runs}

    plan = Plan(setup, ["minimal"], ["rebandit", "blr"], 30, 8, 3, None)
    results = tabulate(plan, run_plan(plan, play_all))

    assert [(r.action_cost, r.gain_over_random) for r in results] == [(0.5, 0.5)] * 2
    assert [r.wins_over_blr for r in results] == [0, None]
    assert (len(seeds[True]), len(seeds[False]), seeds[True] & seeds[False]) == (8, 30, set())


def test_learning_beats_random_under_high_habituation(setup):
    def total(policy, cost=None):
        return play(setup, Run("minimal-high100", policy, cost, 800_000)).mean_total_reward

    learners = [total("rebandit", 1.0), total("blr", 1.0), total("rebandit-learned")]

    assert min(learners) > total("random") + 3


@pytest.mark.parametrize("with_file", [False, True])
def test_the_cost_is_tuned_unless_it_is_written(tmp_path, user_models, with_file):
    (tmp_path / "p.toml").write_text("late_hours = 2")
    options = ["--out", tmp_path, "--environments", "low", "--policies", "blr", "--days", 2]
    options += ["--protocol", tmp_path / "p.toml"] * with_file + ["--user-models", user_models]

    output(run("rebandit-sim", "experiment", *options, "--trials", 1, "--jobs", 1))

    _, *trials = map(json.loads, (tmp_path / "journal.jsonl").read_text().splitlines())
    assert {Run(*trial[0]).action_cost for trial in trials} == {None, *ACTION_COSTS}


def test_a_teams_protocol_runs_as_written(tmp_path, user_models):
    (tmp_path / "p.toml").write_text("days = 3\naction_cost = 0.7\n[allocation]\nlower = 0.79")
    options = ["--out", tmp_path, "--protocol", tmp_path / "p.toml", "--environments", "low"]
    options += ["--user-models", user_models]

    output(run("rebandit-sim", "experiment", *options, "--trials", 1, "--jobs", 1))

    found = [(row["policy"], row["action_cost"]) for row in rows_of(tmp_path)]
    assert found == [("protocol", "0.7"), ("blr", "0.7"), ("random", ""), ("best-constant", "")]
    own = next(csv.DictReader((tmp_path / "trials.csv").read_text().splitlines()))
    assert float(own["send_rate"]) == pytest.approx(0.8, abs=0.06)
    assert "'greedy' is not one of" in error_line(
        run("rebandit-sim", "experiment", *options, "--policies", "greedy")
    )


@pytest.mark.parametrize(
    ("harm", "best"),
    [([], ["0.8"]), (["--slow-habituation", 4], ["0.2", "0.3"]), (["--drop-out", 0.1], ["0.2"])],
)
def test_the_best_constant_falls_where_messages_wear_off_or_drive_people_away(tmp_path, harm, best):
    options = ["--out", tmp_path, "--protocol", EXAMPLES / "brushing.toml", "--effect", 0.4, *harm]
    options += ["--policies", "random", "--days", 20, "--participants", 12, "--trials", 1]

    rebandit_sim("experiment", *options, "--jobs", 1)

    coin, constant = rows_of(tmp_path)
    assert (coin["constant"], constant["policy"]) == ("0.5", "best-constant")
    assert constant["constant"] in best


def test_a_folder_holds_one_experiment_at_a_time(tmp_path, setup):
    with (
        open_journal(tmp_path, setup.identity(), read_outcome),
        pytest.raises(CommandError, match="another experiment"),
        open_journal(tmp_path, setup.identity(), read_outcome),
    ):
        pass
    with (
        pytest.raises(CommandError, match="number of participants"),
        open_journal(tmp_path, setup._replace(participants=5).identity(), read_outcome),
    ):
        pass
