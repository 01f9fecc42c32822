import os
import pty
import re
import shlex
import signal
import subprocess
from uuid import uuid4

import httpx
import pytest

from app.postgres.embedded import EmbeddedPostgres
from app.trial.protocol.new import check_protocol, default_protocol
from simulator.in_process import play_in_process
from simulator.policies import POLICIES, with_changes
from simulator.testbed.synthetic import default_cohort
from simulator.trial import Trial
from simulator.worlds.paper import ENVIRONMENTS, draw_participants
from tests.designs import play_over_http
from tests.harness import ADMIN_KEY, PATIENCE_SECONDS, Study, wait_for
from tests.messy import assert_verifies
from tests.processes import BIN, environment, error_line, output, run, serving
from tests.visitor import Visitor


def lines_of(finished):
    rows = (re.split(r"\s{2,}", line.strip()) for line in output(finished).splitlines())
    return {row[0]: row[1] for row in rows if len(row) == 2}


@pytest.fixture
def simulate(service, user_models):
    small = ["--participants", 5, "--days", 3, "--user-models", user_models]
    return lambda *arguments, key=ADMIN_KEY: run(
        "rebandit-sim", "run", "--url", service.url, "--key", key, *small, *arguments
    )


def test_the_demo_plays_a_trial_apart_from_the_users_database_and_stops(tmp_path):
    arguments = ["demo", "--participants", 3, "--days", 15, "--data-dir", tmp_path]
    finished = run("rebandit-sim", *arguments, database_url="not to be used")
    summary = lines_of(finished)

    assert (summary["decisions"], summary["rewards learned from"]) == ("90", "90")
    assert (summary["posterior updates"], summary["hyperparameter updates"]) == ("16", "2")
    assert (summary["fallbacks"], summary["incidents"]) == ("0", "0")
    assert re.fullmatch(r"p50 [\d.]+ ms, p95 [\d.]+ ms, p99 [\d.]+ ms", summary["latency"])
    assert not EmbeddedPostgres(tmp_path).is_running()
    command, key = re.findall(r"^    (.+)$", finished.stdout, re.MULTILINE)
    with serving(*shlex.split(command)[2:], admin_key="") as again:
        assert "Rehearsal" in Visitor(again.url, key).get("/studies/demo").text


def test_in_a_terminal_the_demo_ends_in_the_console_until_ctrl_c(tmp_path):
    opener, opened = tmp_path / "browser", tmp_path / "opened"
    opener.write_text(f'#!/bin/sh\necho "$1" > {opened}.part; mv {opened}.part {opened}')
    opener.chmod(0o700)
    command = [BIN / "rebandit-sim", "demo", "--data-dir", tmp_path / "data"]
    ours, theirs = pty.openpty()
    with subprocess.Popen(
        [*command, "--participants", "2", "--days", "1"],
        env=environment() | {"BROWSER": str(opener)},
        stdin=theirs,
        stdout=theirs,
        stderr=subprocess.DEVNULL,
    ) as demo:
        try:
            wait_for(opened.exists)
            link = opened.read_text().strip()
            page = httpx.get(link, follow_redirects=True, trust_env=False)
            assert (page.url.path, "Overview" in page.text) == ("/console/studies/demo", True)
            assert httpx.get(link + "x", trust_env=False).status_code == 404
            demo.send_signal(signal.SIGINT)
            demo.wait(timeout=PATIENCE_SECONDS)
        finally:
            demo.terminate()

    assert demo.returncode == 0
    assert link in os.read(ours, 10_000).decode()
    assert not EmbeddedPostgres(tmp_path / "data").is_running()


def test_ctrl_c_stops_the_demo_and_its_database(tmp_path):
    command = [BIN / "rebandit-sim", "demo", "--data-dir", tmp_path]
    with subprocess.Popen(command, env=environment(), stderr=subprocess.PIPE, text=True) as demo:
        wait_for(EmbeddedPostgres(tmp_path).is_running)
        demo.send_signal(signal.SIGINT)
        assert "Traceback" not in demo.stderr.read()

    assert demo.returncode == 130
    assert not EmbeddedPostgres(tmp_path).is_running()


