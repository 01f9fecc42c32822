"""After a restore, give up all that the backup still meant to send: it may have gone since."""

from dataclasses import replace
from datetime import datetime

from sqlalchemy import Connection

from app.service.dispatch.concluding import Stamp, conclude
from app.store import studies
from app.store.dispatch import outbox, wakeups


def abandon_outbox(db: Connection, study_id: str, now: datetime) -> None:
    """End each unsent text, close each open question, and have everyone looked at again.

    No question gets `unanswered`, since its answer may have been lost too.
    """
    study = studies.get(db, study_id)
    stamp = Stamp(study.seed, now, study.log_length, study.status == "closed")
    for queued in outbox.unfinished_in(db, study_id):
        ended = replace(queued, closed_at=now) if queued.awaits_closing else queued
        if queued.due_at is None:
            outbox.save(db, ended)
        elif queued.send_at <= now:
            detail = "it may have gone after the backup that was restored"
            conclude(db, stamp, replace(ended, may_have_gone=True), "unknown", detail)
        else:
            conclude(db, stamp, ended, "stopped", "the study was restored from a backup")
    wakeups.wake_all(db, study_id, now)
