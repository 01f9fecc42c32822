"""Tests run on real PostgreSQL: an embedded one, or the server at REBANDIT_TEST_DATABASE_URL."""

import os
import signal
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from uuid import uuid4

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from app.postgres import migrating
from app.postgres.embedded import EmbeddedPostgres
from app.postgres.engines import autocommit_engine, job_engine, parse_url
from tests import head_starts
from tests.harness import running_service
from tests.messy import play_messy_trial

QUICK_SERVER = ("fsync = off", "full_page_writes = off", "default_statistics_target = 10")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
head_starts.copy_new_clusters()
# A developer's own account must never send a test's SMS.
for name in ("REBANDIT_TWILIO_ACCOUNT_SID", "REBANDIT_TWILIO_AUTH_TOKEN"):
    os.environ.pop(name, None)


def pytest_addoption(parser):
    parser.addoption("--reference-data", type=Path, help="The folder of others' data files.")


@pytest.fixture
def reference_file(request):
    def find(name):
        folder = request.config.getoption("--reference-data")
        if folder is None or not (folder / name).exists():
            pytest.skip(f"{name} belongs to others: give its folder as --reference-data")
        return folder / name

    return find


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session", autouse=True)
def commands_hear_ctrl_c():
    """A shell's background job ignores SIGINT, and so would every command that the tests start."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def create_database(tmp_path_factory):
    given = os.environ.get("REBANDIT_TEST_DATABASE_URL")
    embedded = EmbeddedPostgres(tmp_path_factory.mktemp("server"))
    with nullcontext(given) if given else embedded.in_use() as url:
        server = autocommit_engine(url)
        if not given:  # the tests that crash PostgreSQL have one of their own
            with server.connect() as db:
                for setting in QUICK_SERVER:
                    db.exec_driver_sql(f"ALTER SYSTEM SET {setting}")
                db.exec_driver_sql("SELECT pg_reload_conf()")

        @contextmanager
        def create(options=""):
            name = f"rebandit_test_{uuid4().hex}"
            with server.connect() as db:
                db.exec_driver_sql(f"CREATE DATABASE {name} {options} STRATEGY FILE_COPY")
            try:
                yield parse_url(url).set(database=name).render_as_string(hide_password=False)
            finally:
                with server.connect() as db:
                    db.exec_driver_sql(f"DROP DATABASE {name} WITH (FORCE)")

        yield create


@pytest.fixture
def empty_database(create_database):
    with create_database() as url:
        yield url


@pytest.fixture(scope="session")
def migrated(create_database):
    """The option that makes a new database a copy of one with the schema."""
    with create_database() as url:
        migrating.upgrade(job_engine(url))
        yield f"TEMPLATE {parse_url(url).database}"


@pytest.fixture
def database(create_database, migrated):
    with create_database(migrated) as url:
        yield url


@pytest.fixture(scope="session")
def service(create_database, migrated):
    """Shared: a test keeps to studies of its own, and breaks nothing else.

    Its scheduler never wakes by itself, which would update a study behind a test's back.
    """
    with create_database(migrated) as url, running_service(url, tick_seconds=3_600) as running:
        yield running


@pytest.fixture(scope="session")
def pilot_template(create_database, migrated):
    with create_database(migrated) as url:
        with running_service(url) as running:
            play_messy_trial(running, "pilot")
        yield parse_url(url).database


@pytest.fixture
def pilot_copy(create_database, pilot_template):
    """A database with a finished, messy trial in the study "pilot"."""
    with create_database(f"TEMPLATE {pilot_template}") as url:
        yield url


@pytest.fixture
def study(service):
    """A simulated study at 08:00 on day 1, with the participant "p1"."""
    return service.study()


@pytest.fixture
def start_service(database):
    """Starts workers on a database of the test's own."""
    with ExitStack() as stack:
        yield lambda **options: stack.enter_context(running_service(database, **options))
