"""A rehearsal's clock, which staff move by hand."""

from datetime import datetime

from app.postgres.locks import locked_transaction
from app.service.learning.update_process import finish_updates
from app.service.monitoring.watch import run_monitors
from app.service.participants.stage_draws import draw_due_stages
from app.service.runtime import Runtime, Study
from app.service.studies.rehearsing import walk_clock
from app.settings import Settings
from app.store import studies
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.trial.errors import Conflict, Unavailable


def advance_clock(
    runtime: Runtime,
    actor: Actor,
    study: Study,
    settings: Settings,
    now: datetime,
    reason: str | None,
) -> None:
    """Move a simulated clock, and return once all that falls due has been done.

    That is stages and updates and, where the service keeps the time, points, texts and questions.
    """
    if not study.simulated:
        raise Conflict("clock_is_live", "only a simulated study's clock can be moved")
    if study.protocol.dispatched:
        with runtime.jobs.connect() as db, locked_transaction(db, f"clock {study.id}", wait=True):
            _begin_move(runtime, actor, study, now, reason)
            failed = walk_clock(runtime, settings, study, now)
    else:
        _begin_move(runtime, actor, study, now, reason)
        draw_due_stages(runtime, study)
        failed = finish_updates(runtime, study)
    run_monitors(runtime, study, only_if_due=True)
    if failed:
        detail = f"the clock has moved, but job {failed.id} failed: {failed.detail}"
        raise Unavailable("update_failed", detail)


def _begin_move(
    runtime: Runtime, actor: Actor, study: Study, now: datetime, reason: str | None
) -> None:
    """Log the move, or refuse one backwards. A clock that need not stop on the way jumps now."""
    with runtime.requests.begin() as db:
        current = runtime.now_in(studies.lock_log(db, study.id))
        if now < current:
            raise Conflict("clock_backwards", f"now: the clock already reads {current.isoformat()}")
        if not study.protocol.dispatched:
            studies.move_clock(db, study.id, now)
        staff_actions.log(db, actor, "advance_clock", study.id, now.isoformat(), reason)
