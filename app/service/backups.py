"""Backups of all the studies; and the nightly one, with its retention."""

import logging
import re
from contextlib import suppress
from datetime import date, time, timedelta
from itertools import chain, count
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import Connection

from app.postgres import backup
from app.postgres.errors import describe
from app.postgres.locks import Busy, locked_transaction
from app.service.runtime import Runtime
from app.store import studies
from app.store.monitoring import backup_log, incidents
from app.store.tables import installation, metadata

logger = logging.getLogger(__name__)

_TABLES = [table for table in metadata.tables if table != installation.name]
_FIRST_COMER = ".rebandit-database"  # the file that says whose backups have the plain names


class BackupPlan(NamedTuple):
    database_url: str
    folder: Path
    keep: int
    at: time  # in UTC


def back_up(url: str, path: Path) -> None:
    backup.back_up(url, path, _TABLES)


def restore(url: str, path: Path) -> None:
    """It leaves the schema as the backup had it."""
    backup.restore(url, path, _TABLES)


def run_due_backup(runtime: Runtime, plan: BackupPlan) -> None:
    """Once a night among all workers. A failure is an incident in each study, and is retried."""
    night = (runtime.live_time() - timedelta(hours=plan.at.hour, minutes=plan.at.minute)).date()
    with runtime.requests.connect() as db:
        if not backup_log.is_due(db, night):
            return
    with suppress(Busy), runtime.jobs.connect() as db, locked_transaction(db, "backup", wait=False):
        if not backup_log.is_due(db, night):
            return
        try:
            _write(plan, night, backup_log.database_id(db))
            failure = None
        except Exception as error:
            failure = describe(error)
            logger.error("the nightly backup failed: %s", failure)
        _record(db, night, failure)


def _write(plan: BackupPlan, night: date, database_id: str) -> None:
    """No file counts as tonight's backup unless we have just written it."""
    plan.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    suffix = "" if _came_first(plan.folder, database_id) else f"-{database_id}"
    # A name is taken if a worker stopped before it could say so, or if the database was cloned.
    repeats = chain([""], (f".{number}" for number in count(2)))
    paths = (plan.folder / f"rebandit-{night}{suffix}{repeat}.dump" for repeat in repeats)
    back_up(plan.database_url, next(path for path in paths if not path.exists()))
    own = re.compile(rf"rebandit-([0-9]{{4}}-[0-9]{{2}}-[0-9]{{2}}){suffix}(\.[0-9]+)?\.dump")
    nights = {
        file: found[1] for file in plan.folder.iterdir() if (found := own.fullmatch(file.name))
    }
    kept = {*sorted(set(nights.values()))[-plan.keep :], str(night)}
    for file in nights:
        if nights[file] not in kept:
            file.unlink(missing_ok=True)


def _came_first(folder: Path, database_id: str) -> bool:
    marker = folder / _FIRST_COMER
    with suppress(FileExistsError), marker.open("x") as file:
        file.write(database_id)
    return marker.read_text() == database_id


def _record(db: Connection, night: date, failure: str | None) -> None:
    backup_log.record(db, night, failure)
    for study_id in studies.ids(db):
        if failure:
            incidents.record(db, study_id, "backup_failed", f"the backup of {night}: {failure}")
        else:
            incidents.end(db, study_id, "backup_failed")
