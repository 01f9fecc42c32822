"""Make the nightly backup when it is due, and record how it went."""

import errno
import logging
from contextlib import suppress
from datetime import date, time, timedelta
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import Connection

from app.postgres.backup import database_id
from app.postgres.errors import describe
from app.postgres.locks import Busy, locked_transaction
from app.service.backups import dumps
from app.service.backups.folder import BackupFolder
from app.service.runtime import Runtime
from app.store import studies
from app.store.monitoring import backup_log, incidents

logger = logging.getLogger(__name__)


class BackupPlan(NamedTuple):
    """Where the nightly backup reads from and writes to, when it runs, and how many stay."""

    source_url: str
    folder: Path
    keep: int  # nights
    at: time  # in UTC


def run_due_backup(runtime: Runtime, plan: BackupPlan) -> None:
    """Make tonight's backup if it is due, once among all workers.

    A failure is an incident in each study, and is retried.
    """
    night = (runtime.live_time() - timedelta(hours=plan.at.hour, minutes=plan.at.minute)).date()
    with runtime.requests.connect() as db:
        if not backup_log.is_due(db, night):
            return
    with suppress(Busy), runtime.jobs.connect() as db, locked_transaction(db, "backup", wait=False):
        if not backup_log.is_due(db, night):
            return
        our_id = database_id(db)
        creation_times = studies.creation_times(db)
        try:
            folder = BackupFolder(plan.folder, our_id, creation_times, night)
            _write_backup(runtime.database_url, plan, folder)
            failure = None
        except Exception as error:
            failure = describe(error)
            logger.error("the nightly backup failed: %s", failure)
        _record_outcome(db, night, failure)


def _write_backup(url: str, plan: BackupPlan, folder: BackupFolder) -> None:
    """Write tonight's backup to a new file, and delete those that have expired.

    No file counts as tonight's backup unless we have just written it.
    """
    try:
        dumps.back_up(url, folder.new_file(), plan.source_url)
    except OSError as error:
        # What would expire with tonight's backup may go first, to make room for it.
        if error.errno not in (errno.ENOSPC, errno.EDQUOT) or not folder.prune(plan.keep - 1):
            raise
        dumps.back_up(url, folder.new_file(), plan.source_url)
    folder.prune(plan.keep)


def _record_outcome(db: Connection, night: date, failure: str | None) -> None:
    """Log the backup's outcome, and open or end each study's `backup_failed` incident."""
    backup_log.record(db, night, failure)
    for study_id in studies.ids(db):
        if failure:
            incidents.record(db, study_id, "backup_failed", f"the backup of {night}: {failure}")
        else:
            incidents.end(db, study_id, "backup_failed")
