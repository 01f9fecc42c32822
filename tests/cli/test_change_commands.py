import json
from types import SimpleNamespace

import pytest
from typer.testing import CliRunner

from app.cli.commands import commands
from app.cli.shared.terminal import CommandError
from app.trial.errors import Invalid
from tests.harness import FORCE, bearer, expect
from tests.processes import error_line, output, run


def commands_on(study):
    """In this process, which is much quicker. The last test starts the real program."""
    service = study.service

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


@pytest.fixture
def rebandit(study):
    return commands_on(study)


@pytest.fixture(scope="module")
def printed(service):
    """What each command printed, as one participant went through every change in turn."""
    study, printed = service.study(), SimpleNamespace()
    rebandit = commands_on(study)

    def participant(command, *arguments, **options):
        return json.loads(rebandit("participants", command, "p1", *arguments, **options).stdout)

    printed.note = rebandit(
        "participants", "amend", "p1", "--consent-start-date", "2027-01-05"
    ).stderr
    printed.amend = participant(
        "amend", "--consent-start-date", "none", "--notification-times", "morning=8:00"
    )
    printed.pause = participant("pause", "--until", "2027-01-09")
    for command in ("resume", "withdraw", "reinstate", "exclude", "include"):
        setattr(printed, command, participant(command))
    token = rebandit("participants", "token", "p1").stdout.strip()
    printed.status_by_token = service.http.get(
        f"{study.path}/participants/p1/status", headers=bearer(token)
    )
    printed.status = participant("status", reason=())
    printed.erase = participant("erase", "--confirm", "p1")
    printed.changes = rebandit("study", "changes", "--participant", "p1", reason=()).stdout
    return printed


def test_amend_notes_the_days_that_a_consent_leaves_out(printed):
    assert "leave out day 1" in printed.note


def test_amend_sets_or_clears_a_participants_fields(printed):
    assert printed.amend["consent_start_date"] is None
    assert printed.amend["notification_times"] == {"morning": "08:00"}


def test_pause_takes_an_end_date(printed):
    assert printed.pause["paused_until"] == "2027-01-09"


@pytest.mark.parametrize(
    ("command", "status"),
    [("resume", "active"), ("withdraw", "withdrawn"), ("reinstate", "active")],
)
def test_a_command_changes_a_participants_status(printed, command, status):
    assert getattr(printed, command)["status"] == status


def test_include_undoes_exclude(printed):
    assert [printed.exclude["excluded"], printed.include["excluded"]] == [True, False]


def test_a_printed_token_reads_the_status_that_the_command_prints(printed):
    assert printed.status == expect(printed.status_by_token, 200)


def test_erase_erases_a_participant(printed):
    assert printed.erase["erased"]


def test_changes_lists_what_was_done_to_a_participant(printed):
    assert len(printed.changes.splitlines()) == 1 + 9
    assert 'status: "withdrawn" to "active"' in printed.changes


def test_a_study_is_amended_by_options_or_from_a_file(rebandit, tmp_path):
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


def test_a_command_changes_a_studys_status(rebandit):
    for command, status in [
        ("pause", "paused"),
        ("close", "closed"),
        ("reopen", "paused"),
        ("resume", "active"),
    ]:
        assert f"is {status}" in rebandit("study", command).stdout


def test_an_amendment_sets_or_clears_a_table_of_keys(study, rebandit):
    for setting, found in (("warm_up.days=3", True), ("warm_up=null", False)):
        rebandit("study", "amend", "--set", setting)
        assert bool(study.get()["protocol"]["warm_up"]) == found


def test_an_amendment_needs_one_value_for_each_key(rebandit):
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
