"""Work out from the database which updates are due, and queue them."""

import logging
from zoneinfo import ZoneInfoNotFoundError

from sqlalchemy import Connection

from app.postgres.errors import StoreError, describe
from app.service.learners import StudyLearner
from app.service.learning.lookups import with_component
from app.service.learning.publish import record_incident
from app.service.runtime import Runtime, Study
from app.store import studies
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.store.learning import jobs
from app.store.learning.jobs import Job, Queue
from app.store.learning.learner_key import LearnerKey
from app.store.monitoring import incidents
from app.trial.schedule.nights import UpdateKind

logger = logging.getLogger(__name__)


def request_update(
    runtime: Runtime,
    actor: Actor,
    study: Study,
    kind: UpdateKind,
    reason: str,
    component: str | None = None,
) -> Job:
    """Queue an update that staff have asked for, by default of the learning component's policy."""
    learner = study.learner_named(component)
    with runtime.requests.begin() as db:
        studies.lock_log(db, study.id).check_open()
        job = jobs.add(db, learner.key, kind, reason=reason)
        staff_actions.log(db, actor, "request_update", study.id, str(job.id), reason)
    return with_component(study, job)


def has_work(runtime: Runtime, study: Study, learner: StudyLearner) -> bool:
    """Return whether a night is due or a job is unfinished, even one that waits for a retry."""
    with runtime.requests.connect() as db:
        last_done = jobs.last_night(db, learner.key, "succeeded")
        now = runtime.study_time(db, study)
        due = learner.keys.nights.due(study.starts_at, last_done, now)
        return bool(due or jobs.unfinished(db, learner.key))


def learners_with_work(runtime: Runtime) -> list[LearnerKey]:
    """Return the learners, of all studies, that seem to have an update due.

    This is a cheap first look, without locks; `run_due` has the last word.
    """
    queues = runtime.read(jobs.queues)
    return [queue.key for queue in queues if queue.waiting or _night_is_due(runtime, queue)]


def _night_is_due(runtime: Runtime, queue: Queue) -> bool:
    """Return whether a learner of an open study has a nightly update due that its queue lacks."""
    if queue.status == "closed":
        return False
    try:
        study = runtime.study(queue.study_id, queue.protocol_version)
        nights = study.learner_stored_as(queue.learner).keys.nights
        return nights.due(study.starts_at, queue.last_night, runtime.now_in(queue)) is not None
    except (StoreError, ValueError, ZoneInfoNotFoundError) as error:
        # One damaged protocol must not stop the other studies.
        logger.error("study %r: cannot tell what is due: %s", queue.study_id, describe(error))
        return False


def queue_night(runtime: Runtime, db: Connection, key: LearnerKey) -> None:
    """Queue the nightly update that is due, if any, in place of earlier nights' unfinished ones.

    If it makes up for nights that were missed, an incident says so.
    """
    stored = studies.get(db, key.study_id)
    if stored.status == "closed":
        return
    study = runtime.study_in(db, key.study_id, stored.protocol_version)
    learner = study.learner_stored_as(key.learner)
    now = runtime.now_in(stored)
    last_done = jobs.last_night(db, key, "succeeded")
    last_queued = jobs.last_night(db, key)
    due = learner.keys.nights.due(study.starts_at, last_done, now)
    if due and (last_queued is None or due.night > last_queued):
        jobs.supersede_nights(db, key)
        jobs.add(db, key, due.kind, due.night)
        interval_days = learner.keys.update_every_days
        missed = (due.night - last_queued).days // interval_days - 1 if last_queued else 0
        if missed > 0:
            detail = f"the update of {due.night} also covers the {missed} nights before it"
            record_incident(db, learner, "caught_up", detail)
            incidents.end_for_model(db, key, "caught_up")
