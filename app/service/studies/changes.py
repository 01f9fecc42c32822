"""Pause, resume, close or reopen a study. It holds on every instance once the call returns."""

import math
from typing import Literal

from sqlalchemy import Connection

from app.postgres.preempting import HeldUp, preempting
from app.service.audit.fingerprints import take_fingerprint
from app.service.imports.storing import check_no_import_waits, finish_imports
from app.service.learning.update_process import finish_updates
from app.service.monitoring.watch import run_monitors
from app.service.participants.catching_up import BRIEF_WAIT_SECONDS, catch_up
from app.service.participants.stage_draws import draw_due_stages
from app.service.runtime import Runtime, Study
from app.store import studies
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.store.dispatch import wakeups
from app.store.learning import jobs
from app.store.studies import StoredStudy
from app.trial.errors import Unavailable
from app.trial.participants.changes import StudyStatus, change_to

StudyChange = Literal["pause", "resume", "close", "reopen"]


def change_study(
    runtime: Runtime, actor: Actor, study: Study, action: StudyChange, reason: str
) -> None:
    """Pause, resume, close or reopen the study, and review the points that were decided ahead.

    A repeat changes and records nothing. `close_study` also finishes what closing begins.
    """
    if action == "close":  # afterwards, the rest of an import could not be stored
        finish_imports(runtime, study.id)
    with runtime.requests.begin() as db:
        if action == "pause":
            stored = _lock_for_an_emergency(runtime, db, study)
        else:
            stored = studies.lock_whole_study(db, study.id)
        now = runtime.now_in(stored)
        status = _status_after(db, stored, action)
        if change := change_to(stored.settings, {"status": status}, now):
            staff_actions.log(db, actor, f"{action}_study", study.id, None, reason, change)
            if action == "reopen" and study.protocol.dispatched:
                wakeups.wake_all(db, study.id, now)
            # Closing learns from the last rewards. Reopening drops anyone who was erased since.
            if action in ("close", "reopen"):
                for learner in study.learners.values():
                    jobs.add(db, learner.key, "posterior", reason=f"after a change: {action}")
    catch_up(runtime, study.id, math.inf if action == "close" else BRIEF_WAIT_SECONDS)


def close_study(runtime: Runtime, actor: Actor, study: Study, reason: str) -> str:
    """Close the study, wait for its last update, and return its fingerprint."""
    draw_due_stages(runtime, study)
    change_study(runtime, actor, study, "close", reason)
    if failed := finish_updates(runtime, study):
        detail = f"the study is closed, but its last update failed: {failed.detail}; close it again"
        raise Unavailable("update_failed", detail)
    run_monitors(runtime, study)
    return take_fingerprint(runtime, actor, study, reason)


def _lock_for_an_emergency(runtime: Runtime, db: Connection, study: Study) -> StoredStudy:
    """Lock the whole study for a pause, pushing aside the transactions that hold it up.

    If that fails within a few seconds, the refusal says that the study is not paused.
    """
    try:
        with preempting(db, runtime.jobs):
            return studies.lock_whole_study(db, study.id, patience_seconds=4)
    except HeldUp as cause:
        detail = f"the study is NOT paused: {cause}, and then pause again"
        raise Unavailable("database_unavailable", detail) from None


def _status_after(db: Connection, study: StoredStudy, action: StudyChange) -> StudyStatus:
    """Return the status that the action leads to. Refuse to pause or resume a closed study."""
    if action == "close":
        check_no_import_waits(db, study.id)
        return "closed"
    if action == "reopen":  # a pause that the closing interrupted goes on
        last = staff_actions.last_of(db, study.id, None, "pause_study", "resume_study")
        return "paused" if last == "pause_study" else "active"
    study.check_open()
    return "paused" if action == "pause" else "active"
