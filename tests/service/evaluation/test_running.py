"""Evaluations as staff start and see them: by the API, in the console and by the command."""

import json
import os

import psutil
import pytest

from app.service.evaluation import running
from app.service.studies import background_process
from tests.commands import rebandit
from tests.console.html_forms import form_in
from tests.console.test_browser import page  # noqa: F401
from tests.console.test_pages import words_of
from tests.designs import HYPERTENSION
from tests.evaluations import ENDLESS_EVALUATION, ended, evaluated, stop_any_evaluation
from tests.harness import (
    ADMIN_KEY,
    PATIENCE_SECONDS,
    Study,
    expect,
    refusal,
    running_service,
    wait_for,
)
from tests.hypertension import play_days, start_trial
from tests.processes import error_line, output, run
from tests.scenario_runs import followed
from tests.visitor import Visitor

WALK = {"component": "walk"}


@pytest.fixture(scope="module")
def trial(service):
    study = start_trial(service, HYPERTENSION, max_messages_per_day=3)
    play_days(study, range(1, 7))
    return study


@pytest.fixture(autouse=True)
def little_niceness(service, monkeypatch):
    """At the lowest priority, a busy machine would starve it."""
    monkeypatch.setattr(background_process, "_LOWEST_PRIORITY", os.nice(0) + 1)
    yield
    stop_any_evaluation(service)


def looks(study):
    actions = study.items("/actions?limit=500")
    return [(one["subject"], one["reason"]) for one in actions if one["action"] == "view_results"]


def process_of(study):
    children = psutil.Process().children()
    (process,) = (one for one in children if one.status() != "zombie" and study.id in one.cmdline())
    return process


def test_the_api_starts_one_and_logs_its_start_and_each_look_at_its_result(trial):
    before = len(looks(trial))

    started = trial.post("/evaluations", WALK | {"reruns": 3, "reason": "the paper"})

    number = expect(started, 202)["id"]
    finished = ended(trial, number)
    assert started.headers["location"] == f"{trial.path}/evaluations/{number}"
    assert (finished["status"], finished["progress"]) == ("finished", 1)
    assert trial.get("/evaluations/latest?component=walk&reason=again") == finished
    name = f"evaluation {number} of learning in walk"
    assert looks(trial)[before:] == [
        (f"{name}, started against 0.5 with 3 reruns and the seed 1", "the paper"),
        (name, None),
        (name, "again"),
    ]
    in_this_process = evaluated(trial, **WALK).personalisation.tests
    tests = finished["result"]["personalisation"]["tests"]
    assert [test["conclusion"] for test in tests] == [test.conclusion for test in in_this_process]


def test_one_runs_at_a_time_at_a_low_priority_until_it_is_stopped(trial):
    number = expect(trial.post("/evaluations", WALK | ENDLESS_EVALUATION), 202)["id"]
    process = process_of(trial)
    assert process.nice() > os.nice(0)
    assert "postgresql" not in " ".join(process.cmdline())
    assert "only one" in refusal(trial.post("/evaluations", {}), 409, "already_started")

    stopped = expect(trial.post(f"/evaluations/{number}/stop", {"reason": "too long"}), 200)

    assert stopped["status"] == "stopped"
    assert evaluated(trial, reruns=0)  # at once
    assert not process.is_running()
    assert trial.get(f"/evaluations/{number}")["result"] is None


def test_one_whose_process_is_killed_says_so(trial):
    number = expect(trial.post("/evaluations", WALK | ENDLESS_EVALUATION), 202)["id"]

    process_of(trial).kill()

    assert "killed by signal 9" in ended(trial, number)["failure"]


def test_one_that_a_dead_worker_or_a_backup_left_running_is_ended(trial):
    evaluated(trial, reruns=0)
    ((number,),) = trial.sql(
        "UPDATE evaluations SET status = 'running', result = NULL "
        "WHERE id = (SELECT max(id) FROM evaluations) RETURNING id"
    )

    running.end_if_abandoned(trial.service.runtime)

    assert trial.get(f"/evaluations/{number}")["failure"] == "it was interrupted"


