import os
import re
import stat
import subprocess
import sys
from uuid import uuid4

import pytest

from app.postgres.embedded import EmbeddedPostgres
from app.postgres.engines import job_engine, parse_url
from app.postgres.errors import StoreError
from app.service.backups import dumps
from app.store.tables import metadata
from tests.harness import Study, load_backup, running_service
from tests.messy import mismatches
from tests.processes import error_line, output, run
from tests.releases.surface import RELEASES


def test_a_restored_trial_verifies_and_nothing_is_overwritten(pilot_copy, tmp_path):
    dump, folder = tmp_path / "trial.dump", tmp_path / "restored here"
    output(run("rebandit", "db", "backup", dump, database_url=pilot_copy))
    output(run("rebandit", "db", "restore", dump, "--data-dir", folder))

    restored = output(run("rebandit", "verify", "pilot", "--data-dir", folder))
    original = output(run("rebandit", "verify", "pilot", database_url=pilot_copy))
    (_, entries, *counts), (_, one_more, *restored_counts) = (
        re.findall("[0-9]+", said.splitlines()[0]) for said in (original, restored)
    )
    assert (int(one_more), restored_counts) == (int(entries) + 1, counts)
    assert restored.endswith("Everything matches.\n")
    assert stat.S_IMODE(dump.stat().st_mode) == 0o600
    assert "never overwrites" in error_line(run("rebandit", "db", "restore", dump, data_dir=folder))
    assert "never overwrites" in error_line(run("rebandit", "db", "backup", dump, data_dir=folder))


def contents(url):
    """Every row, guard and constraint."""
    tables = sorted(metadata.tables.keys() - {"installation"})
    queries = [f"SELECT t::text FROM {table} t ORDER BY 1" for table in tables] + [
        "SELECT tgname, tgenabled FROM pg_trigger WHERE NOT tgisinternal ORDER BY 1, 2",
        "SELECT conname, pg_get_constraintdef(oid) FROM pg_constraint WHERE contype = 'f' ORDER BY "
        "1",
    ]
    with job_engine(url).connect() as db:
        return [db.exec_driver_sql(query).all() for query in queries]


def test_only_our_own_tables_are_saved_and_no_client_program_is_needed(
    pilot_copy, empty_database, tmp_path, monkeypatch
):
    """As on managed PostgreSQL: we are no superuser, and others' objects lie beside ours."""
    monkeypatch.setenv("PATH", str(tmp_path))
    role = f"trial_{uuid4().hex}"
    others = """
        CREATE SCHEMA vendor; CREATE TABLE vendor.secrets (a int);
        CREATE TABLE public.theirs (a int);
    """
    with job_engine(pilot_copy).begin() as db:
        db.exec_driver_sql(
            f"CREATE ROLE {role} LOGIN PASSWORD 'x'; GRANT SELECT ON ALL TABLES IN SCHEMA public "
            f"TO {role};"
            f"{others} UPDATE incidents SET note = E'a\\ttab, a\\n\\\\.\\nline and é'"
        )
    with job_engine(empty_database).begin() as db:
        name = parse_url(empty_database).database
        db.exec_driver_sql(f"{others} ALTER DATABASE {name} OWNER TO {role}")

    def as_role(url):
        return parse_url(url).set(username=role, password="x").render_as_string(hide_password=False)

    dumps.back_up(as_role(pilot_copy), tmp_path / "trial.dump")
    load_backup(as_role(empty_database), tmp_path / "trial.dump")

    assert contents(empty_database) == contents(pilot_copy)
    with running_service(as_role(empty_database)) as service:
        Study(service, "pilot").update()  # new ids follow the restored ones


@pytest.mark.parametrize(
    "spoil", [lambda b: b[:-2_000], lambda b: b[:-9_000] + b"?" * 99 + b[-8_901:]]
)
@pytest.mark.parametrize("is_old", [False, True])
def test_a_damaged_backup_restores_nothing(pilot_copy, empty_database, tmp_path, spoil, is_old):
    dumps.back_up(pilot_copy, whole := tmp_path / "whole")
    content = (RELEASES[0] / "trial.dump").read_bytes() if is_old else whole.read_bytes()
    (tmp_path / "spoilt").write_bytes(spoil(content))

    with pytest.raises(StoreError, match="cut off or damaged"):
        load_backup(empty_database, tmp_path / "spoilt")

    load_backup(empty_database, whole)


def test_a_backup_from_before_an_upgrade_restores(empty_database, create_database, tmp_path):
    load_backup(empty_database, RELEASES[0] / "trial.dump")
    dumps.back_up(empty_database, tmp_path / "before.dump")

    with create_database() as url:
        output(run("rebandit", "db", "restore", tmp_path / "before.dump", database_url=url))
        assert mismatches(url, "custom-rebandit") == []


def test_an_embedded_database_moves_to_a_new_major_version(pilot_copy, tmp_path, monkeypatch):
    old, new, dump = (
        EmbeddedPostgres(tmp_path / "old"),
        EmbeddedPostgres(tmp_path / "new"),
        tmp_path / "d",
    )
    monkeypatch.setenv("REBANDIT_POSTGRES_PROGRAMS", "bundled")
    dumps.back_up(pilot_copy, tmp_path / "pilot.dump")
    with monkeypatch.context() as earlier:
        earlier.setattr("app.postgres.programs.NEWEST", 16)
        with old.in_use() as url:
            load_backup(url, tmp_path / "pilot.dump")

    with old.in_use() as url:  # today's release still opens it
        assert mismatches(url, "pilot") == []
        dumps.back_up(url, dump)
    with new.in_use() as url:
        load_backup(url, dump)
        assert contents(url) == contents(pilot_copy)

    assert (old.major_version(), new.major_version()) == (16, 18)
    (tmp_path / "old" / "postgres" / "PG_VERSION").write_text("9")
    with pytest.raises(StoreError, match="with the release that made it"), old.in_use():
        pass


def test_the_next_backup_removes_a_killed_ones_draft_and_no_live_one(pilot_copy, tmp_path):
    writer = (
        "import pathlib, sys, time; from app.postgres.drafts import new_file\n"
        "with new_file(pathlib.Path(sys.argv[1])) as file:\n"
        "    file.write(b'a seed'); file.flush(); print(flush=True); time.sleep(60)"
    )
    (older := tmp_path / ".rebandit-draft-old").mkdir()
    os.utime(older, (0, 0))
    with subprocess.Popen(
        [sys.executable, "-c", writer, tmp_path / "a"], stdout=subprocess.PIPE
    ) as killed:
        killed.stdout.readline()
        dumps.back_up(pilot_copy, tmp_path / "b")
        drafts = [draft.read_bytes() for draft in tmp_path.glob(".*")]
        killed.kill()

    dumps.back_up(pilot_copy, tmp_path / "c")

    assert drafts == [b"a seed"]
    assert sorted(file.name for file in tmp_path.iterdir()) == ["b", "c"]
