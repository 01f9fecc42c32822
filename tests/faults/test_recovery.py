import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from datetime import timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx
import psutil
import psycopg2
import pytest

from app.postgres import migrating
from app.postgres.locks import locked_transaction
from app.service.learning import update_process
from tests.faults.rig import Database, logs_kept_on_failure
from tests.faults.run import FAULTS, POOLED_FAULTS, fault_run
from tests.harness import (
    FORCE,
    PATIENCE_SECONDS,
    START,
    Service,
    expect,
    held_inserts,
    refusal,
    running_service,
    wait_for,
)
from tests.messy import mismatches
from tests.pgbouncer import needs_pgbouncer, pgbouncer
from tests.processes import serving

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("pooled", "faults"),
    [(False, FAULTS), pytest.param(True, POOLED_FAULTS, marks=needs_pgbouncer)],
    ids=["direct", "pooled"],
)
def test_a_short_trial_comes_through_each_fault_unchanged(pooled, faults):
    result = fault_run(faults=len(faults), participants=8, days=8, pooled=pooled)

    assert [result[fault] for fault in faults] == [1] * len(faults)
    assert result["answers lost after their commit"] == 1
    assert result["updates that were run again"] >= 1
    assert result["points lost in a restore, none redrawn"] == 5 * 8


def test_only_a_failed_run_keeps_its_logs_and_it_shows_their_crashes():
    def run(succeeds):
        with logs_kept_on_failure() as logs:
            folders.append(logs)
            (logs / "first.log").write_text('ERROR with a "stack"\n' + "ERROR\nINFO\n" * 99)
            assert succeeds

    folders = []
    run(succeeds=True)
    with pytest.raises(AssertionError, match=r'(?s)first.log\nERROR with a "stack".*are kept in'):
        run(succeeds=False)

    assert [folder.exists() for folder in folders] == [False, True]
    shutil.rmtree(folders[1])


@contextmanager
def down(database):
    database.stop()
    yield
    database.start()


@contextmanager
def read_only(database):
    def set_default(value):
        with database.engine.execution_options(postgresql_readonly=False).begin() as db:
            db.exec_driver_sql(f"ALTER ROLE postgres SET default_transaction_read_only = {value}")

    set_default("on")
    cut_the_service_off(database)
    yield
    set_default("off")


@contextmanager
def out_of_connections(database):
    with ExitStack() as taken, database.engine.connect() as last:
        for _ in range(2):  # the second time, what the service has given up
            with suppress(psycopg2.OperationalError):
                for _ in range(300):
                    url = database.embedded.url() + "&application_name=hog"
                    taken.callback(psycopg2.connect(url).close)
            last.exec_driver_sql(CUT)
            last.commit()
        yield


CUT = """SELECT pg_terminate_backend(pid, 2000) FROM pg_stat_activity
WHERE application_name = 'rebandit' AND pid <> pg_backend_pid()"""


def cut_the_service_off(database):
    database.sql(CUT)


@pytest.mark.parametrize(
    ("fault", "way_in"),
    [
        *((fault, nullcontext) for fault in (down, Database.frozen, read_only, out_of_connections)),
        *(pytest.param(f, pgbouncer, marks=needs_pgbouncer) for f in (down, Database.frozen)),
    ],
)
def test_a_failing_database_gives_503_and_then_the_service_recovers_unaided(
    tmp_path, fault, way_in
):
    database = Database(tmp_path)
    with database.embedded.in_use() as direct, way_in(direct) as url:
        migrating.upgrade(database.engine)
        with running_service(url, tick_seconds=3_600) as service, ThreadPoolExecutor(90) as pool:
            study = service.study()
            study.play([2])

            with fault(database):  # more at once than the service has threads or connections
                refused = list(pool.map(study.decide, [2] * 90))
                expect(service.http.get("/healthz"), 200)
                refused.append(service.http.get("/readyz"))

            for response in refused:
                refusal(response, 503, "database_unavailable")
                assert response.headers["Retry-After"]
            wait_for(lambda: study.decide(2).is_success)
            assert study.go_to(3)["policy_version"] == 1
            assert mismatches(url, study.id) == []


def test_sigterm_finishes_the_decision_under_way(empty_database):
    with serving(database_url=empty_database) as started, ThreadPoolExecutor(1) as pool:
        study = Service(started.url, empty_database).study()

        def stopped_listening():
            try:
                return not httpx.get(f"{started.url}/healthz", trust_env=False)
            except httpx.TransportError:
                return True

        with held_inserts(study.service, "decisions") as held:
            pending = pool.submit(study.decide, 1)
            held()
            started.process.terminate()
            wait_for(stopped_listening)

        expect(pending.result(), 201)
        started.process.wait(PATIENCE_SECONDS)
    assert study.count("decisions") == 1


def test_the_embedded_database_is_private_and_is_restarted_after_a_crash(tmp_path):
    folder = tmp_path / ("a long name, with spaces " * 5)
    with serving(data_dir=folder) as started:
        database = Database(folder)
        study = Service(started.url, database.embedded.url()).study()
        (answer,) = study.play([2])

        database.crash()

        assert wait_for(lambda: (again := study.decide(1)).is_success and again.json()) == answer
        postmaster = database.processes()[0]
        assert postmaster.net_connections("inet") == []
        assert (folder.stat().st_mode & 0o77, (folder / "postgres").stat().st_mode & 0o77) == (0, 0)


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can act as another user")
def test_another_local_user_cannot_reach_the_embedded_database():
    with TemporaryDirectory() as open_to_all:
        Path(open_to_all).chmod(0o755)
        with Database(Path(open_to_all)).embedded.in_use():
            look = ["test", "-w", f"{open_to_all}/postgres/.s.PGSQL.5432"]

            assert subprocess.run(look).returncode == 0
            assert subprocess.run(look, user="nobody", extra_groups=[]).returncode == 1


def test_a_stuck_or_broken_study_holds_up_no_other(start_service):
    now = [START]
    service = start_service(live_time=lambda: now[0])
    stuck, failing, healthy = studies = [service.study("live") for _ in range(3)]
    for study in studies:
        expect(study.decide(1), 201)
        expect(study.decide(2), 201)
    failing.sql(FORCE + "UPDATE policies SET noise_variance = -1 WHERE study_id = :study")

    with service.engine.connect() as holder, locked_transaction(holder, f"update {stuck.id}", True):
        now[0] += timedelta(days=1)
        wait_for(lambda: healthy.get("/policies/latest")["version"])
        wait_for(lambda: [job for job in failing.items("/jobs") if job["status"] == "failed"])
        assert stuck.get("/policies/latest")["version"] == 0
    wait_for(lambda: stuck.get("/policies/latest")["version"])


def test_a_large_studys_update_can_be_killed_without_harm(start_service, database, monkeypatch):
    monkeypatch.setattr(update_process, "_LARGE_STUDY_POINTS", 0)
    study = start_service().study()
    study.play([2, 3])

    with held_inserts(study.service, "policies") as held:
        job = study.request_update()
        held()
        ours = psutil.Process().children()
        (process,) = [child for child in ours if update_process.__name__ in child.cmdline()]
        process.kill()  # as the kernel does when memory runs out

    assert study.job_when(job, "succeeded")["attempts"] == 2
    assert [incident["kind"] for incident in study.items("/incidents")] == ["update_failed"]
    assert mismatches(database, study.id) == []
