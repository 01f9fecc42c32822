"""A phone's request reads few rows, however large the study and stale the planner's statistics."""

import pytest

from app.postgres.engines import job_engine
from tests.harness import expect, running_service, wait_for

PEOPLE, ASKING = 400, 20
ROWS_READ = """
SELECT relname, seq_tup_read + coalesce(idx_tup_fetch, 0) FROM pg_stat_user_tables
WHERE relname IN ('participants', 'keys', 'reports', 'decisions', 'rewards', 'deliveries')
"""
SESSIONS = """
SELECT count(*) FROM pg_stat_activity
WHERE datname = current_database() AND backend_type = 'client backend'
"""


def rows_read(url):
    """Sessions hand in their counts when they end."""

    def ask(query):
        with job_engine(url).connect() as db:
            return db.exec_driver_sql(query).all()

    wait_for(lambda: ask(SESSIONS) == [(1,)])
    return dict(ask(ROWS_READ))


def enrolled_study(service):
    study = service.study()
    roster = "id,start_date\n" + "".join(f"q{n},2027-01-04\n" for n in range(PEOPLE))
    expect(service.http.post(f"{study.path}/participants/import", content=roster), 200)
    return study


@pytest.mark.parametrize("statistics", ["none", "of an earlier study"])
def test_no_request_of_a_phone_reads_the_whole_roster(database, statistics):
    with running_service(database, tick_seconds=3_600) as service:
        service.sql("ALTER TABLE participants SET (autovacuum_enabled = false)")
        if statistics != "none":
            enrolled_study(service)
            service.sql("ANALYZE participants, keys")
        study = enrolled_study(service)
    enrolled = rows_read(database)
    with running_service(database, tick_seconds=3_600):
        pass  # a worker reads each roster once as it starts, to see that its local days are there
    before = {table: 2 * rows - enrolled[table] for table, rows in rows_read(database).items()}

    with running_service(database, tick_seconds=3_600) as study.service:
        for who in (f"q{PEOPLE - 1 - n}" for n in range(ASKING)):
            expect(study.decide(1, who=who), 201)
            expect(study.send(2, who=who), 201)
            shown = {"status": "shown"}
            expect(study.post(f"/participants/{who}/decisions/1/delivery", shown), 201)

    read = {table: rows - before[table] for table, rows in rows_read(database).items()}
    assert read["participants"] >= ASKING
    assert max(read.values()) < ASKING * PEOPLE / 10, read
