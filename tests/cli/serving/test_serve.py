import json
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import httpx
import psutil
import pytest

from app.postgres.embedded import EmbeddedPostgres
from tests.faults.rig import gone
from tests.harness import ADMIN_KEY, SEED, Service, bearer, expect, held_inserts, report, wait_for
from tests.processes import error_line, output, run, serving

REWARDS = [0, 3, 2, 1, 3, 3, 0, 2]


def test_kill_9_in_mid_decision_and_mid_update_changes_nothing(tmp_path, study):
    undisturbed = study.play(REWARDS)
    embedded = EmbeddedPostgres(tmp_path)

    with embedded.in_use() as url, ThreadPoolExecutor(1) as pool:
        with serving(data_dir=tmp_path) as first:
            trial = Service(first.url, url).study()
            answers = trial.play(REWARDS[:3])
            trial.go_to(4)
            with held_inserts(trial.service, "decisions") as held:
                lost = pool.submit(trial.decide, 4, report(REWARDS[3]))
                held()
                first.process.kill()
                assert isinstance(lost.exception(), httpx.TransportError)
        with serving(data_dir=tmp_path) as second:
            trial.service = Service(second.url, url)
            answers.append(expect(trial.decide(4, report(REWARDS[3])), 201))
            with held_inserts(trial.service, "participant_posteriors") as held:
                pool.submit(trial.go_to, 5)
                held()
                second.process.kill()
        with serving(data_dir=tmp_path) as third:
            trial.service = Service(third.url, url)
            answers += trial.play(REWARDS[4:], first=5)

            assert answers == undisturbed
            assert expect(trial.decide(2, report(REWARDS[1])), 200) == answers[1]
            assert [job["attempts"] for job in trial.items("/jobs")] == [1, 2, 1]
            for secret in (ADMIN_KEY, SEED, trial.token, "finished_ema"):
                assert secret not in third.log()


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_the_first_key_is_shown_once_and_an_orphaned_database_is_picked_up(tmp_path, stop):
    embedded = EmbeddedPostgres(tmp_path)
    with serving("--data-dir", tmp_path, admin_key="", cold=True) as first:
        (key,) = [line.rpartition(" ")[2] for line in first.banner if "Admin key" in line]
        first.process.kill()
    assert embedded.is_running()

    with serving("--data-dir", tmp_path, admin_key="", cold=True) as second:
        output(run("rebandit", "study", "create", "beside", data_dir=tmp_path))
        response = httpx.get(f"{second.url}/v1/studies", headers=bearer(key), trust_env=False)
        second.process.send_signal(stop)
        second.process.wait()

        assert [study["id"] for study in expect(response, 200)["items"]] == ["beside"]
        assert not any("key" in line.lower() for line in second.banner[1:])
        assert {json.loads(line)["level"] for line in second.log().splitlines()} == {"INFO"}
    assert not embedded.is_running()


def test_two_workers_on_a_database_url_run_each_night_once_and_leave_no_orphan(empty_database):
    url = empty_database.replace("postgresql://", "postgres://")
    with serving("--workers", 2, database_url=url) as started:
        study = Service(started.url, url).study()
        study.play(REWARDS)
        assert [job["attempts"] for job in study.items("/jobs")] == [1, 1, 1]

        workers = psutil.Process(started.process.pid).children()
        started.process.kill()

    assert len(workers) >= 2
    wait_for(lambda: all(map(gone, workers)))


def test_a_taken_port_is_one_line(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        finished = run("rebandit", "serve", "--port", taken.getsockname()[1], data_dir=tmp_path)

    assert "in use" in error_line(finished)
