"""Work out from the database which updates are due, and queue them."""

import logging
from zoneinfo import ZoneInfoNotFoundError

from sqlalchemy import Connection

from app.postgres.errors import StoreError, describe
from app.service.runtime import Runtime, Study
from app.store import studies
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.store.learning import jobs
from app.store.learning.jobs import Job, Queue
from app.store.monitoring import incidents
from app.trial.schedule.nights import UpdateKind

logger = logging.getLogger(__name__)


def request_update(
    runtime: Runtime, actor: Actor, study: Study, kind: UpdateKind, reason: str
) -> Job:
    """Queue an update of the policy that staff have asked for, and return its job."""
    with runtime.requests.begin() as db:
        studies.lock_log(db, study.id).check_open()
        job = jobs.add(db, study.id, kind, reason=reason)
        staff_actions.log(db, actor, "request_update", study.id, str(job.id), reason)
    return job


def has_work(runtime: Runtime, study: Study) -> bool:
    """Return whether a night is due or a job is unfinished, even one that waits for a retry."""
    with runtime.requests.connect() as db:
        last_done = jobs.last_night(db, study.id, "succeeded")
        now = runtime.study_time(db, study)
        due = study.protocol.nights.due(study.starts_at, last_done, now)
        return bool(due or jobs.unfinished(db, study.id))


def studies_with_work(runtime: Runtime) -> list[str]:
    """Return the ids of the studies that seem to have an update due.

    This is a cheap first look, without locks; `run_due` has the last word.
    """
    queues = runtime.read(jobs.queues)
    return [queue.study_id for queue in queues if queue.waiting or _night_is_due(runtime, queue)]


def _night_is_due(runtime: Runtime, queue: Queue) -> bool:
    """Return whether an open study has a nightly update due that its queue lacks."""
    if queue.status == "closed":
        return False
    try:
        study = runtime.study(queue.study_id, queue.protocol_version)
        now = runtime.now_in(queue)
        return study.protocol.nights.due(study.starts_at, queue.last_night, now) is not None
    except (StoreError, ValueError, ZoneInfoNotFoundError) as error:
        # One damaged protocol must not stop the other studies.
        logger.error("study %r: cannot tell what is due: %s", queue.study_id, describe(error))
        return False


def queue_night(runtime: Runtime, db: Connection, study_id: str) -> None:
    """Queue the nightly update that is due, if any, in place of earlier nights' unfinished ones.

    If it makes up for nights that were missed, an incident says so.
    """
    stored = studies.get(db, study_id)
    if stored.status == "closed":
        return
    study = runtime.study_in(db, study_id, stored.protocol_version)
    now = runtime.now_in(stored)
    last_done = jobs.last_night(db, study.id, "succeeded")
    last_queued = jobs.last_night(db, study.id)
    due = study.protocol.nights.due(study.starts_at, last_done, now)
    if due and (last_queued is None or due.night > last_queued):
        jobs.supersede_nights(db, study.id)
        jobs.add(db, study.id, due.kind, due.night)
        interval_days = study.protocol.update_every_days
        missed = (due.night - last_queued).days // interval_days - 1 if last_queued else 0
        if missed > 0:
            detail = f"the update of {due.night} also covers the {missed} nights before it"
            incidents.record(db, study.id, "caught_up", detail)
            incidents.end(db, study.id, "caught_up")
