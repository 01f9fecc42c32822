"""Backup and restore, through PostgreSQL's own programs."""

import os
import re
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from sqlalchemy import text

from app.postgres.embedded import bundled_programs
from app.postgres.engines import job_engine, libpq_url, parse_url
from app.postgres.errors import StoreError

DRAFT_PREFIX = ".rebandit-draft-"

_ARCHIVE_MARK = b"PGDMP"
_ANY_RELATION = text(
    "SELECT count(*) FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace "
    "WHERE n.nspname IN ('public', 'audit') AND c.relkind IN ('r', 'p')"
)
_OWN_OBJECTS = ("--no-owner", "--no-privileges")  # the next server has other roles


def back_up(url: str, path: Path) -> None:
    """One snapshot, while the service runs. The file appears whole, and private to its owner."""
    if path.exists():
        raise StoreError(f"{path} exists, and a backup never overwrites a file")
    if not path.parent.is_dir():
        raise StoreError(f"there is no folder {path.parent}")
    with job_engine(url).connect() as db:
        server = int((db.dialect.server_version_info or (0,))[0])
    if _shares_sessions(url):
        raise StoreError(
            "pg_dump cannot work through a pooler in transaction mode: "
            "set REBANDIT_BACKUP_DATABASE_URL to the database's direct URL"
        )
    with TemporaryDirectory(dir=path.parent, prefix=DRAFT_PREFIX) as scratch:
        draft = Path(scratch) / "draft"
        draft.touch(0o600)
        options = ["--format=custom", "--lock-wait-timeout=60s", *_OWN_OBJECTS]
        _run(_program("pg_dump", server), url, [*options, f"--file={draft}"])  # it syncs the file
        draft.rename(path)
    folder = os.open(path.parent, os.O_RDONLY)
    with suppress(OSError):  # not every file system can sync a folder
        os.fsync(folder)
    os.close(folder)


def check_archive(path: Path) -> None:
    with path.open("rb") as file:
        if file.read(len(_ARCHIVE_MARK)) != _ARCHIVE_MARK:
            raise StoreError(f"{path} is not a backup from `rebandit db backup`")


def restore(url: str, path: Path) -> None:
    """Into a database without tables, in one transaction."""
    check_archive(path)
    with job_engine(url).connect() as db:
        if db.scalar(_ANY_RELATION):
            raise StoreError(
                "the database is not empty, and a restore never overwrites data: "
                "name a new --data-dir, or a new database in REBANDIT_DATABASE_URL"
            )
    # By way of a script, since a newer pg_restore sets an option that older servers refuse.
    with TemporaryDirectory() as scratch:
        script = Path(scratch) / "restore.sql"
        options = [f"--file={script}", *_OWN_OBJECTS, str(path.absolute())]
        _run(_newest("pg_restore"), None, options)
        with script.open("r+b") as file:
            if (at := file.read(4096).find(b"\nSET transaction_timeout")) >= 0:
                file.seek(at)
                file.write(b"\n--")
        options = ["--no-psqlrc", "--quiet", "--set=ON_ERROR_STOP=1", "--set=VERBOSITY=terse"]
        # The script's settings end with its transaction, or a pooler would pass them on to others.
        steps = ["--single-transaction", f"--file={script}", "--command=RESET ALL"]
        _run(_program("psql", 15), url, [*options, *steps])
    with job_engine(url).begin() as db:
        db.exec_driver_sql("ANALYZE")


def _shares_sessions(url: str) -> bool:
    """Whether a connection's transactions run in sessions that are not its own alone.

    pg_dump would then leave its empty search path to other clients, and might dump without it.
    """
    engine, used = job_engine(url), set()
    with engine.connect() as first, engine.connect() as second:
        for db in (first, first, second, second) * 5:
            with db.begin():
                used.add((db, db.scalar(text("SELECT pg_backend_pid()"))))
    return len(used) != 2 or len({session for _, session in used}) != 2


def _program(name: str, at_least: int) -> Path:
    """The system's, if it is new enough: the bundled programs cannot use TLS."""
    installed = shutil.which(name)
    return (
        Path(installed)
        if installed and _major(installed) >= at_least
        else bundled_programs() / name
    )


def _newest(name: str) -> Path:
    return _program(name, _major(str(bundled_programs() / name)))


def _major(program: str) -> int:
    shown = subprocess.run([program, "--version"], capture_output=True, text=True).stdout
    return int(found[0]) if (found := re.search("[0-9]+", shown)) else 0


def _run(program: Path, url: str | None, options: list[str]) -> None:
    environment = {"PGCONNECT_TIMEOUT": "10", **os.environ}
    if url is not None:
        # Other users can read a command line, so the password goes by the environment.
        parsed = parse_url(url)
        if password := parsed.password or parsed.query.get("password"):
            environment["PGPASSWORD"] = str(password)
        bare = parsed._replace(password=None).difference_update_query(["password"])
        options = [*options, "--no-password", f"--dbname={libpq_url(bare)}"]
    finished = subprocess.run(
        [program, *options], stdin=subprocess.DEVNULL, capture_output=True, env=environment
    )
    if finished.returncode:
        cause = finished.stderr.decode(errors="replace").strip().partition("\n")[0]
        raise StoreError(f"{program.name} failed: {cause[:300]}")
