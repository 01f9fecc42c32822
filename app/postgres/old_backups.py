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

MARK = b"PGDMP"

_ABANDONED_SECONDS = 3_600
_COPY = re.compile(rb"COPY \S+ \((.+)\) FROM stdin;\n")


def clear_drafts(folder: Path) -> None:
    """Its drafts were folders, with no lock to tell whether they are in use."""
    for draft in folder.glob(f"{DRAFT_PREFIX}*/"):
        with suppress(OSError):
            changed = max(path.stat().st_mtime for path in (draft, *draft.iterdir()))
            if time.time() - changed > _ABANDONED_SECONDS:
                shutil.rmtree(draft)


def is_one(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(MARK)) == MARK


def read(path: Path, known: Collection[str]) -> Archive:
    with _unpacking(path, "--list") as listing:
        found = re.findall(r" TABLE DATA (\S+) (\S+) ", listing.read().decode(errors="replace"))
    schema = next((schema for schema, table in found if table == "staff_actions"), None)
    if schema is None:
        raise StoreError(f"{path} is not a backup from `rebandit db backup`")
    with _table(path, schema, "alembic_version") as (_, rows):
        revision = rows.read(100).decode().strip()
    own = [table for within, table in found if within == schema and table in known]
    return Archive(revision, {table: partial(_table, path, schema, table) for table in own})


class _UpToTheEnd:
    """The rows of one COPY, without the line that ends them."""

    def __init__(self, script: IO[bytes]) -> None:
        self._lines = iter(script.readline, b"\\.\n")

    def read(self, size: int, /) -> bytes:
        chunk = bytearray()
        while len(chunk) < size and (line := next(self._lines, b"")):
            chunk += line
        return bytes(chunk)


@contextmanager
def _table(path: Path, schema: str, table: str) -> Iterator[TableRows]:
    with _unpacking(
        path, "--data-only", f"--schema={schema}", f"--table={table}", "--file=-"
    ) as script:
        if not (start := next(filter(None, map(_COPY.fullmatch, script)), None)):
            raise _damaged(path)
        yield TableRows(re.findall(r"\w+", start[1].decode()), _UpToTheEnd(script))


@contextmanager
def _unpacking(path: Path, *options: str) -> Iterator[IO[bytes]]:
    command = [str(bundled_programs() / "pg_restore"), *options, str(path.absolute())]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as program:
        assert program.stdout
        try:
            yield program.stdout
        finally:  # a cut-off file also fails as a malformed row, and this is the cause
            while program.stdout.read(2**20):
                pass
            if program.wait():
                raise _damaged(path)


def _damaged(path: Path) -> StoreError:
    return StoreError(f"{path} is cut off or damaged, so nothing was restored")
