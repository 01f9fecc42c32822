"""Whatever the tables' owner does with the triggers off, `verify` or a fingerprint finds it."""

import json
from dataclasses import replace

import pytest
from sqlalchemy import ARRAY, Boolean, Date, DateTime, LargeBinary, Text, text
from sqlalchemy.dialects.postgresql import JSONB
from sqlalchemy.exc import IntegrityError

from app.postgres import migrating
from app.postgres.engines import job_engine, parse_url
from app.postgres.errors import StoreError
from app.service.backups import dumps
from app.store import participants, studies, tables
from app.store.audit import digests, staff_actions
from app.store.audit.digests import FingerprintMark
from app.store.audit.staff_actions import Actor
from app.store.participants import ParticipantKey
from app.trial.errors import Invalid, NotFound
from app.trial.participants.changes import change_to
from app.trial.protocol.storage import protocol_hash
from app.trial.records import seals
from tests.commands import rebandit
from tests.harness import FORCE, SEED, START, Study, expect, load_backup, running_service
from tests.messy import assert_verifies, mismatches, mismatches_in, opened
from tests.releases.surface import RELEASES

PROTOCOL = {
    "preset": "recommended-2",  # so that no column is left unused
    "state": {"age": {"from": "attribute", "min": 0, "max": 99, "default": 40}},
    "messages": {"tip": 1, "fact": 1},
}
P1 = "participant_id = 'p1'"
# A row of each table that is part of the record.
ROWS = {
    "studies": "true",
    "protocols": "version = 1",
    "participants": "id = 'p1'",
    "reports": f"{P1} AND index = 2",
    "decisions": f"{P1} AND index = 2",
    "rewards": f"{P1} AND index = 2",
    "rewards, corrected": f"{P1} AND revision = 1",
    "attributes": P1,
    "deliveries": f"{P1} AND number = 2",
    "policies": "version = 1",
    "participant_posteriors": f"{P1} AND policy_version = 1",
    "reward_uses": f"{P1} AND index = 1",
    "staff_actions": "action = 'withdraw'",
}
# They record nothing: a rehearsal's clock, an aid to searching, and two row numbers.
FREE = {"studies.simulated_now", "participants.plain_id", "deliveries.id", "staff_actions.id"}
OTHER_STATUS = {"studies": "'paused'", "participants": "'paused'", "deliveries": "'opened'"}


@pytest.fixture(scope="module")
def template(create_database, migrated):
    with create_database(migrated) as url:
        with running_service(url) as service:
            study = service.study(study_id="s", attributes={"age": 30}, **PROTOCOL)
            study.enrol("p2", consent_end_date="2027-02-01")
            study.enrol("idle")
            study.decide(1, who="p2")
            study.staff("withdraw", "p2")
            study.play([2, 3, 1, 0])
            for index in (1, 2):
                study.post(f"/participants/p1/decisions/{index}/delivery", {"status": "failed"})
            expect(study.amend(days=44), 201)
            expect(study.correct(3, 2.5), 201)
            study.play([2, 3], first=5)
            line = expect(study.change("close"), 200)["fingerprint"]
            expect(study.change("reopen"), 200)
            study.settle()
        yield parse_url(url).database, line


@pytest.fixture
def copy(create_database, template):
    with create_database(f"TEMPLATE {template[0]}") as url:
        yield url


def force(url, statement, **parameters):
    with job_engine(url).begin() as db:
        return db.execute(text(FORCE + statement), parameters).rowcount


def another_value(column):
    name, kind = f'"{column.name}"', column.type
    if column.name == "status":
        return OTHER_STATUS[column.table.name]
    if column.name == "action" and column.table is tables.decisions:
        return "1 - action"
    if isinstance(kind, ARRAY):
        return f"{name} || ARRAY['x']" if column.name == "notes" else f"{name}[2:]"
    for known, value in [
        (Boolean, f"NOT {name}"),
        (DateTime, f"coalesce({name} + interval '1 microsecond', now())"),
        (Date, f"coalesce({name} + 1, '2027-01-01')"),
        (Text, f"coalesce({name}, '') || ' '"),
        (LargeBinary, f"coalesce({name}, '') || 'x'"),
        (JSONB, f"coalesce({name}, '{{}}') || jsonb_build_object('x', 'y')"),
    ]:
        if isinstance(kind, known):
            return value
    return f"coalesce({name}, 0) + {0.001 if kind.python_type is float else 100}"


@pytest.fixture
def runtime(copy):
    with opened(copy) as running:
        yield running


def is_noticed(runtime):
    try:
        return bool(mismatches_in(runtime, "s"))
    except (StoreError, NotFound):  # the study cannot even be opened
        return True


