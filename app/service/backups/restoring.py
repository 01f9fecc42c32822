"""Restore a backup, and record the restore in every study."""

from contextlib import closing
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from pydantic_core import to_jsonable_python
from sqlalchemy import Connection

from app.postgres import migrating
from app.postgres.engines import job_engine
from app.postgres.errors import StoreError
from app.service.backups import dumps
from app.service.dispatch.restoring import abandon_outbox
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


class RestoreRequest(NamedTuple):
    """An operator's request to restore a backup."""

    actor: Actor
    reason: str | None
    after_loss: bool  # whether records from after the backup were lost
    rehearsal_clock: datetime | None  # where simulated clocks stood at the loss
    ahead_days: int | None = None  # the highest value that any protocol had before the loss


class Restored(NamedTuple):
    """The outcome of a restore."""

    backup_taken_at: datetime
    paused: list[str]  # the ids of the studies that the restore paused


def restore(url: str, path: Path, request: RestoreRequest) -> Restored:
    """Load a backup into the database, upgrade it, and record the restore in every study.

    That is one transaction, so that no restored study is ever live without knowing it.
    """
    with job_engine(url).begin() as db:
        backup_time = dumps.load(db, path)
        migrating.upgrade_in(db, "head")
        now = system_time()
        taken_at = backup_time or snapshots.last_record_time(db) or now
        staff_actions.log(db, request.actor, "restore", None, ascii(path.name), request.reason)
        if request.after_loss:
            sign_ins.remove_all(db)
        paused = []
        for study_id in studies.ids(db):
            if _record_restore(db, study_id, request, taken_at, now):
                paused.append(study_id)
    with closing(Runtime(url)) as runtime:
        for study_id in studies_behind(runtime):
            catch_up(runtime, study_id)
    return Restored(taken_at, paused)


def _record_restore(
    db: Connection, study_id: str, request: RestoreRequest, taken_at: datetime, now: datetime
) -> bool:
    """Record the restore in one study's log and incidents; return whether that paused the study.

    After a loss, or if the service keeps its time, the study also gets the span of time whose
    points were lost.
    """
    study = studies.get(db, study_id)
    details = restore_details(taken_at, now, request.after_loss)
    if study.simulated_now:  # its clock was restored too
        taken_at = now = study.simulated_now
        if request.rehearsal_clock and study.status != "closed":
            now = max(now, request.rehearsal_clock)
            studies.move_clock(db, study_id, now)
    lost = {}
    # The service goes on by itself after a backup, so nobody can say that nothing has gone since.
    dispatches = _dispatches(db, study)
    if dispatches:
        lost = {"lost_from": taken_at, "lost_until": now}
    elif request.after_loss:  # phones may hold decisions for the days ahead too
        ahead = timedelta(days=_days_held(db, study, request.ahead_days))
        lost = {"lost_from": taken_at, "lost_until": now + ahead}
    before = {name: getattr(study, name) for name in lost}
    change = Change(to_jsonable_python(before), to_jsonable_python(lost), now)
    staff_actions.log(
        db, request.actor, "restored", study_id, None, request.reason, change, details
    )
    incidents.end(db, study_id, "restored")  # an earlier one would swallow this one's alert
    incidents.record(db, study_id, "restored", f"the study was {restore_in_words(details)}")
    if dispatches:
        abandon_outbox(db, study_id, now)
    if not (lost and study.status == "active"):
        return False
    pause = change_to(study.settings, {"status": "paused"}, now)
    reason = "restored after a loss" if request.after_loss else "restored, and it sends by itself"
    staff_actions.log(db, request.actor, "pause_study", study_id, None, reason, pause)
    return True


def _dispatches(db: Connection, study: StoredStudy) -> bool:
    """Return whether the service keeps the study's time. With a damaged protocol, it cannot."""
    try:
        return bool(study_under(study, studies.protocol_of(db, study.id, 1)).protocol.dispatched)
    except StoreError:
        return False


def _days_held(db: Connection, study: StoredStudy, stated: int | None) -> int:
    """Return for how many days ahead phones may hold decisions.

    An amendment that raised `ahead_days` may be lost too. So unless the operator has `stated` the
    number, a study that ever decided ahead gets the largest that is allowed.
    """
    versions = (study_under(study, stored) for stored in studies.protocol_versions(db, study.id))
    highest_stored = max(version.protocol.ahead_days for version in versions)
    if stated is not None:
        return max(highest_stored, stated)
    return MOST_DAYS_AHEAD if highest_stored else 0
