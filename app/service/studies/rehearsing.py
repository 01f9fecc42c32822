"""Walk a rehearsal's clock through all that the service would do on the way to a later time."""

import time
from datetime import datetime

from app.service.dispatch.sending import send_due
from app.service.dispatch.visiting import visit_due
from app.service.learning.update_process import finish_updates
from app.service.participants.stage_draws import draw_due_stages
from app.service.runtime import Runtime, Study
from app.settings import Settings
from app.store import studies
from app.store.dispatch import outbox, workload
from app.store.learning import jobs
from app.store.learning.jobs import Job

_POLL_SECONDS = 0.02


def walk_clock(runtime: Runtime, settings: Settings, study: Study, target: datetime) -> Job | None:
    """Stop the clock at each moment at which something is due, and do that, up to the target.

    Return an update that has failed, if any. The points after it use the last policy, as they would
    in a live study.
    """
    now = runtime.read(runtime.study_time, study)
    night: datetime | None = now
    failed = None
    while True:
        draw_due_stages(runtime, study)
        if now >= min(night or target, target):
            study = runtime.study(study.id)  # an amendment may have moved the nights
            failed = finish_updates(runtime, study)
            night = _next_night(runtime, study, now)
        due_at = _do_all_due(runtime, settings, study, now)
        if now >= target:
            return failed
        now = min(due_at, night or target, target) if due_at else target
        with runtime.requests.begin() as db:
            studies.move_clock(db, study.id, now)


def _do_all_due(
    runtime: Runtime, settings: Settings, study: Study, now: datetime
) -> datetime | None:
    """Decide, send and close all that is due now, and return when more will be, if ever."""
    while (due_at := runtime.read(workload.next_due, study.id)) and due_at <= now:
        steps = visit_due(runtime, study, lambda: True)
        steps += send_due(runtime, settings, study, lambda: True)
        if not steps:  # a request has the participant, or a send that was cut off is in the way
            with runtime.requests.begin() as db:
                outbox.abandon_attempts(db, study.id, now)
            time.sleep(_POLL_SECONDS)
    return due_at


def _next_night(runtime: Runtime, study: Study, now: datetime) -> datetime | None:
    """Return when the next nightly update of any model is due, or None in a closed study."""
    if runtime.read(studies.get, study.id).status == "closed":
        return None
    nights = (
        learner.keys.nights.next(study.starts_at, runtime.read(jobs.last_night, learner.key))
        for learner in study.learners.values()
    )
    return min((night for night in nights if night > now), default=None)
