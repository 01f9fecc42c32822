"""A rehearsal's clock, which staff move by hand."""

from datetime import datetime

from app.service.learning.update_process import finish_updates
from app.service.monitoring.watch import run_monitors
from app.service.participants.stage_draws import draw_due_stages
from app.service.runtime import Runtime, Study
from app.store import studies
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.trial.errors import Conflict, Unavailable


def advance_clock(
    runtime: Runtime, actor: Actor, study: Study, now: datetime, reason: str | None
) -> None:
    """Move a simulated clock, and return once the stages and updates then due have finished."""
    if not study.simulated:
        raise Conflict("clock_is_live", "only a simulated study's clock can be moved")
    with runtime.requests.begin() as db:
        if not studies.move_clock(db, study.id, now):
            current = runtime.study_time(db, study).isoformat()
            raise Conflict("clock_backwards", f"now: the clock already reads {current}")
        staff_actions.log(db, actor, "advance_clock", study.id, now.isoformat(), reason)
    draw_due_stages(runtime, study)
    failed = finish_updates(runtime, study)
    run_monitors(runtime, study, only_if_due=True)
    if failed:
        detail = f"the clock has moved, but job {failed.id} failed: {failed.detail}"
        raise Unavailable("update_failed", detail)
