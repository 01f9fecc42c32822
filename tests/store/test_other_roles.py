"""What roles that do not own the tables cannot do, whatever they were granted."""

import pytest
from sqlalchemy.exc import DBAPIError

from app.postgres.engines import job_engine
from tests.commands import rebandit
from tests.harness import Service, expect, wait_for
from tests.messy import mismatches
from tests.processes import serving
from tests.roles import role_in

WRITER = "GRANT SELECT, INSERT, UPDATE, DELETE, TRUNCATE ON ALL TABLES IN SCHEMA public TO {role}"
FROM_A_TRIGGER = """
CREATE TEMP TABLE own (a int);
CREATE FUNCTION pg_temp.inside() RETURNS trigger LANGUAGE plpgsql
AS $$ BEGIN {}; RETURN NULL; END $$;
CREATE TRIGGER inside AFTER INSERT ON own EXECUTE FUNCTION pg_temp.inside();
INSERT INTO own VALUES (1);
"""
EDITS = [
    "UPDATE rewards SET reward = 3",
    "UPDATE decisions SET action = 1 - action",
    "DELETE FROM deliveries",
    "DELETE FROM participant_posteriors",
    "DELETE FROM staff_actions",
    "TRUNCATE reward_uses",
    "UPDATE participants SET status = 'active'",
    "UPDATE participants SET erased = true",
    "UPDATE studies SET seed = 'another'",
    "UPDATE studies SET status = 'closed'",
    # Temporary tables come first in a search path.
    "CREATE TEMP TABLE participants AS SELECT study_id, id, true AS erased FROM participants; "
    "DELETE FROM public.deliveries",
    # A change sets only what changes may set.
    """INSERT INTO staff_actions (study_id, actor, action, after)
    VALUES ('pilot', 'a', 'b', '{"seed": "another"}'); UPDATE studies SET seed = 'another'""",
]


def test_a_trigger_of_their_own_does_not_get_past_the_guards(pilot_copy):
    with role_in(pilot_copy, WRITER) as (_, url), job_engine(url).connect() as db:
        for edit in EDITS:
            with pytest.raises(DBAPIError, match="append-only"):
                db.exec_driver_sql(FROM_A_TRIGGER.format(edit))
            db.rollback()

    assert mismatches(pilot_copy, "pilot") == []


# Each advisory lock that a release has used, and what mere parsing locks.
EVERY_LOCK = """
SELECT pg_advisory_lock(hashtextextended('rebandit ' || name, 0))
FROM unnest(ARRAY['gate s', 'update s', 'roster s', 'backup']) name;
SELECT pg_advisory_lock(x'726542616E64'::bigint);
PREPARE keys AS DELETE FROM keys;
PREPARE studies AS DELETE FROM studies;
SELECT FROM audit.points;
"""


def test_an_auditor_cannot_hold_up_the_trial(database, tmp_path):
    with role_in(database) as (role, url), job_engine(url).connect() as auditor:
        rebandit("db", "grant-auditor", role, database_url=database)
        auditor.exec_driver_sql("SET LOCAL lock_timeout = 0;" + EVERY_LOCK)

        with serving(database_url=database, backup_dir=tmp_path) as started:
            study = Service(started.url, database).study(study_id="s")
            study.play([2, 3, 1])
            roster = "id,start_date\np2,2027-01-04"
            expect(
                study.service.http.post(f"{study.path}/participants/import", content=roster), 200
            )
            expect(study.change("pause"), 200)
            expect(study.change("close"), 200)
            wait_for(lambda: list(tmp_path.glob("*.dump")))

            assert study.get("/policies/latest")["version"] == 2
            assert study.sql(
                "SELECT DISTINCT pid FROM pg_locks WHERE locktype = 'advisory' "
                "AND database = (SELECT oid FROM pg_database WHERE datname = current_database())"
            ) == [(auditor.connection.get_backend_pid(),)]
