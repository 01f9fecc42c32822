"""What a release stored opens whole, verifies, and goes on deciding as that release would have."""

import csv
import io
import json

import pytest

from app.client import Send
from app.postgres import migrating
from app.postgres.engines import job_engine
from app.trial.errors import Invalid
from app.trial.protocol import model_checks
from app.trial.protocol.new import check_protocol
from app.trial.protocol.storage import read_document
from tests.archives import archive_of, replayed
from tests.commands import rebandit
from tests.evaluations import evaluated
from tests.harness import Study, bearer, expect, load_backup, running_service
from tests.messy import mismatches, opened
from tests.releases import offline
from tests.releases.surface import RELEASES
from tests.service.manuscript.counts import miscounts

pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)

AUDIT_COLUMNS = """
SELECT table_name, column_name, udt_name FROM information_schema.columns
WHERE table_schema = 'audit' ORDER BY table_name, ordinal_position
"""


def as_released(found, released):
    """`found` without the fields that were added since, and with its last digits forgiven."""
    if isinstance(released, dict) and isinstance(found, dict):
        return {
            name: as_released(found[name], released[name]) for name in released if name in found
        }
    if isinstance(released, list) and isinstance(found, list) and len(found) == len(released):
        return list(map(as_released, found, released))
    if isinstance(released, float) and found == pytest.approx(released, rel=1e-9, abs=1e-9):
        return released
    return found


def table(text):
    return list(csv.DictReader(io.StringIO(text)))


@pytest.fixture
def restored(release, empty_database):
    load_backup(empty_database, release / "trial.dump")
    migrating.upgrade(job_engine(empty_database))
    return empty_database


def test_a_released_backups_studies_give_archives_that_replay(release, restored, tmp_path):
    with opened(restored) as runtime, runtime.jobs.connect() as db:
        for study_id in db.exec_driver_sql("SELECT id FROM studies").scalars().all():
            archive_of(runtime, study_id, tmp_path / study_id)

            found, findings = replayed(tmp_path / study_id)

            assert found == []
            assert findings.checked["decisions"]


def test_a_released_archive_still_replays(release):
    if not (archive := release / "archive.zip").exists():
        pytest.skip("this release wrote no archives")

    assert "What could be checked matches" in rebandit("verify", "--archive", archive).output


def test_a_released_backup_verifies_exports_and_goes_on_deciding(release, restored):
    # A long tick, so that only the requests move the studies on.
    with running_service(restored, tick_seconds=3_600) as service:
        studies = [Study(service, row.id) for row in service.sql("SELECT id FROM studies")]
        assert [found for study in studies for found in mismatches(restored, study.id)] == []
        # The first exchanges read the staff log, to which an export would add.
        exchanges = list(map(json.loads, (release / "exchanges.jsonl").read_text().splitlines()))
        first_write = [exchange["method"] for exchange in exchanges].index("POST")

        replay(service, exchanges[:first_write])
        compare_exports(service, release)
        for study in studies:
            assert miscounts(study, study.get("/manuscript")["flow"]) == []
        replay(service, exchanges[first_write:])

        for study in studies:
            if study.get()["status"] == "closed":
                expect(study.change("reopen"), 200)
            study.update("hyperparameters")
            assert mismatches(restored, study.id) == []
        if (taken := release / "fingerprints.json").exists():  # release 0.1.0 took none
            for study_id, lines in json.loads(taken.read_text()).items():
                assert [
                    found for one in lines for found in mismatches(restored, study_id, one)
                ] == []


@pytest.mark.slow
def test_a_released_trials_learning_can_be_evaluated(release, restored):
    with running_service(restored, tick_seconds=3_600) as service:
        studies = [Study(service, row.id) for row in service.sql("SELECT id FROM studies")]
        learning = (
            one for one in studies if service.runtime.study(one.id).rules.keys.learns_sending
        )
        found = {study: evaluated(study, reruns=1).personalisation for study in learning}
        changed = (
            "SELECT 1 FROM staff_actions WHERE study_id = :study "
            "AND action IN ('exclude', 'erase', 'correct_reward')"
        )
        unchanged = [found[study] for study in found if not study.sql(changed)]

    assert any(one.tests for one in found.values())
    assert all(one.why_not or one.replay_gap < 1e-4 for one in unchanged)


