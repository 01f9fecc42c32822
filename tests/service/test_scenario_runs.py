"""A run of the scenarios yields to the service, has none of its secrets, and ends with it."""

import os
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from subprocess import PIPE, Popen

import psutil
import pytest

from app.service.scenarios import running
from app.service.scenarios.cores import spare_cores
from app.service.studies import background_process
from tests.commands import rebandit
from tests.console.test_pages import words_of
from tests.harness import ADMIN_KEY, running_service, wait_for
from tests.processes import serving
from tests.scenario_runs import ENDLESS, ended, set_up, start
from tests.visitor import Visitor

ENDS = "SELECT status, failure FROM scenario_runs"


def command_under(pid):
    def find():
        for child in psutil.Process(pid).children():
            with suppress(psutil.Error):
                if "scenarios" in child.cmdline():
                    return child
        return None

    return wait_for(find)


def wait_until_gone(processes):
    def is_gone(process):
        with suppress(psutil.NoSuchProcess):
            return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
        return True

    # Less than the five minutes after which idle workers would end by themselves.
    wait_for(lambda: all(map(is_gone, processes)), 120)


def test_a_run_has_the_lowest_priority_and_no_secret_and_leaves_nothing_when_the_service_stops(
    database, monkeypatch
):
    for name in ("REBANDIT_SMTP_FROM", "PGPASSWORD", "ANY_OTHER"):
        monkeypatch.setenv(name, "a secret")
    with running_service(database) as service:
        admin = Visitor(service.url, ADMIN_KEY)
        start(admin, set_up(admin), **ENDLESS)
        command = command_under(os.getpid())
        options = dict(word.split("=", 1) for word in command.cmdline() if "=" in word)
        running.end_if_abandoned(service.runtime)  # as any other worker does

        assert service.sql(ENDS) == [("running", None)]
        assert command.nice() == 19
        assert "a secret" not in command.environ().values()
        assert int(options["--jobs"]) <= max(os.cpu_count() - 1, 1)
        assert Path(options["--out"]).is_dir()

    assert not command.is_running()
    assert not Path(options["--out"]).exists()
    assert service.sql(ENDS) == [("failed", "it was interrupted")]


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["stop", "crash"])
def test_the_workers_end_with_a_run(start_service, monkeypatch, ending):
    monkeypatch.setattr(running, "spare_cores", lambda: 2)
    monkeypatch.setattr(background_process, "_LOWEST_PRIORITY", 1)
    service = start_service()
    admin = Visitor(service.url, ADMIN_KEY)
    run = start(admin, set_up(admin), **ENDLESS)
    wait_for(lambda: service.sql("SELECT 1 FROM scenario_runs WHERE trials_done > 0"))
    command = command_under(os.getpid())
    workers = command.children()
    assert len(workers) >= 2
    assert {worker.nice() for worker in workers} == {command.nice()}

    if ending == "stop":
        admin.post(f"{run}/stop")
    else:
        command.kill()

    assert ("stopped this" if ending == "stop" else "killed by") in words_of(ended(admin, run))
    wait_until_gone([command, *workers])


@pytest.mark.slow
def test_the_workers_end_when_the_commands_input_closes(tmp_path):
    command = [sys.executable, "-m", "simulator", "scenarios", "--end-with-input", "--jobs=2"]
    command += ["--participants=2", "--days=2", "--trials=1000", f"--out={tmp_path}"]
    journal = tmp_path / "journal.jsonl"
    with Popen(command, stdin=PIPE, process_group=0) as child:
        wait_for(lambda: journal.exists() and journal.read_bytes().count(b"\n") > 1)
        workers = psutil.Process(child.pid).children()
        child.stdin.close()  # as the system does when a process dies

    assert len(workers) >= 2
    assert not (tmp_path / "report.html").exists()
    wait_until_gone(workers)


@pytest.mark.slow
def test_a_run_ends_with_a_service_that_is_killed_and_the_next_says_so(
    database, start_service, tmp_path, monkeypatch
):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with serving(database_url=database, cold=True) as killed:
        admin = Visitor(killed.url, ADMIN_KEY)
        run = start(admin, set_up(admin), **ENDLESS)
        command = command_under(killed.process.pid)
        killed.process.kill()

    wait_until_gone([command])
    assert "it was interrupted" in ended(Visitor(start_service().url, ADMIN_KEY), run).text


def test_a_restore_keeps_finished_runs_and_ends_the_one_that_was_under_way(
    database, empty_database, tmp_path
):
    with running_service(database) as service:
        admin = Visitor(service.url, ADMIN_KEY)
        run = start(admin, set_up(admin), **ENDLESS)
        service.sql(
            "INSERT INTO scenario_runs (design_id, assumptions, status, started_by, report) "
            "SELECT design_id, assumptions, 'finished', started_by, 'a report' FROM scenario_runs"
        )
        rebandit("db", "backup", tmp_path / "backup", database_url=database)
    rebandit("db", "restore", tmp_path / "backup", "--after-loss", database_url=empty_database)

    with running_service(empty_database) as restored:
        admin = Visitor(restored.url, ADMIN_KEY)

        assert "it was interrupted" in ended(admin, run).text
        assert admin.get("/scenario-runs/2/report").text == "a report"
        assert start(admin, set_up(admin), **ENDLESS) == "/scenario-runs/3"


def test_a_run_that_takes_too_long_or_cannot_start_fails_and_frees_the_turn(
    start_service, monkeypatch, tmp_path
):
    admin = Visitor(start_service().url, ADMIN_KEY)
    with monkeypatch.context() as broken:
        broken.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
        unstarted = ended(admin, start(admin, set_up(admin), **ENDLESS))
    monkeypatch.setattr(running, "MOST_HOURS", 0)

    too_long = ended(admin, start(admin, set_up(admin), **ENDLESS))

    assert "it could not start: No such file or directory" in unstarted.text
    assert "it took more than 0 hours" in too_long.text


@pytest.mark.parametrize(
    ("cores", "quota", "spare"),
    [(1, None, 1), (2, None, 1), (4, "max 100000", 3), (64, None, 4), (64, "350000 100000", 2)],
)
def test_a_core_is_left_free_also_under_a_containers_quota(
    tmp_path, monkeypatch, cores, quota, spare
):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(cores), raising=False)
    if quota:
        (tmp_path / "cpu.max").write_text(quota + "\n")

    assert spare_cores(tmp_path / "cpu.max") == spare
