"""Compare a database's views, functions and triggers with the files that define them.

Each version of PostgreSQL prints a definition in its own way. So the server itself builds a
temporary twin from each file, and prints both. The transaction is then rolled back.
"""

from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import Connection, Engine, text
from sqlalchemy.exc import ProgrammingError

_MAY_BUILD = text("""
SELECT pg_is_in_recovery(), pg_has_role(datdba, 'USAGE'),
       has_database_privilege(oid, 'TEMPORARY')
       AND coalesce(has_schema_privilege(to_regnamespace(:schema)::oid, 'USAGE'), true)
FROM pg_database WHERE datname = current_database()
""")
_VIEW = text("SELECT pg_get_viewdef(oid) FROM pg_class WHERE oid = to_regclass(:name)")
# Without its name, which has the schema's in front.
_FUNCTION = text("""
SELECT pronamespace = pg_my_temp_schema(), regexp_replace(pg_get_functiondef(oid), '^[^(]*', '')
FROM pg_proc WHERE proname = :name AND prokind <> 'a' AND pronamespace IN (
    SELECT oid FROM pg_namespace WHERE nspname = ANY (current_schemas(true))
)
""")
_TRIGGERS = text(r"""
SELECT format('trigger %s on %s', tgname, relname),
       regexp_replace(pg_get_triggerdef(t.oid), ' ON \S+ ', ' '), tgenabled IN ('O', 'A')
FROM pg_trigger t JOIN pg_class c ON c.oid = tgrelid
WHERE NOT tgisinternal AND c.oid IN (SELECT to_regclass(unnest(CAST(:tables AS text[]))))
""")
_ODD_TABLES = text("""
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
    what: str  # such as "view audit.points"
    how: str


class CannotCompare(Exception):
    """The message says why."""


def differences(
    engine: Engine, folder: Path, schema: str, tables: Collection[str]
) -> list[Difference]:
    """`folder` has `views`, which lie in `schema`, and `functions` and `triggers`."""
    with engine.connect() as db:
        is_replica, owns_database, may_build = db.execute(_MAY_BUILD, {"schema": schema}).one()
    lacking = f"this role lacks TEMPORARY on the database, or USAGE on the schema {schema}"
    if is_replica:
        raise CannotCompare("this is a read-only replica")
    if not may_build:
        if owns_database:  # so they gave it up themselves, perhaps to get past this check
            return [Difference("definitions", f"they cannot be checked: {lacking}")]
        raise CannotCompare(lacking)
    with engine.connect().execution_options(postgresql_readonly=False) as db:
        db.exec_driver_sql("SET LOCAL check_function_bodies = off")
        odd = db.execute(_ODD_TABLES, {"tables": list(tables)})
        return [
            *(Difference(f"table {name}", how) for name, how in odd.all() if how),
            *(found for file in _files(folder / "views") for found in _view(db, schema, *file)),
            *(found for file in _files(folder / "functions") for found in _function(db, *file)),
            *_triggers(db, folder / "triggers", tables),  # last, since its twins hide the tables
        ]


def _files(folder: Path) -> list[tuple[str, str]]:
    return [(file.stem, file.read_text(encoding="utf-8")) for file in sorted(folder.glob("*.sql"))]


def _view(db: Connection, schema: str, name: str, script: str) -> Iterator[Difference]:
    own, twin = f"{schema}.{name}", f"pg_temp.twin_of_{name}"
    _build(db, script.replace(f"VIEW {own}", f"VIEW {twin}"))
    found, expected = (db.scalar(_VIEW, {"name": one}) for one in (own, twin))
    yield from _compared(f"view {own}", found, expected)


def _function(db: Connection, name: str, script: str) -> Iterator[Difference]:
    _build(db, script.replace(f"FUNCTION {name}", f"FUNCTION pg_temp.{name}"))
    rows = db.execute(_FUNCTION, {"name": name}).all()
    found, expected = (
        [body for is_twin, body in rows if is_twin == side] for side in (False, True)
    )
    yield from _compared(f"function {name}", found, expected)


def _triggers(db: Connection, folder: Path, tables: Collection[str]) -> Iterator[Difference]:
    def read() -> dict[str, tuple[str, bool]]:
        return {
            name: (body, on) for name, body, on in db.execute(_TRIGGERS, {"tables": list(tables)})
        }

    found = read()
    if not _build(db, "".join(f"CREATE TEMP TABLE {table} (LIKE {table});" for table in tables)):
        yield Difference("triggers", "they cannot be checked: a table is missing, or closed to us")
        return  # or the files would be run on the real tables
    for _, script in _files(folder):
        _build(db, script)
    expected = read()
    for name in sorted(found | expected):
        if name in found and not found[name][1]:
            yield Difference(name, "it is switched off")
        else:
            yield from _compared(name, found.get(name), expected.get(name))


def _build(db: Connection, script: str) -> bool:
    """False if something that it needs is missing, which is then a difference too."""
    try:
        with db.begin_nested():
            db.exec_driver_sql(script, execution_options={"no_parameters": True})
    except ProgrammingError:
        return False
    return True


def _compared(what: str, found: object, expected: object) -> Iterator[Difference]:
    if not found:
        yield Difference(what, "it is missing")
    elif found != expected:
        yield Difference(what, "it is not what the migrations define")