def test_a_result_survives_a_backup_and_a_restore(
    create_database, migrated, empty_database, tmp_path
):
    with create_database(migrated) as url, running_service(url) as service:
        study = service.study()
        study.play([2, 0, 3, 1])
        evaluated(study)
        before = study.get("/evaluations/latest")
        rebandit("db", "backup", tmp_path / "trial.dump", database_url=url)
    rebandit("db", "restore", tmp_path / "trial.dump", database_url=empty_database)

    with running_service(empty_database) as service:
        restored = Study(service, study.id)
        assert restored.get("/evaluations/latest") == before
        evaluated(restored, reruns=0)
        assert restored.get("/evaluations/latest")["id"] > before["id"]


def test_a_study_has_only_its_own(trial, study):
    evaluated(trial, reruns=0)
    number = trial.get("/evaluations/latest")["id"]

    for path in (f"/evaluations/{number}", "/evaluations/latest"):
        refusal(study.service.http.get(study.path + path), 404, "not_found")
    refusal(study.post(f"/evaluations/{number}/stop", {"reason": "r"}), 404, "not_found")


def test_results_starts_one_and_shows_it_only_in_a_logged_look(trial):
    visitor = Visitor(trial.service.url, ADMIN_KEY)
    results = f"/studies/{trial.id}/results"

    started = form_in(visitor.get(results), "/evaluations").send(visitor, **WALK, reruns="19")
    wait_for(lambda: "refresh" not in followed(visitor, started).headers)
    progress = followed(visitor, started)
    shown = form_in(progress).send(visitor, reason="the board asked")

    assert looks(trial)[-1][0].startswith("evaluation")
    assert looks(trial)[-1][1] == "the board asked"
    result = trial.get("/evaluations/latest?component=walk")["result"]
    conclusions = [
        result["against_fixed"]["conclusion"],
        *(test["conclusion"] for test in result["personalisation"]["tests"]),
    ]
    for conclusion in conclusions:
        assert conclusion in words_of(shown)
        assert conclusion not in words_of(progress) + words_of(visitor.get(results))
    assert shown.text.count('class="marker"') == 2
    assert "has the data until" in words_of(shown)


@pytest.mark.slow
def test_a_browser_follows_one_to_its_plots(trial, page):  # noqa: F811
    page.set_default_timeout(1_000 * PATIENCE_SECONDS)
    page.goto(f"{trial.service.url}/console/studies/{trial.id}/results")
    page.get_by_label("Your key").fill(trial.service.key("auditor", trial.id))
    page.keyboard.press("Enter")
    form = page.locator("form[action$='/evaluations']")
    form.get_by_label("Component").select_option("walk")
    form.get_by_label("Reruns for each test").fill("39")

    page.get_by_role("button", name="Start an evaluation").click()
    page.get_by_text("It has finished.").wait_for()
    page.get_by_role("button", name="Show the results").click()

    page.get_by_role("img", name="By home: the reruns and this trial").wait_for()
    assert page.evaluate("document.body.scrollWidth") == page.viewport_size["width"]


def test_results_offers_none_where_nothing_learns(service):
    study = service.study(policy="fixed")

    results = Visitor(service.url, ADMIN_KEY).get(f"/studies/{study.id}/results")

    assert "Show the results" in results.text
    assert "Start an evaluation" not in results.text


def command(trial, *arguments):
    url = trial.service.runtime.database_url
    return run("rebandit", "evaluate", trial.id, "--jobs", 1, *arguments, database_url=url)


def test_the_command_prints_only_json_and_stores_it(trial):
    printed = output(command(trial, "--component", "walk", "--reruns", 2, "--json"))

    assert json.loads(printed) == trial.get("/evaluations/latest?component=walk")


@pytest.mark.slow
def test_the_command_answers_in_words_and_plots(trial, tmp_path):
    plot = tmp_path / "evaluation.svg"

    printed = output(command(trial, "--component", "walk", "--reruns", 2, "--plot", plot))

    assert "Did learning in walk do better" in printed
    assert "- Habituation" in printed
    assert "effect differed with home" in printed
    assert "By home (p = " in plot.read_text()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--probability", "nan"], "probability"),
        (["--reruns", "-1"], "reruns"),
        (["--plot", "a.txt"], "--plot"),
        (["--plot", "/no such folder/a.png"], "a folder that exists"),
    ],
)
def test_the_command_refuses_bad_options_before_it_looks(trial, arguments, cause):
    before = looks(trial)

    assert cause in error_line(command(trial, *arguments))
    assert looks(trial) == before
