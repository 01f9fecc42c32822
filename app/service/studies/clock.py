"""A rehearsal's clock, which staff move by hand."""

from datetime import datetime

from app.service.learning.due import has_work
from app.service.learning.own_process import update_now
from app.service.monitoring.watch import run_monitors
from app.service.runtime import Runtime, Study
from app.store import studies
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.store.learning import jobs
from app.trial.errors import Conflict, Unavailable


def advance_clock(
    runtime: Runtime, actor: Actor, study: Study, now: datetime, reason: str | None
) -> None:
    """Move a simulated clock, and return once the updates then due have finished."""
    if not study.simulated:
        raise Conflict("clock_is_live", "only a simulated study's clock can be moved")
    with runtime.requests.begin() as db:
        if not studies.move_clock(db, study.id, now):
            current = runtime.study_time(db, study).isoformat()
            raise Conflict("clock_backwards", f"now: the clock already reads {current}")
        staff_actions.log(db, actor, "advance_clock", study.id, now.isoformat(), reason)
    if has_work(runtime, study):
        update_now(runtime, study, at_once=True)
    run_monitors(runtime, study, only_if_due=True)
    with runtime.requests.connect() as db:
        failed = [job for job in jobs.unfinished(db, study.id) if job.status == "failed"]
    if failed:
        detail = f"the clock has moved, but job {failed[0].id} failed: {failed[0].detail}"
        raise Unavailable("update_failed", detail)
