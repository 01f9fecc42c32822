import stat
from contextlib import closing
from datetime import UTC, datetime, time, timedelta

from app.postgres import backup
from app.service.backups import BackupPlan, run_due_backup
from app.service.runtime import Runtime
from tests.harness import expect
from tests.messy import mismatches
from tests.processes import error_line, output, run


def test_a_restored_trial_verifies_and_nothing_is_overwritten(pilot_copy, tmp_path):
    dump, folder = tmp_path / "trial.dump", tmp_path / "restored here"
    output(run("rebandit", "db", "backup", dump, database_url=pilot_copy))
    output(run("rebandit", "db", "restore", dump, "--data-dir", folder))

    restored = output(run("rebandit", "verify", "pilot", "--data-dir", folder))
    assert restored == output(run("rebandit", "verify", "pilot", database_url=pilot_copy))
    assert stat.S_IMODE(dump.stat().st_mode) == 0o600
    assert "never overwrites" in error_line(run("rebandit", "db", "restore", dump, data_dir=folder))
    assert "never overwrites" in error_line(run("rebandit", "db", "backup", dump, data_dir=folder))


def test_a_cut_off_backup_restores_nothing(pilot_copy, empty_database, tmp_path):
    backup.back_up(pilot_copy, whole := tmp_path / "whole")
    (tmp_path / "cut").write_bytes(whole.read_bytes()[:-2_000])

    failed = run("rebandit", "db", "restore", tmp_path / "cut", database_url=empty_database)

    assert "pg_restore failed" in error_line(failed)
    backup.restore(empty_database, whole)
    assert mismatches(empty_database, "pilot") == []


def test_nightly_backups_while_serving_keep_the_last_few_and_report_failure(
    start_service, database, tmp_path
):
    study, folder = start_service().study(), tmp_path / "backups"

    def night(number):
        now = datetime(2027, 1, 1, 5, tzinfo=UTC) + timedelta(days=number)
        with closing(Runtime(database, lambda: now)) as runtime:
            run_due_backup(runtime, BackupPlan(database, folder, 2, time(5)))

    folder.write_text("a file is in the way")
    night(0)
    (incident,) = study.items("/incidents")
    folder.unlink()
    for number in (1, 1, 2, 3):
        night(number)
        (folder / "mine.dump").touch()
    expect(study.decide(1), 201)

    assert (incident["kind"], incident["severity"], incident["ended_at"]) == (
        "backup_failed",
        "red",
        None,
    )
    assert study.items("/incidents")[0]["ended_at"]
    kept = ["mine.dump", "rebandit-2027-01-03.dump", "rebandit-2027-01-04.dump"]
    assert sorted(file.name for file in folder.iterdir()) == kept
    assert study.service.sql("SELECT max(attempts) FROM backups") == [(1,)]
