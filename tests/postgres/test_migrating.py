from concurrent.futures import ThreadPoolExecutor

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from app.postgres import migrating
from app.postgres.engines import job_engine, parse_url, request_engine
from app.postgres.errors import StoreError
from app.store.tables import metadata


def test_migrations_build_the_declared_tables(database):
    with job_engine(database).connect() as db:
        context = MigrationContext.configure(db, opts={"compare_server_default": True})

        assert compare_metadata(context, metadata) == []


def test_instances_can_migrate_at_once(empty_database):
    with ThreadPoolExecutor(4) as pool:
        revisions = set(pool.map(migrating.upgrade, [job_engine(empty_database)] * 4))

    assert len(revisions) == 1


def test_a_newer_schema_is_refused(database):
    engine = job_engine(database)
    with engine.begin() as db:
        db.exec_driver_sql("UPDATE alembic_version SET version_num = '9999'")

    for check in (migrating.upgrade, migrating.require_current):
        with pytest.raises(StoreError, match="newer"):
            check(engine)


def test_a_database_that_cannot_hold_every_id_is_refused(create_database):
    with (
        create_database("TEMPLATE template0 ENCODING 'LATIN1' LOCALE 'C'") as url,
        pytest.raises(StoreError, match="UTF8"),
    ):
        migrating.upgrade(job_engine(url))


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