def test_a_released_clients_outbox_is_sent_whole_and_what_it_holds_is_used(release, restored):
    if not (recorded := release / "phone.json").exists():
        pytest.skip("this release had no client")
    with running_service(restored, tick_seconds=3_600) as service:
        study = Study(service, offline.STUDY_ID)
        phone = offline.Phone(service.url, **json.loads(recorded.read_text()))
        phone.now = offline.UPGRADED_AT
        assert phone.client.waiting() == 6

        assert phone.client.flush()

        rows = [row for row in study.export() if row["participant_id"] == "away"]
        rewards = [row["reward"] for row in rows if row["component"] == "walk"]
        assert rewards[:6] == ["2.0", "3.0", "4.0", "5.0", "6.0", ""]
        assert (phone.client.waiting(), phone.client.set_aside()) == (0, [])
        away = offline.Phone("http://127.0.0.1:1", "no token", phone.memory())
        assert isinstance(away.client.decide("morning", day=4, retry=False), Send)
        assert mismatches(restored, study.id) == []


def replay(service, exchanges):
    for sent in exchanges:
        response = service.http.request(
            sent["method"], sent["path"], json=sent["body"], headers=bearer(sent["key"])
        )
        released = sent["answer"]
        if "code" in released:
            del released["detail"]  # it is for people, and may be reworded
        assert as_released(expect(response, sent["status"]), released) == released, sent["path"]


def compare_exports(service, release):
    dictionaries = sorted(release.glob("*.dictionary.csv"))
    assert dictionaries
    for dictionary in dictionaries:
        study_id = dictionary.name.removesuffix(".dictionary.csv")
        path = f"/v1/studies/{study_id}/export"
        released = table((release / f"{study_id}.csv").read_text(encoding="utf-8"))
        explained = {row["column"] for row in table(dictionary.read_text(encoding="utf-8"))}

        assert as_released(table(service.http.get(f"{path}.csv").text), released) == released
        assert explained <= {
            row["column"] for row in table(service.http.get(f"{path}.dictionary.csv").text)
        }


def test_migrating_keeps_every_audit_column_and_row(release, empty_database):
    load_backup(empty_database, release / "trial.dump")
    engine = job_engine(empty_database)

    def read(columns):
        rows = {}
        with engine.begin() as db:
            for view in {column[0] for column in columns}:
                names = ", ".join(f'"{name}"' for own, name, _ in columns if own == view)
                # What depends on the time of asking is fixed in the simulated studies.
                query = f"SELECT {names} FROM audit.{view} WHERE study_id IS DISTINCT FROM 'live'"
                rows[view] = set(map(repr, db.exec_driver_sql(query)))
        return rows

    def audit_columns():
        with engine.begin() as db:
            return list(map(tuple, db.exec_driver_sql(AUDIT_COLUMNS)))

    released = audit_columns()
    before = read(released)
    migrating.upgrade(engine)

    assert set(released) - set(audit_columns()) == set()
    after = read(released)
    assert all(rows for view, rows in before.items() if view != "lost_points")  # none had a loss
    changed = {view: rows - after[view] for view, rows in before.items() if rows - after[view]}
    # Release 0.3.0 counted these people's cancelled messages as sent.
    recounted = changed.pop("sent_against_expected", ())
    assert {row.split(", ")[1] for row in recounted} <= {"'ended'", "'paused'", "'withdrawn'"}
    # With a learned factor, it gave no sd for the levels' weights, and theirs for δ.
    misplaced = changed.pop("participant_posteriors", ())
    assert all("'level." in row or "'delta." in row for row in misplaced)
    assert changed == {}


def test_a_released_protocol_is_still_accepted_and_means_the_same(release, restored):
    with job_engine(restored).connect() as db:
        stored = db.exec_driver_sql("SELECT document, format FROM protocols").all()

    assert stored
    for document, format_number in stored:
        assert check_protocol(json.loads(document)) == read_document(document, format_number)


def test_tighter_limits_on_input_leave_stored_trials_alone(release, restored, monkeypatch):
    monkeypatch.setattr(model_checks, "MAX_WEIGHTS", 1)

    with pytest.raises(Invalid, match="weights"):
        check_protocol({})
    assert mismatches(restored, "miwaves-rebandit") == []


def test_a_released_breach_of_a_rule_is_named_and_is_no_mismatch(release, restored):
    if release.name != "0.3.0":
        pytest.skip("this release's recorded trials break no rule")

    lines = rebandit("verify", offline.STUDY_ID, database_url=restored).output.splitlines()

    named = [line for line in lines if line.endswith("(made by release 0.3.0)")]
    assert "participant 'ended', point 15, stop: its message falls in a stop" in "".join(named)
    assert f"Breaches of a rule by an earlier release: {len(named)}." in lines[-2]
    assert lines[-1] == "Everything matches."
