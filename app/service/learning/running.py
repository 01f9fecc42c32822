"""Run a learner's due updates, each exactly once among all workers.

A job takes two transactions, each under the learner's lock. The first marks it as running, so that
the attempt is on record even if the worker dies. The second does the work.
"""

import logging
import time
from contextlib import suppress
from datetime import timedelta

from sqlalchemy import Connection

from app.postgres.errors import describe
from app.postgres.locks import Busy, is_locked, locked_transaction
from app.service.learners import StudyLearner
from app.service.learning.due import queue_night
from app.service.learning.publish import Outcome, record_incident, update_policy
from app.service.retries import wait_after
from app.service.runtime import Runtime, Study
from app.store import studies
from app.store.learning import jobs, reward_uses
from app.store.learning.jobs import Job
from app.store.monitoring import incidents

logger = logging.getLogger(__name__)

# How long a worker may take between its two transactions, before the others take it for dead.
_GRACE = timedelta(seconds=3)


def is_being_updated(runtime: Runtime, learner: StudyLearner) -> bool:
    """Return whether some worker holds the learner's update lock just now."""
    with runtime.jobs.connect() as db:
        return is_locked(db, _lock_name(learner))


def run_due(runtime: Runtime, study: Study, at_once: bool = False) -> None:
    """Do as `run_due_of` does, for each of the study's learners in turn."""
    for learner in study.learners.values():
        run_due_of(runtime, learner, at_once)


def run_due_of(runtime: Runtime, learner: StudyLearner, at_once: bool = False) -> None:
    """Try each of the learner's due jobs once, unless another worker is at it.

    `at_once` waits for that worker instead, and does not wait for a failed job's retry time.
    """
    study_id = learner.key.study_id
    last_tried = 0
    with suppress(Busy), runtime.jobs.connect() as db:
        while job := _start_next(runtime, db, learner, last_tried, at_once):
            with locked_transaction(db, _lock_name(learner), wait=True):
                if jobs.find(db, study_id, job.id) != job:  # we were taken for dead
                    continue
                outcome = learner.about(_run_job(runtime, db, learner, job))
            logger.info("study %r: %s job %d: %s", study_id, job.kind, job.id, outcome)
            last_tried = job.id


def _lock_name(learner: StudyLearner) -> str:
    """Return the name of the lock under which the learner's updates run."""
    study_id, name = learner.key
    # No id holds a tab, so no two learners share a lock.
    return f"update {study_id}\t{name}" if name else f"update {study_id}"


def _start_next(
    runtime: Runtime, db: Connection, learner: StudyLearner, after: int, at_once: bool
) -> Job | None:
    """Mark the next due job with an id above `after` as running, and return it, or None.

    If another worker has only just started a job, return None, or with `at_once` wait for it.
    """
    while True:
        with locked_transaction(db, _lock_name(learner), wait=at_once):
            if not jobs.any_just_started(db, learner.key, _GRACE):
                _fail_interrupted(db, learner)
                queue_night(runtime, db, learner.key)
                due = jobs.unfinished(db, learner.key, only_ready=not at_once)
                return next((jobs.start(db, job.id) for job in due if job.id > after), None)
        if not at_once:
            return None
        time.sleep(0.1)


def _fail_interrupted(db: Connection, learner: StudyLearner) -> None:
    """Fail the jobs that a dead worker left marked as running. The caller holds the lock."""
    for job in jobs.unfinished(db, learner.key):
        if job.status == "running":  # yet we hold the lock, so its worker is gone
            _fail_job(db, learner, job, "the worker stopped before the update had finished")


def _run_job(runtime: Runtime, db: Connection, learner: StudyLearner, job: Job) -> str:
    """Run a job until it succeeds or fails, record which, and return a sentence for the log."""
    try:
        while not (outcome := _attempt(runtime, db, learner, job)):
            logger.info("study %r: it was changed, so job %d begins again", job.study_id, job.id)
    except Exception as error:
        if db.invalidated:  # the lock went with the connection; its next holder records this
            raise
        _fail_job(db, learner, job, describe(error))
        return "failed"
    return outcome.detail


def _attempt(runtime: Runtime, db: Connection, learner: StudyLearner, job: Job) -> Outcome | None:
    """Try the update once; return None if an exclusion, erasure or amendment came in between.

    Nothing is published then. So changes never wait for an update, and no policy is published that
    ignores one.
    """
    with db.begin_nested() as attempt:
        before = studies.get(db, job.study_id)
        outcome = update_policy(runtime, db, job, before)
        incidents.end_for_model(db, learner.key, "update_failed")
        jobs.succeed(db, job.id, *outcome)
        studies.lock_log(db, job.study_id)  # from here until the commit, nothing can change
        if reward_uses.basis_changed_since(db, job.study_id, before.log_length):
            attempt.rollback()
            return None
    return outcome


def _fail_job(db: Connection, learner: StudyLearner, job: Job, cause: str) -> None:
    """Mark the job as failed, to be retried later, and raise an incident."""
    detail = f"{job.kind} job {job.id} failed, and the last policy stays in force: {cause}"
    logger.error("study %r: %s", job.study_id, learner.about(detail))
    record_incident(db, learner, "update_failed", detail)
    jobs.fail(db, job.id, cause, wait_after(job.attempts))
