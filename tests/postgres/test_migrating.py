from concurrent.futures import ThreadPoolExecutor

import pytest
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext

from app.postgres import migrating
from app.postgres.definitions import differences
from app.postgres.engines import job_engine
from app.postgres.errors import StoreError
from app.store import sql
from app.store.tables import metadata
from tests.harness import load_backup
from tests.releases.surface import RELEASES

DEFINED = """
SELECT 'functions/' || proname FROM pg_proc
WHERE pronamespace::regnamespace::text !~ '^(pg_|information)'
UNION ALL SELECT 'views/' || viewname FROM pg_views WHERE schemaname !~ '^(pg_|information)'
UNION ALL SELECT DISTINCT 'triggers/' || tgname FROM pg_trigger WHERE NOT tgisinternal
"""


def test_migrations_build_the_declared_tables(database):
    with job_engine(database).connect() as db:
        context = MigrationContext.configure(db, opts={"compare_server_default": True})

        assert compare_metadata(context, metadata) == []


@pytest.mark.parametrize("release", [None, *RELEASES], ids=lambda one: one.name if one else "empty")
def test_migrating_gives_exactly_todays_functions_triggers_and_views(empty_database, release):
    engine = job_engine(empty_database)
    if release:
        load_backup(empty_database, release / "trial.dump")
    migrating.upgrade(engine)

    assert differences(engine, sql.FOLDER, "audit", list(metadata.tables)) == []
    with engine.connect() as db:
        found = sorted(db.exec_driver_sql(DEFINED).scalars())
    assert found == sorted(f"{file.parent.name}/{file.stem}" for file in sql.FOLDER.glob("*/*.sql"))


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
