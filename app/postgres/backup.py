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

MANIFEST, FORMAT = "rebandit-backup.json", 2  # format 1 is pg_dump's, from release 0.1.0
_CATCH_UP_SECONDS = 15.0
_DATABASE_ID = """
SELECT left(md5({} || oid::text), 8) FROM pg_database WHERE datname = current_database()
"""


class Census(NamedTuple):
    """Which database a snapshot is of, and how much it holds."""

    database_id: str
    revision: str
    rows: dict[str, int]  # by table


def back_up(url: str, path: Path, tables: Collection[str], source: str | None = None) -> Census:
    """One snapshot of the database at `url`, while the service runs.

    It is read through `source`, if that is given and holds the same. There is no file until it has
    been read back whole.
    """
    old_backups.clear_drafts(path.parent)
    with new_file(path) as file, _source(url, source or url, tables) as (db, census):
        _write(db, census, file)
        file.flush()
        _read_back(Path(file.name), census)
    return census


def database_id(db: Connection) -> str:
    """It differs in a restored database, and in a copy made with CREATE DATABASE."""
    own = "(SELECT id::text FROM installation)" if inspect(db).has_table("installation") else "''"
    return str(db.scalar(text(_DATABASE_ID.format(own))))


def copy_target(db: Connection, table: str, columns: list[str]) -> str:
    quote = db.dialect.identifier_preparer.quote_identifier
    return f"{quote(table)} ({', '.join(map(quote, columns))})"


@contextmanager
def _source(url: str, source: str, tables: Collection[str]) -> Iterator[tuple[Connection, Census]]:
    """A snapshot that has at least what the database had when we began. A replica may lag."""
    deadline, wanted = time.monotonic() + _CATCH_UP_SECONDS, dict[str, int]()
    while source != url:
        with _counted(url, tables) as (_, ours):
            # Rows that come later are not waited for, and neither are rows that have gone since.
            wanted = {table: min(n, wanted.get(table, n)) for table, n in ours.rows.items()}
        with _counted(source, tables) as (db, found):
            if found.database_id != ours.database_id:
                raise StoreError("REBANDIT_BACKUP_DATABASE_URL leads to another database")
            if all(found.rows.get(table, -1) >= count for table, count in wanted.items()):
                yield db, found
                return
        if time.monotonic() > deadline:
            raise StoreError("REBANDIT_BACKUP_DATABASE_URL leads to a copy that has fallen behind")
        time.sleep(0.5)
    with _counted(url, tables) as own:
        yield own


@contextmanager
def _counted(url: str, tables: Collection[str]) -> Iterator[tuple[Connection, Census]]:
    with snapshot(job_engine(url)) as db:
        db.exec_driver_sql("SET LOCAL row_security = off")  # so hidden rows are an error
        if (revision := migrating.known_revision(db)) is None:
            raise StoreError("the database holds no trial")
        # An older schema lacks some tables.
        there = [t for t in tables if revision == migrating.head() or inspect(db).has_table(t)]
        # As pg_dump does: a migration must wait, or it could change a table that is still to come.
        db.exec_driver_sql(f"LOCK TABLE {', '.join(there)} IN ACCESS SHARE MODE")
        rows = {table: db.scalar(text(f"SELECT count(*) FROM {table}")) for table in there}
        yield db, Census(database_id(db), revision, rows)


def _write(db: Connection, census: Census, file: IO[bytes]) -> None:
    schema = inspect(db)
    columns = {table: [c["name"] for c in schema.get_columns(table)] for table in census.rows}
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


def _read_back(path: Path, census: Census) -> None:
    with zipfile.ZipFile(path) as archive:
        for table, count in census.rows.items():
            with archive.open(table) as rows:
                lines = sum(chunk.count(b"\n") for chunk in iter(partial(rows.read, 2**20), b""))
            if lines != count:
                raise StoreError(f"the file does not hold the {count:,} rows of {table}")
