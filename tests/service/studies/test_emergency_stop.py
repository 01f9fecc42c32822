"""Stopping all messages never waits long, whatever else is under way."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from app.postgres.engines import job_engine, parse_url
from tests.harness import ADMIN_KEY, Service, expect, held_inserts, refusal, wait_for
from tests.messy import assert_verifies
from tests.processes import serving
from tests.roles import role_in
from tests.visitor import Visitor

PEOPLE = 1_200
ROSTER = "id,start_date,reason\n" + "".join(f"r{n},2027-01-04,why {n}\n" for n in range(PEOPLE))
REASONS = "SELECT subject, reason FROM audit.staff_actions WHERE reason LIKE 'why%' ORDER BY number"
AT_THE_LAST_REASON = """
CREATE FUNCTION fault() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN {}; RETURN NEW; END $$;
CREATE TRIGGER fault BEFORE INSERT ON staff_actions FOR EACH ROW WHEN (NEW.subject = 'r1199')
EXECUTE FUNCTION fault()
"""


def import_roster(study):
    return study.service.http.post(f"{study.path}/participants/import", content=ROSTER)


def test_a_rosters_reasons_are_logged_in_short_transactions_and_none_is_lost(start_service):
    study = start_service().study()
    study.sql(AT_THE_LAST_REASON.format("RAISE 'the service dies here'"))

    assert len(expect(import_roster(study), 200)["tokens"]) == PEOPLE
    assert 0 < len(study.sql(REASONS)) < PEOPLE

    study.sql("DROP FUNCTION fault CASCADE")
    wait_for(lambda: len(study.sql(REASONS)) >= PEOPLE)
    assert study.sql(REASONS) == [(f"r{n}", f"why {n}") for n in range(PEOPLE)]
    assert_verifies(study)


@pytest.mark.parametrize(
    ("table", "work"),
    [
        ("decisions", lambda study: study.decide(2)),
        ("jobs", lambda study: study.staff("erase", confirm="p1")),
    ],
    ids=["a decision", "an erasure"],
)
def test_work_that_is_stuck_in_its_way_is_ended_and_can_be_repeated(start_service, table, work):
    study = start_service(tick_seconds=3_600).study()
    study.play([2])

    with ThreadPoolExecutor(1) as pool, held_inserts(study.service, table) as held:
        stuck = pool.submit(work, study)
        held()
        assert expect(study.change("pause"), 200)["status"] == "paused"
        refusal(stuck.result(), 503, "database_unavailable")

    assert work(study).is_success
    assert study.sql("SELECT count(*) FROM decisions WHERE index = 2 AND available") == [(0,)]
    assert_verifies(study)


def test_a_forgotten_transaction_is_ended_too(start_service):
    study = start_service().study()
    forgotten = study.service.engine.raw_connection()
    forgotten.cursor().execute("SELECT FROM studies FOR NO KEY UPDATE")

    expect(study.change("pause"), 200)

    forgotten.invalidate()


@pytest.mark.parametrize("way", ["API", "console"])
def test_it_needs_none_of_the_threads_and_connections_of_other_requests(start_service, way):
    service = start_service(tick_seconds=3_600)
    study, visitor = service.study(study_id="s"), Visitor(service.url, ADMIN_KEY)
    pool = service.runtime.requests.pool

    with ThreadPoolExecutor(60) as threads, ExitStack() as taken:
        for _ in range(pool.size()):
            taken.callback(pool.connect().close)
        waiting = [threads.submit(service.http.get, study.path) for _ in range(60)]
        wait_for(lambda: len(pool._pool.not_empty._waiters) >= 40)  # all of the framework's threads
        if way == "API":
            expect(study.change("pause"), 200)
        else:
            assert visitor.get("/studies/s/manage/pause").status_code == 200
            assert visitor.post("/studies/s/manage/pause", reason="a test").status_code == 303
        assert not any(request.done() for request in waiting)

    assert study.get()["status"] == "paused"


@pytest.mark.parametrize("is_granted", [True, False])
def test_another_roles_transaction_is_ended_or_the_missing_grant_is_named(
    empty_database, is_granted
):
    grants = [f"ALTER DATABASE {parse_url(empty_database).database} OWNER TO {{role}}"]
    grants += ["GRANT pg_signal_backend TO {role}"] * is_granted
    with (
        role_in(empty_database, *grants) as (ours, url),
        role_in(empty_database, "GRANT pg_read_all_data, pg_write_all_data TO {role}") as theirs,
        serving(database_url=url) as served,
    ):
        study = Service(served.url, url).study()
        forgotten = job_engine(theirs[1]).raw_connection()
        forgotten.cursor().execute("SELECT FROM studies FOR NO KEY UPDATE")

        answer = study.change("pause")

        assert (f"GRANT pg_signal_backend TO {ours}" in served.log()) != is_granted
        if is_granted:
            assert expect(answer, 200)["status"] == "paused"
        else:
            detail = refusal(answer, 503, "database_unavailable")
            assert f"NOT paused: a database session of the role {theirs[0]}" in detail
        forgotten.invalidate()