def test_a_seed_gives_the_same_trial_at_any_concurrency(service, simulate):
    def decisions(*arguments):
        study = Study(service, uuid4().hex)
        output(simulate("--study", study.id, *arguments))
        return study.sql(
            "SELECT participant_id, index, probability, action, reward FROM decisions "
            "JOIN rewards USING (study_id, participant_id, index) "
            "WHERE study_id = :study ORDER BY 1, 2"
        )

    alone = decisions("--concurrency", 1)

    assert len(alone) == 30
    assert decisions("--concurrency", 8) == alone
    assert decisions("--seed", 1) != alone


def test_it_never_writes_to_an_existing_study(service, simulate):
    live = service.study("live")

    assert "already a study" in error_line(simulate("--study", live.id))
    assert (live.count("participants"), live.count("decisions")) == (1, 0)


def test_a_wrong_key_is_one_line(simulate):
    assert "401: the key is unknown" in error_line(simulate(key="wrong"))


@pytest.mark.parametrize(
    ("policy", "environment"),
    [
        ("rebandit", "minimal"),
        ("rebandit-paper", "high-low50"),
        ("rebandit-learned", "minimal-high100"),
        ("rebandit-recommended", "low-high50"),
        ("blr", "low"),
        ("random", "high-high50"),
    ],
)
def test_a_trial_is_the_same_over_http_and_in_process(service, policy, environment):
    protocol = with_changes(default_protocol(), days=9, **POLICIES[policy])
    assert_same_over_http_and_in_process(service, protocol, environment)


def assert_same_over_http_and_in_process(service, protocol, environment):
    def trial():
        everyone = draw_participants(default_cohort(), ENVIRONMENTS[environment], 5, 9, 7)
        return Trial(protocol, 7, everyone)

    study = play_over_http(service, trial())
    course = play_in_process(local := trial()).of()

    assert study.sql(
        "SELECT action, reward, probability FROM decisions JOIN rewards "
        "USING (study_id, participant_id, index) WHERE study_id = :study "
        "ORDER BY participant_id, index"
    ) == [
        row
        for person, chances in zip(local.participants, course.probabilities, strict=True)
        for row in zip(person.actions, person.rewards, chances, strict=True)
    ]


def test_the_newer_protocol_keys_act_alike_over_http_and_in_process(service):
    keys = {
        "days": 9,
        "state": {"lately": {"from": "action", "window": 4}, "weekend": {"from": "weekend"}},
        "advantage": {"lately": {"mean": 0, "sd": 0.3}, "weekend": {"mean": 0, "sd": 0.3}},
        "warm_up": {"days": 1, "participants": 3},
        "max_messages_per_day": 1,
        "update_every_days": 2,
    }
    assert_same_over_http_and_in_process(service, check_protocol(keys), "minimal")


def test_realistic_phones_are_messy_and_never_refused(service, simulate):
    study = Study(service, uuid4().hex)
    habits = ["--realistic", "--stagger-days", 2, "--late", 0.2, "--dropouts", 0.5]
    habits += ["--travellers", 0.8, "--corrections", 0.8]
    output(simulate("--study", study.id, "--participants", 12, "--days", 5, *habits))

    people = study.items("/participants")
    for field in ("start_date", "timezone", "status"):
        assert len({person[field] for person in people}) > 1
    assert study.count("rewards") < study.count("decisions") < study.count("reports") < 12 * 11
    # The testbed's people do differ more than the default protocol lets twelve of them show.
    truthful = {"silent_participant", "variances_held_back"}
    assert {found["kind"] for found in study.items("/incidents")} <= truthful
    changes = study.items("/changes")
    assert {name for change in changes for name in change["after"]} >= {"timezone", "start_date"}
    assert {"reinstate", "resume"} & {change["action"] for change in changes}
    assert_verifies(study)