@pytest.mark.parametrize("row", ROWS)
def test_a_change_to_any_column_or_the_loss_of_the_row_is_noticed(runtime, row):
    def force(statement):
        with runtime.jobs.begin() as db:
            return db.execute(text(FORCE + statement)).rowcount

    table = row.partition(",")[0]
    assert not is_noticed(runtime)
    force(f"CREATE TABLE kept AS TABLE {table}")
    edits = {
        column.name: f'UPDATE {table} SET "{column.name}" = {another_value(column)}'
        for column in tables.metadata.tables[table].columns
        if f"{table}.{column.name}" not in FREE
    }
    unnoticed = []
    for name, edit in (edits | {"the row": f"DELETE FROM {table}"}).items():
        try:
            assert force(f"{edit} WHERE {ROWS[row]}") == 1
        except IntegrityError:  # a constraint leaves it no other value
            continue
        unnoticed += [] if is_noticed(runtime) else [name]
        restore = f"INSERT INTO {table} OVERRIDING SYSTEM VALUE TABLE kept"
        force(f"DELETE FROM {table}; {restore}")

    assert unnoticed == []
    assert not is_noticed(runtime)


LAST_ENTRY = "DELETE FROM staff_actions WHERE number = (SELECT log_length FROM studies)"
REHASH = "sha256 = encode(sha256(convert_to({0}, 'UTF8')), 'hex'), document = {0}"
EARLIER_HOUR = """replace(document, '"04:00"', '"03:00"')"""
TAMPERING = [
    ("UPDATE deliveries SET status = 'opened' WHERE status = 'failed'", "delivery"),
    ("DELETE FROM deliveries", "deliveries"),
    ("DELETE FROM deliveries; UPDATE participants SET deliveries = 0", "deliveries"),
    ("DELETE FROM staff_actions", "staff log"),
    (f"{LAST_ENTRY}; UPDATE studies SET log_length = log_length - 1", "staff log"),
    ("UPDATE participants SET start_date = start_date - 1", "enrolment"),
    ("UPDATE participants SET timezone = 'Europe/London'", "enrolment"),
    ("UPDATE participants SET consent_end_date = '2027-12-01'", "enrolment"),
    (f"UPDATE protocols SET {REHASH.format(EARLIER_HOUR)}", "protocol"),
]  # fmt: skip


@pytest.mark.parametrize(
    ("edit", "field"),
    [
        *TAMPERING,
        ("UPDATE participants SET status = 'active', status_since = NULL", "status"),
        ("DELETE FROM participants WHERE id = 'idle'", "participants"),
        ("INSERT INTO staff_actions (study_id, actor, action) VALUES ('s', 'a', 'b')", "staff log"),
    ],
)
def test_a_cover_up_is_named(copy, edit, field):
    force(copy, edit.replace(":00", "\\:00"))

    assert field in {mismatch.field for mismatch in mismatches(copy, "s")}


def test_later_work_does_not_launder_a_cover_up(copy):
    force(copy, "DELETE FROM deliveries; UPDATE participants SET deliveries = 0")
    force(copy, "UPDATE participants SET timezone = 'Europe/London' WHERE id = 'p1'")
    with running_service(copy) as service:
        study = Study(service, "s")
        force(copy, f"{LAST_ENTRY}; UPDATE studies SET log_length = log_length - 1")
        expect(study.post("/participants/p1/decisions/3/delivery", {"status": "failed"}), 201)
        expect(study.staff("amend", timezone="UTC"), 200)

    assert {m.field for m in mismatches(copy, "s")} == {"delivery", "enrolment", "staff log"}


def test_migrating_seals_what_the_first_release_stored(create_database, empty_database):
    load_backup(empty_database, RELEASES[0] / "trial.dump")
    migrating.upgrade(job_engine(empty_database))
    released = [
        ("UPDATE participants SET status = 'active'", "enrolment"),
        ("UPDATE decisions SET recorded_at = now()", "decisions"),
        ("UPDATE policies SET published_at = now()", "policy"),
    ]
    for edit, field in TAMPERING + released:
        with create_database(f"TEMPLATE {parse_url(empty_database).database}") as url:
            edit = edit.replace(
                "= (SELECT log_length FROM studies)", "IN (SELECT log_length FROM studies)"
            )
            force(url, edit.replace(":00", "\\:00"))
            assert field in {found.field for found in mismatches(url, "miwaves-rebandit")}, edit


@pytest.mark.parametrize(
    ("skipped", "change", "field"),
    [
        ("app.service.decisions.randomising.unavailable_reason_for", "pause", "unavailable_reason"),
        (
            "app.service.participants.locking.LockedParticipant.check_taking_records",
            "withdraw",
            "withdrawn",
        ),
        ("app.trial.schedule.calendar.Calendar.check_decision", "resume", "too_early"),
    ],
)
def test_a_decision_against_the_rules_then_in_force_is_named_though_it_is_sealed(
    study, monkeypatch, skipped, change, field
):
    study.staff(change)
    with monkeypatch.context() as faulty:
        faulty.setattr(skipped, lambda *_: None)
        expect(study.decide(3 if field == "too_early" else 1), 201)

    found = mismatches(study.service.runtime.database_url, study.id)

    assert {mismatch.field for mismatch in found} == {field}


