"""A restore says that it happened, and after a loss nobody is randomised twice."""

import os
import pty
import subprocess
from collections import Counter
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import pytest

from app.postgres.engines import job_engine
from tests.commands import rebandit
from tests.harness import (
    ADMIN_KEY,
    FORCE,
    PATIENCE_SECONDS,
    START,
    Study,
    expect,
    refusal,
    report,
    running_service,
)
from tests.messy import assert_verifies, mismatches
from tests.processes import BIN, environment
from tests.releases.surface import RELEASES
from tests.visitor import Visitor

AT_THE_LOSS = START + timedelta(hours=12 * 8)  # point 9, the morning of day 5


@pytest.fixture(scope="module")
def backup(create_database, migrated, tmp_path_factory):
    """Taken after point 5. "patchy" had missed points 2 and 4 by then."""
    path = tmp_path_factory.mktemp("backup") / "trial.dump"
    with create_database(migrated) as url, running_service(url) as service:
        study = service.study(study_id="s")
        study.enrol("patchy")
        for index in range(1, 6):
            study.play([2], first=index)
            if index % 2:
                expect(study.decide(index, who="patchy"), 201)
        expect(service.study(study_id="closed").change("close"), 200)
        rebandit("db", "backup", path, database_url=url)
        later = rebandit("fingerprint", "s", database_url=url).stdout
    return path, later


@contextmanager
def restored(url, path, *options, **settings):
    said = rebandit("db", "restore", path, *options, database_url=url).stdout
    with running_service(url, **settings) as service:
        service.said = said
        yield service


@pytest.fixture
def after_loss(backup, empty_database):
    options = "--after-loss", "--rehearsal-clock", AT_THE_LOSS.isoformat()
    with restored(empty_database, backup[0], *options) as service:
        yield Study(service, "s")


def statuses(study, who="p1"):
    return " ".join(row["status"] for row in study.export() if row["participant_id"] == who)


def test_every_study_learns_of_a_plain_restore_and_goes_on_as_before(backup, empty_database):
    began = datetime.now(UTC)
    with restored(empty_database, backup[0], "--reason", "a new server") as service:
        for study in (Study(service, "s"), Study(service, "closed")):
            change = study.items("/changes")[-1]
            taken, done = (
                datetime.fromisoformat(change["details"][name])
                for name in ("backup_taken_at", "restored_at")
            )
            assert (change["action"], change["reason"]) == ("restored", "a new server")
            assert began - timedelta(hours=1) < taken < began < done
            assert [(i["kind"], i["status"]) for i in study.items("/incidents")] == [
                ("restored", "open")
            ]
            assert ",restored," in service.http.get(f"{study.path}/export.changes.csv").text
            assert_verifies(study)
        assert all(word in service.said for word in ("withdrawals", "keys", "--after-loss"))
        assert expect(Study(service, "s").decide(6), 201)["available"]
    assert "restored" in rebandit("study", "changes", "s", database_url=empty_database).stdout
    said = rebandit("verify", "s", database_url=empty_database).stdout
    assert "restored from a backup" in said


def test_after_a_loss_studies_are_paused_and_staff_are_told_what_to_redo(after_loss):
    service = after_loss.service

    assert after_loss.get()["status"] == "paused"
    assert Study(service, "closed").get()["status"] == "closed"
    incident = after_loss.items("/incidents")[0]
    assert (incident["kind"], incident["severity"]) == ("restored", "red")
    page = Visitor(service.url, ADMIN_KEY).get("/studies/s/incidents").text
    for chore in ("withdrawals", "pauses", "erasures", "revoked keys", "new tokens"):
        assert chore in service.said
        assert chore in page
    after_loss.go_to(11)
    assert expect(after_loss.decide(11), 201)["unavailable_reason"] == "study_paused"
    expect(after_loss.change("close"), 200)
    assert expect(after_loss.change("reopen"), 200)["status"] == "paused"


