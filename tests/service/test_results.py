import json
import re
from contextlib import contextmanager
from random import Random
from types import SimpleNamespace

import pytest

from app.analysis.observations import Question, read_observations
from app.service.monitoring.watch import run_monitors
from tests.commands import rebandit
from tests.designs import page
from tests.harness import expect, refusal, running_service
from tests.messy import assert_verifies, play_messy_trial
from tests.processes import output, run
from tests.sensing import SENSING, sensed
from tests.timed import incidents


@contextmanager
def messy_trial(database):
    with running_service(database) as service:
        study = play_messy_trial(service, messages={"<b>tip": 1})
        expect(study.correct(1, 0.25, "p001"), 201)
        yield study


@pytest.fixture(scope="module")
def looks(create_database, migrated, tmp_path_factory):
    """Three looks at a trial's results, with its export and its staff's actions."""
    export = tmp_path_factory.mktemp("results") / "export.csv"
    with (
        create_database(migrated) as database,
        messy_trial(database) as trial,
        pytest.MonkeyPatch.context() as monkeypatch,
    ):
        monkeypatch.setattr("app.store.id_ranges._POINTS_AT_ONCE", 20)  # several ranges
        trial.staff("exclude", "p003")
        export.write_bytes(trial.service.http.get(f"{trial.path}/export.csv").content)
        return SimpleNamespace(
            export=export,
            by_state=trial.get("/results?moderator=evening"),
            by_time=trial.get("/results?moderator=time_of_day"),
            by_day=trial.get("/results?moderator=day&reason=the board asked"),
            actions=trial.items("/actions"),
        )


def analyse(export, *terms):
    options = [word for term in terms for word in ("--controls", term, "--moderators", term)]
    return json.loads(rebandit("analyze", export, *options, "--json").stdout)


def test_the_marginal_effect_is_what_analyze_finds_in_the_export(looks):
    by_day, whole = looks.by_day, analyse(looks.export)

    assert by_day["marginal"] | {"term": "intercept"} == pytest.approx(whole["effects"][0])
    assert (by_day["participants"], by_day["points"]) == (5, whole["rows_used"])


def test_a_moderated_effect_is_what_analyze_finds_in_the_export(looks):
    level, slope = analyse(looks.export, "evening")["effects"]
    _, trend = analyse(looks.export, "day")["effects"]

    for found in (looks.by_state["moderated"], looks.by_time["moderated"]):
        assert found["effects"][0] | {"term": "intercept"} == pytest.approx(level)
        assert found["effects"][1]["estimate"] == pytest.approx(
            level["estimate"] + slope["estimate"]
        )
        assert found["p_value"] == pytest.approx(slope["p_value"])
    assert looks.by_day["moderated"]["p_value"] == pytest.approx(trend["p_value"])


def test_each_look_at_the_results_is_logged(looks):
    logged = [(a["subject"], a["reason"]) for a in looks.actions if a["action"] == "view_results"]

    assert logged == [("by evening", None), ("by time_of_day", None), ("by day", "the board asked")]


def test_too_early_a_look_says_so(study):
    def look(query=""):
        return study.service.http.get(f"{study.path}/results{query}")

    assert "no randomised point" in refusal(look(), 409, "not_estimable")
    study.play([2, 2, 3])
    assert "need more than 2 participants" in refusal(look(), 409, "not_estimable")
    assert "engaged" in refusal(look("?moderator=age"), 422, "invalid_input")
    assert (
        "Too little is known" in study.service.http.get(f"{study.path}/report.html?closed=1").text
    )


@pytest.fixture(scope="module")
def board(create_database, migrated, tmp_path_factory):
    """A trial, with the closed and the open report for its board."""
    path = tmp_path_factory.mktemp("board") / "report.html"
    with create_database(migrated) as database, messy_trial(database) as trial:
        trial.staff("exclude", "p003", reason="<i>a test phone")
        expect(trial.amend(allocation={"upper": 0.7}), 201)
        output(
            run("rebandit", "report", trial.id, "--closed", "--out", path, database_url=database)
        )
        closed, opened = path.read_text(), trial.service.http.get(f"{trial.path}/report.html").text
        yield SimpleNamespace(trial=trial, closed=closed, opened=opened)


def test_the_boards_report_counts_what_happened(board):
    rows = dict(re.findall(r'<th scope="row">([^<]+)</th><td>([^<]*)', board.closed))
    points = board.trial.export()

    assert [rows[name] for name in ("Enrolled", "Finished", "Withdrawn", "Excluded")] == list(
        "6411"
    )
    for label, status in (
        ("Points with no report", "missed"),
        ("Points reported without a decision", "reported"),
    ):
        assert int(rows[label]) == sum(point["status"] == status for point in points) > 0
    sent = sum(int(point["action"]) for point in points)
    assert int(rows["Messages assigned"]) == int(rows["Messages of the kind &lt;b&gt;tip"]) == sent


def test_the_boards_report_lists_the_staffs_changes(board):
    assert "&lt;i&gt;a test phone" in board.opened
    assert "allocation upper: from 0.8 to 0.7" in board.closed


def test_the_open_report_unblinds_nobody(board):
    assert not re.search(r"0\.7|Messages assigned|Closed part|p00\d", board.opened)


def test_the_boards_report_is_self_contained(board):
    assert not re.search(r"<script|<link|src=|href=", board.closed)


def test_the_boards_report_holds_a_fingerprint_that_verifies(board):
    assert_verifies(board.trial, re.search(r"rebandit-1/[^<]+", board.closed)[0])


def test_missing_rewards_and_rewards_that_need_a_message_are_warned_of(service):
    """Synthetic: people reply to half of the messages, and skip half of the other points."""
    study, rng = service.study(**SENSING, policy="fixed"), Random(0)
    people = [f"q{number}" for number in range(8)]
    for who in people:
        study.enrol(who)
    for index in range(1, 11):
        study.go_to(index)
        for who in people:
            if expect(study.decide(index, sensed(), who), 201)["action"]:
                expect(study.reward(index, rng.randrange(2), who), 201)
            elif rng.random() < 0.5:
                expect(study.reward(index, 0, who), 201)
    run_monitors(service.runtime, service.runtime.study(study.id))

    shown = study.get("/results")

    export = service.http.get(f"{study.path}/export.csv").content
    analysed = read_observations(export, Question())
    assert shown["missing"] == {
        "with_message": 0,
        "without_message": analysed.missing.without_message,
    }
    assert shown["warnings"] == analysed.warnings
    assert len(shown["warnings"]) == 2
    closed = service.http.get(f"{study.path}/report.html?closed=true").text
    for text in (closed, page(study, "/results", moderator="")):
        assert all(warning in text for warning in shown["warnings"])
        assert "at 0% of the points with a message" in text
    assert "reward_needs_a_message" in incidents(study)
