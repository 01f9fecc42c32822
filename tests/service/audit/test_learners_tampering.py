"""`verify` and a fingerprint hold a second learner's records as they do the first's."""

import pytest
from sqlalchemy import text

from app.postgres.engines import parse_url
from app.service.audit.verify.findings import Findings
from app.service.audit.verify.study import verify
from app.store import tables
from tests.harness import FORCE, expect, running_service
from tests.hypertension import play_days, start_trial
from tests.messy import mismatches_in, opened
from tests.service.audit.test_tampering import another_value

WALK = "learner = 'walk'"
ROWS = {
    "policies": f"{WALK} AND version = 1",
    "participant_posteriors": f"{WALK} AND policy_version = 1 AND participant_id = 'p1'",
    "reward_uses": f"{WALK} AND (participant_id, index) = "
    f"(SELECT participant_id, index FROM kept WHERE {WALK} ORDER BY 1, 2 LIMIT 1)",
}


@pytest.fixture(scope="module")
def template(create_database, migrated):
    with create_database(migrated) as url:
        with running_service(url) as service:
            study = start_trial(service, study_id="s", hyperparameter_every_days=2)
            play_days(study, range(1, 4))
            line = expect(study.change("close"), 200)["fingerprint"]
        yield parse_url(url).database, line


@pytest.fixture
def runtime(create_database, template):
    with create_database(f"TEMPLATE {template[0]}") as url, opened(url) as running:
        yield running


def force(runtime, statement):
    with runtime.jobs.begin() as db:
        return db.execute(text(FORCE + statement)).rowcount


@pytest.mark.parametrize("table", ROWS)
def test_a_change_to_any_column_or_the_loss_of_a_row_is_noticed(runtime, template, table):
    assert mismatches_in(runtime, "s", template[1]) == []
    force(runtime, f"CREATE TABLE kept AS TABLE {table}")
    columns = tables.metadata.tables[table].columns
    edits = [f"UPDATE {table} SET {column.name} = {another_value(column)}" for column in columns]

    for edit in (*edits, f"DELETE FROM {table}"):
        assert force(runtime, f"{edit} WHERE {ROWS[table]}") == 1
        fields = {found.field for found in mismatches_in(runtime, "s", template[1])}
        assert "fingerprint" in fields, edit
        assert fields - {"fingerprint"}, edit
        force(runtime, f"DELETE FROM {table}; INSERT INTO {table} TABLE kept")


@pytest.mark.parametrize(
    ("edit", "field"),
    [
        (f"DELETE FROM jobs WHERE {WALK} AND policy_version = 1", "job"),
        (f"UPDATE jobs SET learner = '', night = NULL WHERE {WALK} AND policy_version = 1", "job"),
        (f"UPDATE jobs SET status = 'failed' WHERE {WALK} AND policy_version = 1", "job"),
        (f"UPDATE jobs SET policy_version = 1 WHERE {WALK} AND policy_version = 2", "job"),
        (f"UPDATE jobs SET kind = 'posterior' WHERE {WALK} AND policy_version = 2", "job"),
        (f"DELETE FROM policies WHERE {WALK} AND version = 3", "policy"),
        (f"UPDATE reward_uses SET learner = '' WHERE {WALK} AND index = 2", "learner"),
        (
            "UPDATE participants SET other_reward_sums = "
            "jsonb_set(other_reward_sums, '{walk,1}', '7') WHERE id = 'p1'",
            "other_reward_sums",
        ),
    ],
)
def test_a_mismatch_names_the_component(runtime, edit, field):
    assert force(runtime, edit)

    found = [mismatch for mismatch in mismatches_in(runtime, "s") if mismatch.field == field]

    assert any("component 'walk'" in str(mismatch) for mismatch in found)


def test_several_processes_check_every_learner(runtime, monkeypatch):
    monkeypatch.setattr("app.store.id_ranges._POINTS_AT_ONCE", 10)
    force(runtime, f"UPDATE policies SET participants_used = 1 WHERE {ROWS['policies']}")
    found = []

    findings = Findings(found.append)
    verify(runtime, runtime.study("s"), findings, lambda *_: None, workers=2)

    assert [(one.place.component, one.field) for one in found] == [("walk", "participants_used")]
    assert findings.checked["policy versions"] == 8
