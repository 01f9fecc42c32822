"""Run a study's due updates, each exactly once among all workers.

A job takes two transactions, each under the study's lock. The first marks it as running, so that
the attempt is on record even if the worker dies. The second does the work.
"""

import logging
import time
from contextlib import suppress
from datetime import timedelta

from sqlalchemy import Connection

from app.postgres.errors import describe
from app.postgres.locks import Busy, is_locked, locked_transaction
from app.service.learning.due import queue_night
from app.service.learning.publish import Outcome, update_policy
from app.service.retries import wait_after
from app.service.runtime import Runtime, Study
from app.store import studies
from app.store.learning import jobs, reward_uses
from app.store.learning.jobs import Job
from app.store.monitoring import incidents

logger = logging.getLogger(__name__)

# How long a worker may take between its two transactions, before the others take it for dead.
_GRACE = timedelta(seconds=3)


def is_being_updated(runtime: Runtime, study: Study) -> bool:
    """Return whether some worker holds the study's update lock just now."""
    with runtime.jobs.connect() as db:
        return is_locked(db, _lock_name(study))


def run_due(runtime: Runtime, study: Study, at_once: bool = False) -> None:
    """Try each of the study's due jobs once, unless another worker is at it.

    `at_once` waits for that worker instead, and does not wait for a failed job's retry time.
    """
    last_tried = 0
    with suppress(Busy), runtime.jobs.connect() as db:
        while job := _start_next(runtime, db, study, last_tried, at_once):
            with locked_transaction(db, _lock_name(study), wait=True):
                if jobs.find(db, study.id, job.id) != job:  # we were taken for dead
                    continue
                outcome = _run_job(runtime, db, study, job)
            logger.info("study %r: %s job %d: %s", study.id, job.kind, job.id, outcome)
            last_tried = job.id


def _lock_name(study: Study) -> str:
    """Return the name of the lock under which the study's updates run."""
    return f"update {study.id}"


def _start_next(
    runtime: Runtime, db: Connection, study: Study, after: int, at_once: bool
) -> Job | None:
    """Mark the next due job with an id above `after` as running, and return it, or None.

    If another worker has only just started a job, return None, or with `at_once` wait for it.
    """
    while True:
        with locked_transaction(db, _lock_name(study), wait=at_once):
            if not jobs.any_just_started(db, study.id, _GRACE):
                _fail_interrupted(db, study)
                queue_night(runtime, db, study.id)
                due = jobs.unfinished(db, study.id, only_ready=not at_once)
                return next((jobs.start(db, job.id) for job in due if job.id > after), None)
        if not at_once:
            return None
        time.sleep(0.1)


def _fail_interrupted(db: Connection, study: Study) -> None:
    """Fail the jobs that a dead worker left marked as running. The caller holds the lock."""
    for job in jobs.unfinished(db, study.id):
        if job.status == "running":  # yet we hold the lock, so its worker is gone
            _fail_job(db, job, "the worker stopped before the update had finished")


def _run_job(runtime: Runtime, db: Connection, study: Study, job: Job) -> str:
    """Run a job until it succeeds or fails, record which, and return a sentence for the log."""
    try:
        while not (outcome := _attempt(runtime, db, study, job)):
            logger.info("study %r: it was changed, so job %d begins again", study.id, job.id)
    except Exception as error:
        if db.invalidated:  # the lock went with the connection; its next holder records this
            raise
        _fail_job(db, job, describe(error))
        return "failed"
    return outcome.detail


def _attempt(runtime: Runtime, db: Connection, study: Study, job: Job) -> Outcome | None:
    """Try the update once; return None if an exclusion, erasure or amendment came in between.

    Nothing is published then. So changes never wait for an update, and no policy is published that
    ignores one.
    """
    with db.begin_nested() as attempt:
        before = studies.get(db, study.id)
        outcome = update_policy(runtime, db, job, before)
        incidents.end(db, study.id, "update_failed")
        jobs.succeed(db, job.id, *outcome)
        studies.lock_log(db, study.id)  # from here until the commit, nothing can change
        if reward_uses.basis_changed_since(db, study.id, before.log_length):
            attempt.rollback()
            return None
    return outcome


def _fail_job(db: Connection, job: Job, cause: str) -> None:
    """Mark the job as failed, to be retried later, and raise an incident."""
    detail = f"{job.kind} job {job.id} failed, and the last policy stays in force: {cause}"
    logger.error("study %r: %s", job.study_id, detail)
    incidents.record(db, job.study_id, "update_failed", detail)
    jobs.fail(db, job.id, cause, wait_after(job.attempts))
