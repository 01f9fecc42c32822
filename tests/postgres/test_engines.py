import pytest
from sqlalchemy import text

from app.postgres.engines import job_engine, parse_url, request_engine
from app.postgres.errors import StoreError
from app.postgres.functions import call


def test_careless_server_defaults_cost_neither_durability_nor_digits(empty_database):
    with job_engine(empty_database).begin() as db:
        for setting in (
            "synchronous_commit = off",
            "extra_float_digits = 0",
            "default_transaction_isolation = serializable",
        ):
            db.exec_driver_sql(f"ALTER DATABASE {db.engine.url.database} SET {setting}")

    engine = request_engine(empty_database, 1)
    with engine.connect() as db:
        assert db.exec_driver_sql("SHOW synchronous_commit").scalar() == "on"
        assert db.exec_driver_sql("SHOW transaction_isolation").scalar() == "read committed"
        assert db.exec_driver_sql("SELECT 0.1::float8 + 0.2::float8").scalar() == 0.1 + 0.2
    engine.dispose()


def test_both_spellings_of_a_url_work_and_no_other():
    assert parse_url("postgres://u:p@h/d") == parse_url("postgresql://u:p@h/d")
    for url in ("sqlite:///trial.db", "no url", "postgresql://u:p@h:port/d"):
        with pytest.raises(StoreError, match="must look like"):
            parse_url(url)


def test_every_transaction_has_the_time_limit_however_the_last_one_ended(empty_database):
    engine = request_engine(empty_database, 1)
    with engine.connect() as db:
        for end in (db.commit, db.rollback, db.commit):
            assert db.scalar(text("SHOW statement_timeout")) == "5s"
            end()
    engine.dispose()


def test_a_function_call_leaves_no_transaction_open_in_the_pool(empty_database):
    engine = request_engine(empty_database, 1)
    with engine.connect() as db:
        first = call(db, "pg_current_xact_id")
    with engine.connect() as db:
        assert call(db, "pg_current_xact_id") != first
    engine.dispose()
