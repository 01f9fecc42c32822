"""The nightly backup, and its retention."""

import logging
import re
from contextlib import suppress
from datetime import date, time, timedelta
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import Connection

from app.postgres import backup
from app.postgres.errors import describe
from app.postgres.locks import Busy, locked_transaction
from app.service.runtime import Runtime
from app.store import studies
from app.store.monitoring import backup_log, incidents

logger = logging.getLogger(__name__)

_OWN_FILE = re.compile(r"rebandit-[0-9]{4}-[0-9]{2}-[0-9]{2}\.dump")


class BackupPlan(NamedTuple):
    database_url: str
    folder: Path
    keep: int
    at: time  # in UTC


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
            _write(plan, night)
            failure = None
        except Exception as error:
            failure = describe(error)
            logger.error("the nightly backup failed: %s", failure)
        _record(db, night, failure)


def _write(plan: BackupPlan, night: date) -> None:
    plan.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    path = plan.folder / f"rebandit-{night}.dump"
    if path.exists():  # by a worker that stopped before it could say so
        backup.check_archive(path)
    else:
        backup.back_up(plan.database_url, path)
    own = sorted(file for file in plan.folder.iterdir() if _OWN_FILE.fullmatch(file.name))
    for old in set(own[: -plan.keep]) - {path}:
        old.unlink()


def _record(db: Connection, night: date, failure: str | None) -> None:
    backup_log.record(db, night, failure)
    for study_id in studies.ids(db):
        if failure:
            incidents.record(db, study_id, "backup_failed", f"the backup of {night}: {failure}")
        else:
            incidents.end(db, study_id, "backup_failed")
