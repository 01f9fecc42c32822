import json

import pytest
from typer.testing import CliRunner

from app.cli.commands import commands
from app.cli.shared.terminal import CommandError
from app.trial.errors import Invalid
from tests.harness import FORCE, bearer, expect
from tests.processes import error_line, output, run


@pytest.fixture
def rebandit(service, study):
    """In this process, which is much quicker. The last test starts the real program."""

    def invoke(group, command, *arguments, reason=("--reason", "a test")):
        result = CliRunner().invoke(
            commands,
            [group, command, study.id, *map(str, arguments), *reason],
            env={"REBANDIT_DATABASE_URL": service.runtime.database_url},
            catch_exceptions=False,
        )
        assert result.exit_code == 0, result.output
        return result

    return invoke


def test_each_change_to_a_participant_has_a_command(service, study, rebandit):
    def participant(command, *arguments, **options):
        return json.loads(rebandit("participants", command, "p1", *arguments, **options).stdout)

    noted = rebandit("participants", "amend", "p1", "--consent-start-date", "2027-01-05")
    assert "leave out day 1" in noted.stderr
    amended = participant(
        "amend", "--consent-start-date", "none", "--notification-times", "morning=8:00"
    )
    assert (amended["consent_start_date"], amended["notification_times"]) == (
        None,
        {"morning": "08:00"},
    )
    assert participant("pause", "--until", "2027-01-09")["paused_until"] == "2027-01-09"
    statuses = [participant(command)["status"] for command in ("resume", "withdraw", "reinstate")]
    assert statuses == ["active", "withdrawn", "active"]
    assert [participant(command)["excluded"] for command in ("exclude", "include")] == [True, False]
    token = rebandit("participants", "token", "p1").stdout.strip()
    status = service.http.get(f"{study.path}/participants/p1/status", headers=bearer(token))
    assert participant("status", reason=()) == expect(status, 200)
    assert participant("erase", "--confirm", "p1")["erased"]
    listed = rebandit("study", "changes", "--participant", "p1", reason=()).stdout
    assert len(listed.splitlines()) == 1 + 9
    assert 'status: "withdrawn" to "active"' in listed


def test_each_change_to_a_study_has_a_command(study, rebandit, tmp_path):
    (tmp_path / "changes.toml").write_text("late_hours = 2\n[allocation]\nlower = 0.1\n")

    rebandit(
        "study",
        "amend",
        "--set",
        "days=44",
        "--set",
        "allocation.upper=0.7",
        "--set",
        "update_time=3:30",
    )
    version = json.loads(rebandit("study", "amend", "--changes", tmp_path / "changes.toml").stdout)

    assert version["protocol_version"] == 3
    assert (
        version["protocol"].items() >= {"days": 44, "update_time": "03:30", "late_hours": 2}.items()
    )
    assert version["protocol"]["allocation"].items() >= {"lower": 0.1, "upper": 0.7}.items()
    assert "days: 30 to 44" in rebandit("study", "changes", reason=()).stdout
    for command, status in [
        ("pause", "paused"),
        ("close", "closed"),
        ("reopen", "paused"),
        ("resume", "active"),
    ]:
        assert f"is {status}" in rebandit("study", command).stdout
    for setting, found in (("warm_up.days=3", True), ("warm_up=null", False)):
        rebandit("study", "amend", "--set", setting)
        assert bool(study.get()["protocol"]["warm_up"]) == found
    with pytest.raises(Invalid, match=r"changes\.days"):
        rebandit("study", "amend", "--set", "days")
    with pytest.raises(CommandError, match="each key once"):
        rebandit("study", "amend", "--set", "days=1", "--set", "days=2")


def test_closing_prints_a_fingerprint_that_verify_takes(service, study):
    def rebandit(*arguments):
        return run("rebandit", *arguments, database_url=service.runtime.database_url)

    study.play([2, 3])
    line = output(rebandit("study", "close", study.id, "--reason", "the end")).splitlines()[-1]

    assert output(rebandit("fingerprint", study.id)) == line + "\n"
    assert "seals hold since" in output(rebandit("verify", study.id, "--fingerprint", line))
    study.sql(f"{FORCE} DELETE FROM decisions WHERE study_id = :study AND index = 2")
    failed = rebandit("verify", study.id, "--fingerprint", line)
    assert (failed.returncode, failed.stdout.partition(":")[0]) == (1, "fingerprint")
    assert "--reason" in error_line(rebandit("study", "reopen", study.id))