def test_phones_that_ask_again_are_not_randomised_again(after_loss):
    study = after_loss
    expect(study.change("resume"), 200)
    study.enrol("enrolled again")

    # In any order, however late, and on the day of the restore until it ends.
    answers = [expect(study.decide(index, report(index % 4)), 201) for index in (9, 6, 8, 7, 10)]
    answers.append(expect(study.decide(9, who="enrolled again"), 201))

    assert {(a["action"], a["probability"], a["unavailable_reason"]) for a in answers} == {
        (0, 0, "lost")
    }
    assert expect(study.decide(6, report(2)), 200) == answers[1]
    assert expect(study.decide(5), 200)["available"]
    refusal(study.decide(2, who="patchy"), 409, "out_of_order")  # missed before the backup
    refusal(study.decide(11), 409, "too_early")
    # The lost answer may have been a message.
    expect(study.post("/participants/p1/decisions/8/delivery", {"status": "shown"}), 201)
    assert all(answer["available"] for answer in study.play([2, 3], first=11))
    assert "unassigned_message" not in [found["kind"] for found in study.items("/incidents")]
    assert_verifies(study)


def test_the_gap_is_lost_and_counts_against_nobody(after_loss):
    study = after_loss
    expect(study.decide(7), 201)
    expect(study.send(8), 201)
    expect(study.change("resume"), 200)
    study.play([2, 2, 2], first=11)

    assert statuses(study) == "decided " * 5 + "lost " * 5 + "decided " * 3 + "pending"
    assert statuses(study, "patchy") == (
        "decided missed decided missed decided " + "lost " * 5 + "missed missed pending pending"
    )
    assert Counter(row.participant_id for row in study.sql("TABLE audit.missing_points")) == {
        "patchy": 4
    }
    assert {found["kind"] for found in study.items("/incidents")} == {"restored", "caught_up"}
    visitor = Visitor(study.service.url, ADMIN_KEY)
    page = visitor.get("/studies/s/participants/p1").text
    assert (page.count(">lost with"), "missed" in page) == (5, False)
    assert "<strong>100%</strong>: 7 of 7" in page  # point 7 is lost, but its outcome came
    assert "lost with the database" in visitor.get("/studies/s/participants/p1/decisions/7").text
    assert "4 points lost" in visitor.get("/studies/s").text
    board = study.service.http.get(f"{study.path}/report.html").text
    assert "lost with the database</th><td>10<" in board
    assert "no report</th><td>4<" in board


def test_verify_replays_the_rule_and_explains_a_lost_fingerprint(after_loss, backup, monkeypatch):
    url = after_loss.service.runtime.database_url
    expect(after_loss.change("resume"), 200)
    (found,) = mismatches(url, "s", backup[1])
    assert "restored" in found.detail

    with monkeypatch.context() as faulty:
        faulty.setattr("app.service.decisions.randomising.unavailable_reason_for", lambda *_: None)
        assert expect(after_loss.decide(9), 201)["available"]
    assert [found.field for found in mismatches(url, "s")] == ["unavailable_reason"]
    after_loss.sql(f"{FORCE} UPDATE studies SET lost_until = NULL")
    assert "lost_until" in [found.field for found in mismatches(url, "s")]


def test_a_live_study_loses_the_days_that_had_begun_in_each_zone(
    start_service, database, empty_database, tmp_path
):
    now = [datetime.now(UTC)]
    study = start_service().study("live", now[0] - timedelta(days=1))
    zones = {"east": "Pacific/Kiritimati", "west": "Pacific/Pago_Pago"}
    for who, zone in zones.items():
        study.enrol(who, timezone=zone)
    rebandit("db", "backup", tmp_path / "trial.dump", database_url=database)

    options = tmp_path / "trial.dump", "--after-loss"
    with restored(empty_database, *options, live_time=lambda: now[0]) as study.service:
        now[0] = datetime.fromisoformat(study.items("/changes")[0]["details"]["restored_at"])
        expect(study.change("resume"), 200)
        for reason in ("lost", None):
            for who in zones:
                today = study.get(f"/participants/{who}/status")["day"]
                assert expect(study.decide(2 * today, who=who), 201)["unavailable_reason"] == reason
            now[0] += timedelta(days=1)
        assert_verifies(study)


@pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
def test_a_released_backup_is_dated_by_its_last_record(release, empty_database):
    with restored(empty_database, release / "trial.dump", "--after-loss") as service:
        study = Study(service, "miwaves-rebandit")
        ((last_record,),) = study.sql("SELECT max(recorded_at) FROM decisions")
        change = study.items("/changes")[-2]

        taken = datetime.fromisoformat(change["details"]["backup_taken_at"])
        assert last_record <= taken < last_record + timedelta(minutes=1)
        assert study.get()["status"] == "paused"
        assert_verifies(study)


def test_a_restore_that_fails_at_its_last_step_leaves_nothing(backup, empty_database, monkeypatch):
    monkeypatch.setattr("app.store.monitoring.incidents.record", lambda *_: 1 / 0)

    with pytest.raises(ZeroDivisionError):
        rebandit("db", "restore", backup[0], "--after-loss", database_url=empty_database)

    with job_engine(empty_database).connect() as db:
        assert db.exec_driver_sql("SELECT to_regclass('studies')").scalar() is None


@pytest.mark.parametrize(("typed", "status"), [(b"y\n", "paused"), (b"n\n", "active")])
def test_a_terminal_is_asked_whether_anything_happened(backup, empty_database, typed, status):
    keyboard, terminal = pty.openpty()
    os.write(keyboard, typed)
    finished = subprocess.run(
        [BIN / "rebandit", "db", "restore", backup[0]],
        env=environment(database_url=empty_database),
        stdin=terminal,
        capture_output=True,
        text=True,
        timeout=PATIENCE_SECONDS,
    )
    os.close(keyboard), os.close(terminal)

    assert "after this backup" in finished.stdout, finished.stderr
    with job_engine(empty_database).connect() as db:
        assert db.exec_driver_sql("SELECT status FROM studies WHERE id = 's'").scalar() == status


@pytest.mark.parametrize(
    ("in_the_backup", "flags", "lost_days"),
    [(2, ["--ahead-days", "2"], 3), (0, ["--ahead-days", "3"], 4), (2, [], 15)],
    ids=["as it was", "raised since the backup", "unknown"],
)
def test_what_phones_may_hold_ahead_is_lost_too(
    start_service, database, empty_database, tmp_path, in_the_backup, flags, lost_days
):
    start_service().study(study_id="s", ahead_days=in_the_backup)
    rebandit("db", "backup", tmp_path / "dump", database_url=database)
    rebandit(
        "db", "restore", tmp_path / "dump", "--after-loss", *flags, database_url=empty_database
    )

    with running_service(empty_database) as service:
        study = Study(service, "s")
        expect(study.change("resume"), 200)
        reasons = [answer["unavailable_reason"] for answer in study.play([2] * (2 * lost_days + 1))]
        assert reasons == ["lost"] * 2 * lost_days + [None]
        assert mismatches(empty_database, "s") == []


def test_after_a_loss_the_arms_that_staff_have_seen_do_not_come_again(
    create_database, migrated, empty_database, tmp_path
):
    def next_arms(study):
        return [study.enrol(f"e{number}")["arm"] for number in range(24)]

    path = tmp_path / "trial.dump"
    with create_database(migrated) as url, running_service(url) as service:
        study = service.study(study_id="s", arms={"a": {}, "b": {}})
        rebandit("db", "backup", path, database_url=url)
        lost = next_arms(study)

    with restored(empty_database, path, "--after-loss") as service:
        study = Study(service, "s")

        assert next_arms(study) != lost
        assert {row["allocation_period"] for row in study.export()} == {"1"}
        assert_verifies(study)
