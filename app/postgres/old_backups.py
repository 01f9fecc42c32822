"""Read the backups of release 0.1.0, which are pg_dump archives.

The bundled pg_restore only unpacks their rows. It connects to nothing, and no SQL of it is run.
"""

import re
import shutil
import subprocess
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import IO

from app.postgres.archives import Archive, TableRows
from app.postgres.drafts import DRAFT_PREFIX
from app.postgres.errors import StoreError
from app.postgres.programs import bundled_programs

MAGIC_BYTES = b"PGDMP"

_ABANDONED_SECONDS = 3_600
_COPY = re.compile(rb"COPY \S+ \((.+)\) FROM stdin;\n")


def clear_drafts(folder: Path) -> None:
    """Delete the drafts of release 0.1.0 that have not changed for an hour.

    Those drafts were folders, with no lock to tell whether they are in use.
    """
    for draft in folder.glob(f"{DRAFT_PREFIX}*/"):
        with suppress(OSError):
            changed = max(path.stat().st_mtime for path in (draft, *draft.iterdir()))
            if time.time() - changed > _ABANDONED_SECONDS:
                shutil.rmtree(draft)


def is_pg_dump(path: Path) -> bool:
    """Return whether the file begins as a pg_dump archive does."""
    with path.open("rb") as file:
        return file.read(len(MAGIC_BYTES)) == MAGIC_BYTES


def read(path: Path, known_tables: Collection[str]) -> Archive:
    """Open a pg_dump archive, offering those of its tables that are among `known_tables`."""
    with _pg_restore_output(path, "--list") as listing:
        entries = re.findall(r" TABLE DATA (\S+) (\S+) ", listing.read().decode(errors="replace"))
    schema = next((schema for schema, table in entries if table == "staff_actions"), None)
    if schema is None:
        raise StoreError(f"{path} is not a backup from `rebandit db backup`")
    with _open_table(path, schema, "alembic_version") as (_, rows):
        revision = rows.read(100).decode().strip()
    tables = [
        table for table_schema, table in entries if table_schema == schema and table in known_tables
    ]
    return Archive(revision, {table: partial(_open_table, path, schema, table) for table in tables})


class _CopyRows:
    """The rows of one COPY, without the line that ends them."""

    def __init__(self, script: IO[bytes]) -> None:
        self._lines = iter(script.readline, b"\\.\n")

    def read(self, size: int, /) -> bytes:
        """Return whole lines until they fill `size` bytes, or fewer when the rows end."""
        chunk = bytearray()
        while len(chunk) < size and (line := next(self._lines, b"")):
            chunk += line
        return bytes(chunk)


@contextmanager
def _open_table(path: Path, schema: str, table: str) -> Iterator[TableRows]:
    """Yield the columns and rows of one table in the archive."""
    with _pg_restore_output(
        path, "--data-only", f"--schema={schema}", f"--table={table}", "--file=-"
    ) as script:
        for line in script:
            if copy_statement := _COPY.fullmatch(line):
                break
        else:
            raise _damaged_error(path)
        columns = re.findall(r"\w+", copy_statement[1].decode())
        yield TableRows(columns, _CopyRows(script))


@contextmanager
def _pg_restore_output(path: Path, *options: str) -> Iterator[IO[bytes]]:
    """Run pg_restore on the archive, and yield its output. Raise StoreError if it fails."""
    command = [str(bundled_programs() / "pg_restore"), *options, str(path.absolute())]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as program:
        assert program.stdout
        try:
            yield program.stdout
        finally:  # a cut-off file also fails as a malformed row, and this is the cause
            while program.stdout.read(2**20):
                pass
            if program.wait():
                raise _damaged_error(path)


def _damaged_error(path: Path) -> StoreError:
    """Return the error for an archive that pg_restore cannot unpack."""
    return StoreError(f"{path} is cut off or damaged, so nothing was restored")
