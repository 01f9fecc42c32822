"""The views, triggers and functions decide what is recorded and exported, so they are verified."""

import pytest

from app.postgres.engines import job_engine, parse_url
from tests.commands import rebandit
from tests.messy import mismatches
from tests.roles import role_in

REWRITE = """DO $$ BEGIN EXECUTE
    'CREATE OR REPLACE VIEW audit.{view} AS '
    || replace(pg_get_viewdef('audit.{view}'), '{old}', '{new}');
END $$"""
NO_GUARD = """
CREATE OR REPLACE FUNCTION refuse_change() RETURNS trigger LANGUAGE plpgsql
AS $$ BEGIN RETURN NULL; END $$
"""
NARROWER = """
CREATE OR REPLACE TRIGGER append_only BEFORE TRUNCATE ON rewards EXECUTE FUNCTION refuse_change()
"""
ANOTHER = """
CREATE TRIGGER theirs BEFORE UPDATE ON jobs FOR EACH ROW
EXECUTE FUNCTION suppress_redundant_updates_trigger()
"""
EDITS = {
    REWRITE.format(view="decision_trace", old="d.draw,", new="1 - d.draw AS draw,"):
        "view audit.decision_trace",
    REWRITE.format(view="points", old="LIMIT 1", new="LIMIT 2"): "view audit.points",
    "DROP VIEW audit.fallbacks": "view audit.fallbacks",
    NO_GUARD: "function refuse_change",
    "ALTER FUNCTION record_point SECURITY DEFINER": "function record_point",
    "CREATE FUNCTION find_key(varchar) RETURNS int RETURN 1": "function find_key",
    "ALTER TABLE decisions DISABLE TRIGGER append_only": "trigger append_only on decisions",
    "ALTER TABLE reports ENABLE REPLICA TRIGGER append_only": "trigger append_only on reports",
    "DROP TRIGGER apply_change ON staff_actions": "trigger apply_change on staff_actions",
    NARROWER: "trigger append_only on rewards",
    ANOTHER: "trigger theirs on jobs",
    "CREATE RULE quiet AS ON INSERT TO incidents DO INSTEAD NOTHING": "table incidents",
    "CREATE TABLE more () INHERITS (rewards)": "table rewards",
}  # fmt: skip


def alter(url, statement):
    with job_engine(url).begin() as db:
        db.exec_driver_sql(statement)


@pytest.mark.parametrize(("edit", "named"), EDITS.items(), ids=list(EDITS.values()))
def test_a_changed_definition_is_named(pilot_copy, edit, named):
    alter(pilot_copy, edit)

    assert [found.field for found in mismatches(pilot_copy, "pilot")] == [named]


def test_a_read_only_default_does_not_stop_the_check(pilot_copy):
    name = parse_url(pilot_copy).database
    alter(pilot_copy, f"{NO_GUARD}; ALTER DATABASE {name} SET default_transaction_read_only = on")

    assert [found.field for found in mismatches(pilot_copy, "pilot")] == ["function refuse_change"]


def test_a_role_that_cannot_check_them_is_told_so_and_an_owner_cannot_hide_behind_that(pilot_copy):
    name = parse_url(pilot_copy).database
    with role_in(pilot_copy, "GRANT pg_read_all_data TO {role}") as (role, url):
        assert "Everything matches" in rebandit("verify", "pilot", database_url=url).stdout

        alter(pilot_copy, f"REVOKE TEMPORARY ON DATABASE {name} FROM PUBLIC")
        said = rebandit("verify", "pilot", database_url=url).stdout
        assert "were not checked" in said
        assert "Everything matches" not in said

        alter(pilot_copy, f"ALTER DATABASE {name} OWNER TO {role}")
        alter(pilot_copy, f"REVOKE TEMPORARY ON DATABASE {name} FROM {role}")
        assert [found.field for found in mismatches(url, "pilot")] == ["definitions"]


def test_rows_that_are_hidden_from_the_audit_are_named(pilot_copy):
    alter(pilot_copy, "ALTER TABLE incidents ENABLE ROW LEVEL SECURITY")
    assert mismatches(pilot_copy, "pilot") == []  # it hides nothing from the owner

    with role_in(pilot_copy, "GRANT pg_read_all_data TO {role}") as (_, url):
        assert [found.field for found in mismatches(url, "pilot")] == ["table incidents"]