def reseal_protocol(url):
    with job_engine(url).connect() as db:
        stored = studies.protocol_of(db, "s", 1)
    document = json.dumps(json.loads(stored.document) | {"update_time": "03:00"})
    seal = seals.seal(SEED, replace(stored, document=document), seals.PROTOCOL)
    change = "UPDATE protocols SET (document, sha256, seal) = (:d, :h, :s) WHERE version = 1"
    force(url, change, d=document, h=protocol_hash(document), s=seal)


def drop_deliveries(url):
    change = (
        "DELETE FROM deliveries; UPDATE participants SET (deliveries, deliveries_seal) = (0, :s)"
    )
    force(url, f"{change} WHERE id = 'p1'", s=seals.tally(SEED, "s", "p1", 0))


def drop_last_decision(url):
    force(url, "DELETE FROM decisions WHERE participant_id = 'p2'")
    force(url, "UPDATE participants SET last_sequence = 1 WHERE id = 'p2'")


def nudge_a_probability(url):
    force(url, "UPDATE decisions SET probability = probability + 1e-12 WHERE index = 2")


@pytest.mark.parametrize(
    "forge", [reseal_protocol, drop_deliveries, drop_last_decision, nudge_a_probability]
)
def test_only_a_fingerprint_stops_someone_who_has_the_seed(copy, template, forge):
    line = template[1]
    assert mismatches(copy, "s", line) == []

    forge(copy)

    assert mismatches(copy, "s") == []
    assert [found.field for found in mismatches(copy, "s", line)] == ["fingerprint"]


def test_a_fingerprint_outlasts_all_that_a_trial_may_do(copy, template):
    line = template[1]
    with running_service(copy) as service:
        study = Study(service, "s")
        study.play([1, 2], first=7)
        study.post(
            "/participants/p1/decisions/1/delivery",
            {"status": "failed", "occurred_at": "2027-01-04T09:00:00Z"},
        )
        study.enrol("later")
        expect(study.staff("amend", timezone="Europe/London"), 200)
        expect(study.amend(days=50), 201)
        study.update("hyperparameters")
        assert_verifies(study, f" {line[:40]}\n{line[40:]}\n")  # as mail breaks it
        expect(study.staff("erase", confirm="p1"), 200)
        assert_verifies(study, line)

    other = line[:-1] + ("0" if line[-1] != "0" else "1")
    assert [found.field for found in mismatches(copy, "s", other)] == ["fingerprint"]
    for wrong, cause in ((line[:-1], "whole line"), (line.replace("/s/", "/t/"), "another study")):
        with pytest.raises(Invalid, match=cause):
            mismatches(copy, "s", wrong)


ERASED = {"status": "withdrawn", "excluded": True, "erased": True}


@pytest.mark.parametrize("cover", ["an entry alone", "a change", "a change that is undone"])
def test_a_made_up_erasure_excuses_no_record_that_is_still_there(copy, template, cover):
    line, engine = template[1], job_engine(copy)
    with engine.begin() as db:
        mark = FingerprintMark.of(staff_actions.entries_named(db, "s", "fingerprint")[0])
        details = {
            "digests": {str(mark.number): digests.participant_digests(db, mark, ["p1"])["p1"]}
        }
        db.exec_driver_sql("ALTER TABLE staff_actions DISABLE TRIGGER apply_erasure")
        before = participants.find(db, ParticipantKey("s", "p1"))
        change = None if cover == "an entry alone" else change_to(before, ERASED, START)
        staff_actions.log(db, Actor("x"), "erase", "s", "p1", "made up", change, details)
        if cover == "a change that is undone":
            undone = change._replace(before=change.after, after=change.before)
            staff_actions.log(db, Actor("x"), "amend", "s", "p1", "made up", undone)
        db.exec_driver_sql("ALTER TABLE staff_actions ENABLE TRIGGER apply_erasure")
    nudge_a_probability(copy)

    found = {(m.place.participant_id, m.field) for m in mismatches(copy, "s", line)}

    assert {("p1", "erasure"), (None, "fingerprint")} <= found


def test_verify_names_each_erasure_since_the_fingerprint(copy):
    with running_service(copy) as service:
        study = Study(service, "s")
        expect(study.staff("erase", "idle", confirm="idle"), 200)
        line = rebandit("fingerprint", "s", database_url=copy).stdout
        for who in ("p1", "p2"):
            expect(study.staff("erase", who, confirm=who, reason=f"{who} asked"), 200)

    said = rebandit("verify", "s", "--fingerprint", line, database_url=copy).stdout

    named = [sentence for sentence in said.splitlines() if "Erased since" in sentence]
    assert len(named) == 2
    for who, sentence in zip(("p1", "p2"), named, strict=True):
        assert all(part in sentence for part in (f"'{who}'", f"{who} asked", "configured admin"))


def test_a_fingerprint_holds_for_a_restored_backup(copy, template, empty_database, tmp_path):
    dumps.back_up(copy, tmp_path / "trial.dump")
    load_backup(empty_database, tmp_path / "trial.dump")

    assert mismatches(empty_database, "s", template[1]) == []
