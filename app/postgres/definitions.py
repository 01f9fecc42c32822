"""Compare a database's views, functions and triggers with the files that define them.

Each version of PostgreSQL prints a definition in its own way. So the server itself builds a
temporary twin from each file, and prints both. The transaction is then rolled back.
"""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import Connection, Engine, text
from sqlalchemy.exc import ProgrammingError

# Whether this is a replica, whether our role owns the database, and whether it may build twins.
_MAY_BUILD = text("""
SELECT pg_is_in_recovery(), pg_has_role(datdba, 'USAGE'),
       has_database_privilege(oid, 'TEMPORARY')
       AND coalesce(has_schema_privilege(to_regnamespace(:schema)::oid, 'USAGE'), true)
FROM pg_database WHERE datname = current_database()
""")
_VIEW = text("SELECT pg_get_viewdef(oid) FROM pg_class WHERE oid = to_regclass(:name)")
# Each function of that name: whether it is the twin, and its definition. The name is cut from the
# definition, since it has the schema's name in front.
_FUNCTION = text("""
SELECT pronamespace = pg_my_temp_schema(), regexp_replace(pg_get_functiondef(oid), '^[^(]*', '')
FROM pg_proc WHERE proname = :name AND prokind <> 'a' AND pronamespace IN (
    SELECT oid FROM pg_namespace WHERE nspname = ANY (current_schemas(true))
)
""")
# Each trigger on these tables: a label, its definition, and whether it is enabled.
_TRIGGERS = text(r"""
SELECT format('trigger %s on %s', tgname, relname),
       regexp_replace(pg_get_triggerdef(t.oid), ' ON \S+ ', ' '), tgenabled IN ('O', 'A')
FROM pg_trigger t JOIN pg_class c ON c.oid = tgrelid
WHERE NOT tgisinternal AND c.oid IN (SELECT to_regclass(unnest(CAST(:tables AS text[]))))
""")
# Each table's name, and why its rows cannot be trusted; NULL for a sound table.
_TABLE_FAULTS = text("""
SELECT name, CASE
    WHEN relkind IS DISTINCT FROM 'r' THEN 'it is missing, or is no plain table'
    WHEN EXISTS (SELECT FROM pg_rewrite WHERE ev_class = c.oid)
        THEN 'a rule rewrites its statements'
    WHEN EXISTS (SELECT FROM pg_inherits WHERE c.oid IN (inhparent, inhrelid))
        THEN 'it shares rows with another table'
    WHEN row_security_active(c.oid) THEN 'row-level security can hide its rows from this role'
END
FROM unnest(CAST(:tables AS text[])) name LEFT JOIN pg_class c ON c.oid = to_regclass(name)
""")


class Difference(NamedTuple):
    """A database object that is not as its file defines it, and how it differs."""

    what: str  # such as "view audit.points"
    how: str


class CannotCompare(Exception):
    """The definitions cannot be compared on this connection. The message says why."""


def differences(
    engine: Engine, folder: Path, schema: str, tables: Collection[str]
) -> list[Difference]:
    """Return how the database's tables, views, functions and triggers differ from the files.

    `folder` has the subfolders `views`, `functions` and `triggers`. The views lie in `schema`.
    CannotCompare is raised on a replica, or if a role other than the owner lacks the privileges.
    """
    with engine.connect() as db:
        is_replica, owns_database, may_build = db.execute(_MAY_BUILD, {"schema": schema}).one()
    lacking = f"this role lacks TEMPORARY on the database, or USAGE on the schema {schema}"
    if is_replica:
        raise CannotCompare("this is a read-only replica")
    if not may_build:
        if owns_database:  # an owner gave the privilege up, perhaps to get past this check
            return [Difference("definitions", f"they cannot be checked: {lacking}")]
        raise CannotCompare(lacking)
    with engine.connect().execution_options(postgresql_readonly=False) as db:
        db.exec_driver_sql("SET LOCAL check_function_bodies = off")
        faults = db.execute(_TABLE_FAULTS, {"tables": list(tables)}).all()
        mismatches = [Difference(f"table {name}", fault) for name, fault in faults if fault]
        for name, script in _read_scripts(folder / "views"):
            mismatches += _view_differences(db, schema, name, script)
        for name, script in _read_scripts(folder / "functions"):
            mismatches += _function_differences(db, name, script)
        # Triggers come last, since the temporary tables of their twins hide the real tables.
        mismatches += _trigger_differences(db, folder / "triggers", tables)
        return mismatches


def _read_scripts(folder: Path) -> list[tuple[str, str]]:
    """Return the name, without ".sql", and the text of each SQL file in the folder."""
    return [(file.stem, file.read_text(encoding="utf-8")) for file in sorted(folder.glob("*.sql"))]


def _view_differences(db: Connection, schema: str, name: str, script: str) -> Iterator[Difference]:
    """Build a twin of the view from its script, and yield a difference if the two differ."""
    view = f"{schema}.{name}"
    twin = f"pg_temp.twin_of_{name}"
    _try_script(db, script.replace(f"VIEW {view}", f"VIEW {twin}"))
    actual = db.scalar(_VIEW, {"name": view})
    expected = db.scalar(_VIEW, {"name": twin})
    yield from _compare(f"view {view}", actual, expected)


def _function_differences(db: Connection, name: str, script: str) -> Iterator[Difference]:
    """Build a twin of the function from its script, and yield a difference if the two differ."""
    _try_script(db, script.replace(f"FUNCTION {name}", f"FUNCTION pg_temp.{name}"))
    rows = db.execute(_FUNCTION, {"name": name}).all()
    actual = [body for is_twin, body in rows if not is_twin]
    expected = [body for is_twin, body in rows if is_twin]
    yield from _compare(f"function {name}", actual, expected)


def _trigger_differences(
    db: Connection, folder: Path, tables: Collection[str]
) -> Iterator[Difference]:
    """Yield each trigger on these tables that is missing, extra, altered or switched off."""

    def read_triggers() -> dict[str, tuple[str, bool]]:
        """Return each trigger's definition and whether it is enabled, by its label."""
        return {
            name: (body, is_enabled)
            for name, body, is_enabled in db.execute(_TRIGGERS, {"tables": list(tables)})
        }

    actual = read_triggers()
    if not _try_script(
        db, "".join(f"CREATE TEMP TABLE {table} (LIKE {table});" for table in tables)
    ):
        yield Difference("triggers", "they cannot be checked: a table is missing, or closed to us")
        return  # or the files would be run on the real tables
    for _, script in _read_scripts(folder):
        _try_script(db, script)
    expected = read_triggers()
    for name in sorted(actual | expected):
        if name in actual and not actual[name][1]:
            yield Difference(name, "it is switched off")
        else:
            yield from _compare(name, actual.get(name), expected.get(name))


def _try_script(db: Connection, script: str) -> bool:
    """Run the script in a savepoint, and return whether it worked.

    It fails if something that it needs is missing, which then shows as a difference too.
    """
    try:
        with db.begin_nested():
            db.exec_driver_sql(script, execution_options={"no_parameters": True})
    except ProgrammingError:
        return False
    return True


def _compare(what: str, actual: object, expected: object) -> Iterator[Difference]:
    """Yield one difference if the actual definition is missing, or is not the expected one."""
    if not actual:
        yield Difference(what, "it is missing")
    elif actual != expected:
        yield Difference(what, "it is not what the migrations define")
