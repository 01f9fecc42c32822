"""Behind PgBouncer in transaction mode, where each transaction may get another session."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import psycopg2
import pytest
from sqlalchemy import text

from app.postgres.engines import job_engine, libpq_url, parse_url
from app.postgres.locks import is_locked
from app.service.backups import dumps
from tests.harness import (
    Service,
    expect,
    held_inserts,
    load_backup,
    refusal,
    running_service,
    wait_for,
)
from tests.messy import mismatches, play_messy_trial
from tests.pgbouncer import needs_pgbouncer, pgbouncer
from tests.processes import serving

pytestmark = needs_pgbouncer

SIZE = 4
LEFT_BEHIND = """
SELECT name FROM pg_settings WHERE source = 'session' AND setting <> reset_val
    -- PgBouncer sets these itself, for whichever client comes next.
    AND name NOT IN ('application_name', 'client_encoding')
UNION ALL SELECT name FROM pg_prepared_statements
UNION ALL SELECT locktype FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()
"""


@pytest.fixture
def pooled(database):
    with pgbouncer(database, SIZE) as url:
        yield url


def session_state(pooled):
    """Of every session in the pool, which so many open transactions take all at once."""
    found = []
    with ExitStack() as stack:
        for _ in range(SIZE):
            client = stack.enter_context(closing(psycopg2.connect(libpq_url(parse_url(pooled)))))
            (cursor := client.cursor()).execute(LEFT_BEHIND)
            found += cursor.fetchall()
    return found


def test_session_state_would_be_noticed(pooled):
    with job_engine(pooled).begin() as db:
        db.exec_driver_sql("SET jit_above_cost = 1; PREPARE p AS SELECT pg_advisory_lock(1)")
        db.exec_driver_sql("EXECUTE p")

    assert sorted(session_state(pooled)) == [("advisory",), ("jit_above_cost",), ("p",)]


def test_a_messy_trial_runs_from_an_empty_database_and_leaves_no_session_state(empty_database):
    with pgbouncer(empty_database, SIZE) as pooled:
        with serving(database_url=pooled) as started:
            service = Service(started.url, empty_database)
            study = play_messy_trial(service)
            roster = "id,start_date\nlate,2027-01-11"
            expect(service.http.post(f"{study.path}/participants/import", content=roster), 200)
            assert service.http.get(f"{study.path}/export.csv").text.count("\n") > 60

        assert mismatches(pooled, study.id) == []
        assert {job.attempts for job in study.sql("SELECT attempts FROM jobs")} == {1}
        assert session_state(pooled) == []


def test_durability_and_time_limits_hold_whatever_the_defaults(database, pooled, caplog):
    direct = Service("http://unused.invalid", database)
    for default in (
        "synchronous_commit = off",
        "extra_float_digits = 0",
        "TimeZone = 'Asia/Tokyo'",
    ):
        direct.sql(f"ALTER DATABASE {parse_url(database).database} SET {default}")
    # A deferred trigger runs within COMMIT, and so sees the settings under which it is made.
    direct.sql("""
        CREATE TABLE seen (settings text[]);
        CREATE FUNCTION look() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            INSERT INTO seen SELECT array_agg(current_setting(name)) FROM unnest(ARRAY[
                'synchronous_commit', 'statement_timeout', 'idle_in_transaction_session_timeout'
            ]) name;
            RETURN NULL;
        END $$;
        CREATE CONSTRAINT TRIGGER look AFTER INSERT ON decisions INITIALLY DEFERRED
        FOR EACH ROW EXECUTE FUNCTION look();
        CREATE CONSTRAINT TRIGGER look AFTER INSERT ON participant_posteriors INITIALLY DEFERRED
        FOR EACH ROW EXECUTE FUNCTION look()
    """)

    with running_service(pooled) as service:
        study = service.study()
        answers = study.play([2, 3, 1])
        assert expect(study.decide(1), 200) == answers[0]
        with direct.engine.begin() as holder:
            holder.execute(text("SELECT FROM participants FOR UPDATE"))
            refusal(study.decide(4), 503, "database_unavailable")

    decision, update = ["on", "5s", "30s"], ["on", "0", "0"]
    assert direct.sql("SELECT * FROM seen") == [(decision,), (decision,), (update,), (decision,)]
    assert "canceling statement due to lock timeout" in caplog.text
    assert answers[0]["decided_at"] == "2027-01-04T08:00:00Z"
    direct.sql("DROP FUNCTION look CASCADE")
    assert mismatches(pooled, study.id) == []


def test_the_update_lock_ends_with_a_killed_service(database, pooled):
    with serving(database_url=pooled) as started:
        study = Service(started.url, database).study()
        study.play([2, 3])
        with study.service.engine.connect() as db:
            with held_inserts(study.service, "participant_posteriors") as held:
                job = study.request_update()
                held()
                assert is_locked(db, f"update {study.id}")
                started.process.kill()
            wait_for(lambda: not is_locked(db, f"update {study.id}"))

    with running_service(pooled) as study.service:
        assert study.job_when(job, "succeeded")["attempts"] == 2
    assert mismatches(pooled, study.id) == []


def test_racing_updates_need_no_more_than_one_session(database):
    with (
        pgbouncer(database, size=1) as pooled,
        running_service(pooled) as first,
        running_service(pooled) as second,
    ):
        studies = [first.study(), first.study()]
        for study in studies:
            study.play([2, 3])

        def advance(number):
            path, body = f"{studies[number // 4].path}/clock", {"now": "2027-01-06T08:00Z"}
            return expect((first, second)[number % 2].http.post(path, json=body), 200)

        with ThreadPoolExecutor(8) as pool:
            assert {reading["policy_version"] for reading in pool.map(advance, range(8))} == {1}
        assert [job["attempts"] for study in studies for job in study.items("/jobs")] == [1, 1]


def test_backup_and_restore_leave_nothing_in_a_session(pilot_copy, empty_database, tmp_path):
    with pgbouncer(pilot_copy, SIZE) as pooled:
        dumps.back_up(pooled, tmp_path / "trial.dump")
        assert session_state(pooled) == []

    with pgbouncer(empty_database, SIZE) as pooled:
        load_backup(pooled, tmp_path / "trial.dump")

        assert session_state(pooled) == []
        assert mismatches(pooled, "pilot") == []
