"""A backup counts only if it holds the trial, and old ones make way for it."""

import subprocess
from contextlib import closing
from datetime import UTC, datetime, time, timedelta
from io import BufferedWriter
from zipfile import ZipFile

import pytest

from app.postgres.embedded import EmbeddedPostgres
from app.postgres.engines import job_engine, parse_url
from app.postgres.errors import StoreError
from app.service.backups import dumps
from app.service.backups.nightly import BackupPlan, run_due_backup
from app.service.runtime import Runtime
from tests.commands import rebandit
from tests.disks import MIB, filled, needs_small_disk, small_disk
from tests.harness import expect
from tests.processes import error_line, run
from tests.roles import role_in


def back_up_night(url, folder, number, keep=2, source=None):
    now = datetime(2027, 1, 1, 5, tzinfo=UTC) + timedelta(days=number)
    with closing(Runtime(url, lambda: now)) as runtime:
        run_due_backup(runtime, BackupPlan(source or url, folder, keep, time(5)))


def test_databases_that_share_a_folder_each_keep_their_own(pilot_copy, database, tmp_path):
    (tmp_path / "rebandit-2027-01-01.dump").write_text("PGDMP, and someone else's")
    back_up_night(pilot_copy, tmp_path, 0)
    for number in range(3):
        back_up_night(database, tmp_path, number, keep=1)

    stranger, ours, second = sorted(tmp_path.glob("*.dump"), key=lambda file: len(file.name))
    assert stranger.read_text().endswith("someone else's")
    assert (ours.name, second.name[:20]) == ("rebandit-2027-01-01.2.dump", "rebandit-2027-01-03-")
    assert [b"pilot" in ZipFile(file).read("studies") for file in (ours, second)] == [True, False]


def test_nightly_backups_while_serving_keep_the_last_few_and_report_failure(
    start_service, database, tmp_path
):
    study, folder = start_service().study(), tmp_path / "backups"

    folder.write_text("a file is in the way")
    back_up_night(database, folder, 0)
    (incident,) = study.items("/incidents")
    folder.unlink()
    for number in (1, 1, 2, 3):
        back_up_night(database, folder, number)
        (folder / "mine.dump").touch()
    expect(study.decide(1), 201)

    assert (incident["kind"], incident["severity"], incident["ended_at"]) == (
        "backup_failed",
        "red",
        None,
    )
    assert study.items("/incidents")[0]["ended_at"]
    kept = ["mine.dump", "rebandit-2027-01-03.dump", "rebandit-2027-01-04.dump"]
    assert sorted(file.name for file in folder.glob("*.dump")) == kept
    assert study.service.sql("SELECT max(attempts) FROM backups") == [(1,)]


def sql(url, statement):
    with job_engine(url).begin() as db:
        result = db.exec_driver_sql(statement)
        return result.all() if result.returns_rows else None


def nights_in(folder):
    return sorted(int(file.name[17:19]) - 1 for file in folder.glob("*.dump"))


def failure_of(url):
    found = sql(
        url, "SELECT detail FROM incidents WHERE kind = 'backup_failed' AND ended_at IS NULL"
    )
    return found[0].detail if found else ""


def test_rows_hidden_by_row_level_security_fail_the_backup(pilot_copy, tmp_path):
    back_up_night(pilot_copy, tmp_path, 0, keep=1)
    sql(pilot_copy, "ALTER TABLE decisions ENABLE ROW LEVEL SECURITY")

    with role_in(pilot_copy, "GRANT pg_read_all_data TO {role}") as (_, url):
        back_up_night(pilot_copy, tmp_path, 1, keep=1, source=url)
        refused = run("rebandit", "db", "backup", tmp_path / "by hand", database_url=url)

    assert "row-level security" in failure_of(pilot_copy)
    assert "row-level security" in error_line(refused)
    assert [file.name for file in tmp_path.glob("[!.]*")] == ["rebandit-2027-01-01.dump"]


