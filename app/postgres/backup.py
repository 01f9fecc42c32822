"""Backup and restore: the rows of some tables, and the revision of their schema.

A backup is a zip file of COPY text. The migrations make the schema anew, so a backup holds nothing
of other programs or roles, suits any version of PostgreSQL, and needs none of its client programs.
"""

import json
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import partial
from io import BufferedWriter
from pathlib import Path

from sqlalchemy import Connection, inspect, text

from app.postgres import migrating, old_backups
from app.postgres.archives import Archive, TableRows
from app.postgres.drafts import new_file
from app.postgres.engines import job_engine
from app.postgres.errors import StoreError

_MANIFEST, _FORMAT = "rebandit-backup.json", 2  # format 1 is pg_dump's, from release 0.1.0
_FOREIGN_KEYS = text("""
SELECT conrelid::regclass::text, quote_ident(conname), pg_get_constraintdef(oid) FROM pg_constraint
WHERE contype = 'f' AND conrelid = ANY (CAST(:tables AS regclass[]))
""")
_SEQUENCES = text("""
SELECT attrelid::regclass::text, quote_ident(attname), sequence
FROM pg_attribute, pg_get_serial_sequence(attrelid::regclass::text, attname) AS sequence
WHERE attrelid = ANY (CAST(:tables AS regclass[])) AND NOT attisdropped AND sequence IS NOT NULL
""")


def back_up(url: str, path: Path, tables: Collection[str]) -> None:
    """One snapshot, while the service runs. It takes those of the tables that exist."""
    snapshot = {"isolation_level": "REPEATABLE READ", "postgresql_readonly": True}
    with (
        new_file(path) as file,
        zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        job_engine(url).connect() as db,
        db.execution_options(**snapshot).begin(),
    ):
        if (revision := migrating.known_revision(db)) is None:
            raise StoreError("the database holds no trial")
        schema = inspect(db)
        columns = {
            t: [c["name"] for c in schema.get_columns(t)] for t in tables if schema.has_table(t)
        }
        # As pg_dump does: a migration must wait, or it could change a table that is still to come.
        db.exec_driver_sql(f"LOCK TABLE {', '.join(columns)} IN ACCESS SHARE MODE")
        archive.writestr(
            _MANIFEST, json.dumps({"format": _FORMAT, "revision": revision, "tables": columns})
        )
        for table, names in columns.items():
            with (
                archive.open(table, "w", force_zip64=True) as entry,
                BufferedWriter(entry, 2**20) as rows,
            ):
                db.connection.cursor().copy_expert(
                    f"COPY {_target(db, table, names)} TO STDOUT", rows
                )


def check_archive(path: Path) -> None:
    with path.open("rb") as file:
        if not file.read(5).startswith((b"PK\x03\x04", old_backups.MARK)):
            raise StoreError(f"{path} is not a backup from `rebandit db backup`")


def restore(url: str, path: Path, tables: Collection[str]) -> None:
    """Into a database that has none of the tables, in one transaction, at the backup's revision."""
    check_archive(path)
    with _opened(path, tables) as archive, job_engine(url).begin() as db:
        if any(map(inspect(db).has_table, ["alembic_version", *tables])):
            raise StoreError(
                "the database is not empty, and a restore never overwrites data: "
                "name a new --data-dir, or a new database in REBANDIT_DATABASE_URL"
            )
        migrating.upgrade_in(db, archive.revision)
        with _unguarded(db, list(archive.tables)):
            for table, read in archive.tables.items():
                with read() as (columns, rows):
                    statement = f"COPY {_target(db, table, columns)} FROM STDIN"
                    db.connection.cursor().copy_expert(statement, rows, 2**20)
        db.exec_driver_sql(f"ANALYZE {', '.join(archive.tables)}")


@contextmanager
def _opened(path: Path, known: Collection[str]) -> Iterator[Archive]:
    if old_backups.is_one(path):
        yield old_backups.read(path, known)
        return
    try:
        with zipfile.ZipFile(path) as archive:

            @contextmanager
            def read(table: str) -> Iterator[TableRows]:
                with archive.open(table) as rows:
                    yield TableRows(manifest["tables"][table], rows)

            if archive.testzip():
                raise zipfile.BadZipFile
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format"] != _FORMAT or not manifest["tables"].keys() <= set(known):
                raise StoreError(f"{path} is from a later release of rebandit")
            yield Archive(manifest["revision"], {t: partial(read, t) for t in manifest["tables"]})
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError):
        raise StoreError(f"{path} is cut off or damaged, so nothing was restored") from None


@contextmanager
def _unguarded(db: Connection, tables: list[str]) -> Iterator[None]:
    """Triggers would apply each change again. Foreign keys are checked at the end, all at once."""
    keys = db.execute(_FOREIGN_KEYS, {"tables": tables}).all()
    for table, name, _ in keys:
        db.exec_driver_sql(f"ALTER TABLE {table} DROP CONSTRAINT {name}")
    for table in tables:
        db.exec_driver_sql(f"ALTER TABLE {table} DISABLE TRIGGER USER")
    yield
    for table in tables:
        db.exec_driver_sql(f"ALTER TABLE {table} ENABLE TRIGGER USER")
    for table, name, definition in keys:
        db.exec_driver_sql(f"ALTER TABLE {table} ADD CONSTRAINT {name} {definition}")
    for table, column, sequence in db.execute(_SEQUENCES, {"tables": tables}).all():
        db.execute(
            text(f"SELECT setval(:sequence, max({column})) FROM {table}"), {"sequence": sequence}
        )


def _target(db: Connection, table: str, columns: list[str]) -> str:
    quote = db.dialect.identifier_preparer.quote_identifier
    return f"{quote(table)} ({', '.join(map(quote, columns))})"
