"""Write and read the backup files, which hold all tables but the installation's own."""

from datetime import datetime
from functools import partial
from pathlib import Path

from sqlalchemy import Connection

from app.postgres import backup, restore
from app.postgres.backup import Census
from app.store.tables import installation, metadata

_TABLES = [table for table in metadata.tables if table != installation.name]


def back_up(url: str, path: Path, source: str | None = None) -> Census:
    """Write a backup of the database to `path`, and return a census of what it holds.

    `source` is another URL of the same database, to read it through.
    """
    return backup.back_up(url, path, _TABLES, source)


def load(db: Connection, path: Path) -> datetime | None:
    """Load a backup exactly as it was, with its schema. Return when it was taken, if it says."""
    return restore.load(db, path, _TABLES)


def creation_times(path: Path) -> set[datetime]:
    """Return when each study in a backup file was created.

    To the microsecond, those times tell a study from any other of the same name.
    """
    with restore.opened(path, _TABLES) as archive, archive.tables["studies"]() as (columns, rows):
        chunks = iter(partial(rows.read, 2**20), b"")
        lines = b"".join(chunks).splitlines()
    column = columns.index("created_at")
    return {datetime.fromisoformat(line.split(b"\t")[column].decode()) for line in lines}