@pytest.mark.parametrize("other", ["empty", "cloned", "restored"])
def test_another_database_is_not_taken_for_this_one(
    pilot_copy, create_database, migrated, tmp_path, other
):
    back_up_night(pilot_copy, tmp_path, 0, keep=1)
    options = {"empty": migrated, "cloned": f"TEMPLATE {parse_url(pilot_copy).database}"}
    with create_database(options.get(other, "")) as stale:
        if other == "restored":
            rebandit("db", "restore", *tmp_path.glob("*.dump"), database_url=stale)

        back_up_night(pilot_copy, tmp_path, 1, keep=1, source=stale)
        urls = {"database_url": pilot_copy, "backup_database_url": stale}
        refused = run("rebandit", "db", "backup", tmp_path / "by hand", **urls)

    assert "another database" in failure_of(pilot_copy)
    assert "another database" in error_line(refused)
    assert [file.name for file in tmp_path.glob("[!.]*")] == ["rebandit-2027-01-01.dump"]


def test_a_replica_counts_only_while_it_keeps_up(tmp_path, monkeypatch):
    monkeypatch.setattr("app.postgres.backup._CATCH_UP_SECONDS", 0.3)
    primary, replica = (EmbeddedPostgres(tmp_path / name) for name in ("primary", "replica"))
    rebandit("study", "create", "first", data_dir=tmp_path / "primary")
    subprocess.run(["cp", "-a", tmp_path / "primary", tmp_path / "replica"], check=True)
    (tmp_path / "replica" / "postgres" / "standby.signal").touch()

    with primary.in_use() as url, replica.in_use() as stalled:
        dumps.back_up(url, tmp_path / "level.dump", stalled)
        rebandit("study", "create", "second", database_url=url)
        with pytest.raises(StoreError, match="behind"):
            dumps.back_up(url, tmp_path / "behind.dump", stalled)
        said = rebandit("verify", "first", database_url=stalled).stdout

    assert [file.name for file in tmp_path.glob("*.dump")] == ["level.dump"]
    assert "read-only replica" in said


def test_a_file_that_does_not_read_back_whole_is_no_backup(pilot_copy, tmp_path, monkeypatch):
    class Lossy(BufferedWriter):
        def write(self, row):
            return super().write(b"" if b"p003" in row else row)

    monkeypatch.setattr("app.postgres.backup.BufferedWriter", Lossy)

    back_up_night(pilot_copy, tmp_path, 0)

    assert "does not hold" in failure_of(pilot_copy)
    assert nights_in(tmp_path) == []


@needs_small_disk
def test_a_full_folder_gives_up_what_would_expire_and_never_its_last_backup(pilot_copy):
    with small_disk(4 * MIB) as disk:
        for night in range(4):
            back_up_night(pilot_copy, disk, night, keep=4)
        with filled(disk, leaving=16_384):
            back_up_night(pilot_copy, disk, 4, keep=4)
            assert (nights_in(disk), failure_of(pilot_copy)) == ([1, 2, 3, 4], "")
            back_up_night(pilot_copy, disk, 5, keep=1)
            assert nights_in(disk) == [5]
        with filled(disk):
            back_up_night(pilot_copy, disk, 6, keep=1)

        assert nights_in(disk) == [5]
        assert "No space left" in failure_of(pilot_copy)


@pytest.mark.parametrize("original_goes_on", [False, True])
def test_backups_from_before_a_restore_expire_unless_their_database_goes_on(
    pilot_copy, empty_database, database, tmp_path, original_goes_on
):
    rebandit("study", "create", "pilot", database_url=database)
    back_up_night(database, tmp_path, 0)  # a stranger's, which stays
    for night in (1, 2):
        back_up_night(pilot_copy, tmp_path, night, keep=9)
    rebandit("db", "restore", max(tmp_path.glob("*.dump")), database_url=empty_database)

    for night in (3, 4, 5):
        back_up_night(empty_database, tmp_path, night, keep=1)
        if original_goes_on:
            back_up_night(pilot_copy, tmp_path, night, keep=9)

    assert nights_in(tmp_path) == ([0, 1, 2, 3, 4, 5, 5] if original_goes_on else [0, 5])
