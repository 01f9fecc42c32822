import re
from datetime import UTC, datetime
from pathlib import Path
from uuid import uuid4

import pytest
from sqlalchemy import text
from sqlalchemy.exc import DBAPIError

from app.postgres.engines import job_engine
from app.store.tables import metadata
from tests.harness import SEED
from tests.processes import error_line, output, run
from tests.timed import TIMED
from tests.walking import EXAMPLES

PAGE = (Path(__file__).parents[2] / "docs" / "audit.md").read_text(encoding="utf-8")
QUESTIONS = (EXAMPLES / "audit.sql").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def pilot(create_database, pilot_template):
    with create_database(f"TEMPLATE {pilot_template}") as url:
        yield url


@pytest.fixture(scope="module")
def auditor_role(pilot):
    role = f'Audit "{uuid4().hex}" 100%'
    output(run("rebandit", "db", "grant-auditor", role, database_url=pilot))
    yield role
    name = role.replace('"', '""')
    with job_engine(pilot).begin() as db:
        drop = f'DROP OWNED BY "{name}"; DROP ROLE "{name}"'
        db.exec_driver_sql(drop, execution_options={"no_parameters": True})


@pytest.fixture
def auditor(pilot, auditor_role):
    """A connection to the pilot, with only the auditor's rights."""
    with job_engine(pilot).connect() as db:
        db.execute(text("SELECT set_config('role', :role, false)"), {"role": auditor_role})
        db.commit()
        yield db
        db.rollback()
        db.execute(text("RESET ROLE"))
        db.commit()


def comments_by_view(db):
    views = "SELECT viewname, obj_description(('audit.' || viewname)::regclass) FROM pg_views"
    return dict(db.execute(text(f"{views} WHERE schemaname = 'audit'")).all())


def test_an_auditor_can_ask_the_ten_questions(auditor):
    questions = re.findall(r"^SELECT.*?;", QUESTIONS, re.DOTALL | re.MULTILINE)

    answers = [auditor.exec_driver_sql(question).all() for question in questions]

    assert len(answers) == 10
    assert all(answers)
    assert answers[1][0].followed_draws
    assert all(row.sd > 0 for row in answers[6])
    assert [row.action for row in answers[8]] == ["pause", "resume", "withdraw"]
    assert [row[::2] for row in answers[9]] == [("p004", 0)]


def test_every_view_is_documented(auditor):
    for view, comment in comments_by_view(auditor).items():
        assert comment
        assert f"`{view}`" in PAGE


def test_no_view_shows_a_secret(auditor):
    for view in comments_by_view(auditor):
        rows = auditor.scalars(text(f"SELECT v::text FROM audit.{view} v")).all()
        assert not any(SEED in row or "\\x" in row for row in rows)


def test_an_auditor_may_only_read_the_views(auditor):
    for forbidden in (
        *(f"SELECT * FROM {table}" for table in metadata.tables),
        "UPDATE audit.incidents SET detail = ''",
    ):
        with pytest.raises(DBAPIError, match="permission denied"):
            auditor.exec_driver_sql(forbidden)
        auditor.rollback()


def test_a_role_that_can_read_seeds_is_not_made_an_auditor(pilot):
    with job_engine(pilot).connect() as db:
        owner = db.scalar(text("SELECT current_user"))

    refused = run("rebandit", "db", "grant-auditor", owner, database_url=pilot)

    assert "can already read seeds" in error_line(refused)


@pytest.mark.parametrize(
    "table", ["reports", "rewards", "decisions", "policies", "protocols", "staff_actions"]
)
def test_records_cannot_be_truncated(database, table):
    with job_engine(database).connect() as db, pytest.raises(DBAPIError, match="append-only"):
        db.exec_driver_sql(f"TRUNCATE {table} CASCADE")


def test_points_are_graded_in_the_participants_time_zone(service):
    study = service.study(days=3)
    study.enrol("east", timezone="Asia/Tokyo", consent_end_date="2027-01-05")
    study.set_clock("2027-01-04T12:00:00Z")
    study.decide(2)
    study.set_clock("2027-01-05T20:00:00Z")  # 05:00 on day 3 in Tokyo
    study.send(1, who="east")

    def statuses(who):
        query = "SELECT status FROM audit.points WHERE study_id = :study AND participant_id = :who"
        return " ".join(row.status for row in study.sql(f"{query} ORDER BY index", who=who))

    assert statuses("p1") == "missed decided pending pending"
    assert statuses("east") == "reported missed pending pending outside_consent outside_consent"


def test_a_zone_that_is_named_like_an_abbreviation_keeps_its_summer_time(service):
    study = service.study(starts_at=datetime(2027, 7, 5, 8, tzinfo=UTC), timezone="CET")
    study.set_clock("2027-07-05T22:30:00Z")  # half past midnight on day 2

    assert study.sql("SELECT max(index) FROM audit.points WHERE study_id = :study") == [(4,)]


def test_staff_actions_say_who_and_why(service, study):
    study.post("/participants/p1/pause", {"reason": "in hospital"}, service.key("staff", study.id))

    *_, last = study.items("/actions")
    assert [last[k] for k in ("actor", "action", "subject", "reason")] == [
        "staff",
        "pause",
        "p1",
        "in hospital",
    ]


def test_the_slots_weekdays_are_worked_out_once_for_each_component(start_service):
    service = start_service()
    service.study(**TIMED)

    ((slots,),) = service.sql("SELECT count(*) FROM audit.slots")
    plan = service.sql("EXPLAIN ANALYZE SELECT * FROM audit.slots")

    (weeks,) = (row[0] for row in plan if "on unnest week" in row[0])
    assert int(re.search(r"loops=(\d+)", weeks)[1]) == len(TIMED["components"]) < slots
