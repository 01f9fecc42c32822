"""Read a backup, and load it into an empty database."""

import json
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from datetime import datetime
from functools import partial
from pathlib import Path

from sqlalchemy import Connection, inspect, text

from app.postgres import migrating, old_backups
from app.postgres.archives import Archive, TableRows
from app.postgres.backup import FORMAT, MANIFEST, copy_target
from app.postgres.errors import StoreError

# Each foreign key of these tables: its table, its name and its definition.
_FOREIGN_KEYS = text("""
SELECT conrelid::regclass::text, quote_ident(conname), pg_get_constraintdef(oid) FROM pg_constraint
WHERE contype = 'f' AND conrelid = ANY (CAST(:tables AS regclass[]))
""")
# Each column of these tables that a sequence numbers: its table, its name and the sequence.
_SEQUENCES = text("""
SELECT attrelid::regclass::text, quote_ident(attname), sequence
FROM pg_attribute, pg_get_serial_sequence(attrelid::regclass::text, attname) AS sequence
WHERE attrelid = ANY (CAST(:tables AS regclass[])) AND NOT attisdropped AND sequence IS NOT NULL
""")


def check_archive(path: Path) -> None:
    """Raise StoreError unless the file begins as a zip file or a pg_dump archive does."""
    with path.open("rb") as file:
        if not file.read(5).startswith((b"PK\x03\x04", old_backups.MAGIC_BYTES)):
            raise StoreError(f"{path} is not a backup from `rebandit db backup`")


def load(db: Connection, path: Path, tables: Collection[str]) -> datetime | None:
    """Create the schema at the backup's revision in an empty database, and load the rows.

    Return when the backup was taken, or None if it does not say.
    """
    check_archive(path)
    with opened(path, tables) as archive:
        if any(map(inspect(db).has_table, ["alembic_version", *tables])):
            raise StoreError(
                "the database is not empty, and a restore never overwrites data: "
                "name a new --data-dir, or a new database in REBANDIT_DATABASE_URL"
            )
        migrating.upgrade_in(db, archive.revision)
        with _without_triggers_or_foreign_keys(db, list(archive.tables)):
            for table, open_table in archive.tables.items():
                with open_table() as (columns, rows):
                    statement = f"COPY {copy_target(db, table, columns)} FROM STDIN"
                    db.connection.cursor().copy_expert(statement, rows, 2**20)
        db.exec_driver_sql(f"ANALYZE {', '.join(archive.tables)}")
    return archive.taken_at


@contextmanager
def opened(path: Path, known: Collection[str]) -> Iterator[Archive]:
    """Open a backup of either format for reading. `known` names this release's tables.

    A damaged file, or one from a later release, raises StoreError.
    """
    if old_backups.is_pg_dump(path):
        yield old_backups.read(path, known)
        return
    try:
        with zipfile.ZipFile(path) as archive:

            @contextmanager
            def open_table(table: str) -> Iterator[TableRows]:
                """Yield the columns and rows of one table in the zip file."""
                with archive.open(table) as rows:
                    yield TableRows(manifest["tables"][table], rows)

            if archive.testzip():
                raise zipfile.BadZipFile
            manifest = json.loads(archive.read(MANIFEST))
            if manifest["format"] != FORMAT or not manifest["tables"].keys() <= set(known):
                raise StoreError(f"{path} is from a later release of rebandit")
            readers = {table: partial(open_table, table) for table in manifest["tables"]}
            taken_at = manifest.get("taken_at")
            yield Archive(
                manifest["revision"], readers, taken_at and datetime.fromisoformat(taken_at)
            )
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError):
        raise StoreError(f"{path} is cut off or damaged, so nothing was restored") from None


@contextmanager
def _without_triggers_or_foreign_keys(db: Connection, tables: list[str]) -> Iterator[None]:
    """Suspend the tables' triggers and foreign keys while the block loads rows.

    Triggers would apply each change again. Afterwards the foreign keys are checked all at once, and
    each sequence is moved up to its column's highest value.
    """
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
