"""Write a backup: the rows of some tables, and the revision of their schema.

A backup is a zip file of COPY text. The migrations make the schema anew, so a backup holds nothing
of other programs or roles, suits any version of PostgreSQL, and needs none of its client programs.
"""

import json
import time
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import partial
from io import BufferedWriter
from pathlib import Path
from typing import IO, NamedTuple

from sqlalchemy import Connection, func, inspect, select, text

from app.postgres import migrating, old_backups
from app.postgres.drafts import new_file
from app.postgres.engines import job_engine, snapshot
from app.postgres.errors import StoreError

MANIFEST = "rebandit-backup.json"
FORMAT = 2  # format 1 is pg_dump's, from release 0.1.0
_CATCH_UP_SECONDS = 15.0
_DATABASE_ID = """
SELECT left(md5({} || oid::text), 8) FROM pg_database WHERE datname = current_database()
"""


class Census(NamedTuple):
    """Which database a snapshot is of, and how much it holds."""

    database_id: str
    revision: str
    rows: dict[str, int]  # the number of rows in each table


def back_up(url: str, path: Path, tables: Collection[str], source: str | None = None) -> Census:
    """Write one snapshot of these tables to a new file, and return the snapshot's census.

    The service may run meanwhile. The database at `url` is read through `source`, if that is given
    and holds the same data. The file appears only once it has been read back whole.
    """
    old_backups.clear_drafts(path.parent)
    with new_file(path) as file, _up_to_date_snapshot(url, source or url, tables) as (db, census):
        _write_zip(db, census, file)
        file.flush()
        _check_row_counts(Path(file.name), census)
    return census


def database_id(db: Connection) -> str:
    """Return a short id of this database, which a restore or a CREATE DATABASE copy changes."""
    has_installation = inspect(db).has_table("installation")
    installation_id = "(SELECT id::text FROM installation)" if has_installation else "''"
    return str(db.scalar(text(_DATABASE_ID.format(installation_id))))


def copy_target(db: Connection, table: str, columns: list[str]) -> str:
    """Return the quoted `table (columns)` that a COPY statement names."""
    quote = db.dialect.identifier_preparer.quote_identifier
    return f"{quote(table)} ({', '.join(map(quote, columns))})"


@contextmanager
def _up_to_date_snapshot(
    url: str, source: str, tables: Collection[str]
) -> Iterator[tuple[Connection, Census]]:
    """Yield a snapshot of `source` that has at least what `url` had at the start, and its census.

    A replica may lag, so it gets some seconds to catch up. StoreError is raised if it does not, or
    if `source` is another database.
    """
    deadline = time.monotonic() + _CATCH_UP_SECONDS
    needed_rows: dict[str, int] = {}
    while source != url:
        with _snapshot_with_census(url, tables) as (_, primary):
            # Rows that come later are not waited for, and neither are rows that have gone since.
            needed_rows = {
                table: min(count, needed_rows.get(table, count))
                for table, count in primary.rows.items()
            }
        with _snapshot_with_census(source, tables) as (db, replica):
            if replica.database_id != primary.database_id:
                raise StoreError("REBANDIT_BACKUP_DATABASE_URL leads to another database")
            if all(replica.rows.get(table, -1) >= count for table, count in needed_rows.items()):
                yield db, replica
                return
        if time.monotonic() > deadline:
            raise StoreError("REBANDIT_BACKUP_DATABASE_URL leads to a copy that has fallen behind")
        time.sleep(0.5)
    with _snapshot_with_census(url, tables) as (db, census):
        yield db, census


@contextmanager
def _snapshot_with_census(url: str, tables: Collection[str]) -> Iterator[tuple[Connection, Census]]:
    """Yield a snapshot in which no migration can change these tables, and its census."""
    with snapshot(job_engine(url)) as db:
        db.exec_driver_sql("SET LOCAL row_security = off")  # so hidden rows are an error
        if (revision := migrating.known_revision(db)) is None:
            raise StoreError("the database holds no trial")
        # An older schema lacks some tables.
        present = [
            name for name in tables if revision == migrating.head() or inspect(db).has_table(name)
        ]
        # As pg_dump does: a migration must wait, or it could change a table that is still to come.
        db.exec_driver_sql(f"LOCK TABLE {', '.join(present)} IN ACCESS SHARE MODE")
        rows = {table: db.scalar(text(f"SELECT count(*) FROM {table}")) for table in present}
        yield db, Census(database_id(db), revision, rows)


def _write_zip(db: Connection, census: Census, file: IO[bytes]) -> None:
    """Write the manifest, and then each table of the census as COPY text, into a zip file."""
    schema = inspect(db)
    columns = {
        table: [column["name"] for column in schema.get_columns(table)] for table in census.rows
    }
    manifest = {
        "format": FORMAT,
        "revision": census.revision,
        "taken_at": db.execute(select(func.now())).scalar_one().isoformat(),
        "tables": columns,
    }
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(MANIFEST, json.dumps(manifest))
        for table, names in columns.items():
            with (
                archive.open(table, "w", force_zip64=True) as entry,
                BufferedWriter(entry, 2**20) as rows,
            ):
                statement = f"COPY {copy_target(db, table, names)} TO STDOUT"
                db.connection.cursor().copy_expert(statement, rows)


def _check_row_counts(path: Path, census: Census) -> None:
    """Read the backup again, and raise StoreError unless each table has all its rows."""
    with zipfile.ZipFile(path) as archive:
        for table, count in census.rows.items():
            with archive.open(table) as rows:
                lines = sum(chunk.count(b"\n") for chunk in iter(partial(rows.read, 2**20), b""))
            if lines != count:
                raise StoreError(f"the file does not hold the {count:,} rows of {table}")
