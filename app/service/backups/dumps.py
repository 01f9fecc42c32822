"""What a backup holds."""

from datetime import datetime
from functools import partial
from pathlib import Path

from sqlalchemy import Connection

from app.postgres import backup, restore
from app.postgres.backup import Census
from app.store.tables import installation, metadata

_TABLES = [table for table in metadata.tables if table != installation.name]


def back_up(url: str, path: Path, source: str | None = None) -> Census:
    """`source` is another URL of the same database, to read it through."""
    return backup.back_up(url, path, _TABLES, source)


def load(db: Connection, path: Path) -> datetime | None:
    """Exactly as it was, with its schema. Returns when it was taken, if it says."""
    return restore.load(db, path, _TABLES)


def creation_times(path: Path) -> set[datetime]:
    """Of its studies. To the microsecond, they tell a study from any other of the same name."""
    with restore.opened(path, _TABLES) as archive, archive.tables["studies"]() as (columns, rows):
        lines = b"".join(iter(partial(rows.read, 2**20), b"")).splitlines()
    at = columns.index("created_at")
    return {datetime.fromisoformat(line.split(b"\t")[at].decode()) for line in lines}
