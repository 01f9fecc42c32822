"""Restore a backup, and tell every study that it was."""

from contextlib import closing
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from pydantic_core import to_jsonable_python
from sqlalchemy import Connection

from app.postgres import migrating
from app.postgres.engines import job_engine
from app.service.backups import dumps
from app.service.participants.catching_up import catch_up, studies_behind
from app.service.runtime import Runtime, study_under, system_time
from app.store import studies
from app.store.access import sign_ins
from app.store.audit import snapshots, staff_actions
from app.store.audit.staff_actions import Actor
from app.store.monitoring import incidents
from app.store.studies import StoredStudy
from app.trial.participants.changes import Change, change_to
from app.trial.protocol.declaring import MOST_DAYS_AHEAD
from app.trial.records.restores import restore_details, restore_in_words


class Restore(NamedTuple):
    actor: Actor
    reason: str | None
    after_loss: bool
    rehearsal_clock: datetime | None  # where simulated clocks stood at the loss
    ahead_days: int | None = None  # the highest that any protocol had before the loss


class Restored(NamedTuple):
    backup_taken_at: datetime
    paused: list[str]  # studies


def restore(url: str, path: Path, asked: Restore) -> Restored:
    """In one transaction, so that no restored study is ever live without knowing it."""
    with job_engine(url).begin() as db:
        stated = dumps.load(db, path)
        migrating.upgrade_in(db, "head")
        now = system_time()
        taken_at = stated or snapshots.last_record_time(db) or now
        staff_actions.log(db, asked.actor, "restore", None, ascii(path.name), asked.reason)
        if asked.after_loss:
            sign_ins.remove_all(db)
        paused = [one for one in studies.ids(db) if _tell(db, one, asked, taken_at, now)]
    with closing(Runtime(url)) as runtime:
        for study_id in studies_behind(runtime):
            catch_up(runtime, study_id)
    return Restored(taken_at, paused)


def _tell(db: Connection, study_id: str, asked: Restore, taken_at: datetime, now: datetime) -> bool:
    """True if the study comes back paused by it."""
    study = studies.get(db, study_id)
    details = restore_details(taken_at, now, asked.after_loss)
    if study.simulated_now:  # its clock was restored too
        taken_at = now = study.simulated_now
        if asked.rehearsal_clock and study.status != "closed":
            studies.move_clock(db, study_id, now := max(now, asked.rehearsal_clock))
    lost = {}
    if asked.after_loss:  # phones may hold decisions for the days ahead too
        ahead = timedelta(days=_days_held(db, study, asked.ahead_days))
        lost = {"lost_from": taken_at, "lost_until": now + ahead}
    before = {name: getattr(study, name) for name in lost}
    change = Change(to_jsonable_python(before), to_jsonable_python(lost), now)
    staff_actions.log(db, asked.actor, "restored", study_id, None, asked.reason, change, details)
    incidents.end(db, study_id, "restored")  # an earlier one would swallow this one's alert
    incidents.record(db, study_id, "restored", f"the study was {restore_in_words(details)}")
    if not (asked.after_loss and study.status == "active"):
        return False
    pause, why = change_to(study.settings, {"status": "paused"}, now), "restored after a loss"
    staff_actions.log(db, asked.actor, "pause_study", study_id, None, why, pause)
    return True


def _days_held(db: Connection, study: StoredStudy, stated: int | None) -> int:
    """How many days' decisions phones may hold. An amendment that raised it may be lost too."""
    versions = (study_under(study, stored) for stored in studies.protocol_versions(db, study.id))
    known = max(version.protocol.ahead_days for version in versions)
    if stated is not None:
        return max(known, stated)
    return MOST_DAYS_AHEAD if known else 0
