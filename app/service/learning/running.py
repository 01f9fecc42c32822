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
from app.service.learning.publish import update_policy
from app.service.retries import wait_after
from app.service.runtime import Runtime, Study
from app.store.learning import jobs
from app.store.learning.jobs import Job
from app.store.monitoring import incidents

logger = logging.getLogger(__name__)

# How long a worker may take between its two transactions, before the others take it for dead.
_GRACE = timedelta(seconds=3)


def is_being_updated(runtime: Runtime, study: Study) -> bool:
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
                outcome = _run(runtime, db, study, job)
            logger.info("study %r: %s job %d: %s", study.id, job.kind, job.id, outcome)
            last_tried = job.id


def _lock_name(study: Study) -> str:
    return f"update {study.id}"


def _start_next(
    runtime: Runtime, db: Connection, study: Study, after: int, at_once: bool
) -> Job | None:
    while True:
        with locked_transaction(db, _lock_name(study), wait=at_once):
            if not jobs.any_just_started(db, study.id, _GRACE):
                _fail_interrupted(db, study)
                queue_night(db, study, runtime.study_time(db, study))
                due = jobs.unfinished(db, study.id, only_ready=not at_once)
                return next((jobs.start(db, job.id) for job in due if job.id > after), None)
        if not at_once:
            return None
        time.sleep(0.1)


def _fail_interrupted(db: Connection, study: Study) -> None:
    for job in jobs.unfinished(db, study.id):
        if job.status == "running":  # yet we hold the lock, so its worker is gone
            _fail(db, job, "the worker stopped before the update had finished")


def _run(runtime: Runtime, db: Connection, study: Study, job: Job) -> str:
    try:
        with db.begin_nested():
            outcome = update_policy(db, study, job, runtime.study_time(db, study))
            incidents.end(db, study.id, "update_failed")
            jobs.succeed(db, job.id, *outcome)
    except Exception as error:
        if db.invalidated:  # the lock went with the connection; its next holder records this
            raise
        _fail(db, job, describe(error))
        return "failed"
    return outcome.detail


def _fail(db: Connection, job: Job, cause: str) -> None:
    detail = f"{job.kind} job {job.id} failed, and the last policy stays in force: {cause}"
    logger.error("study %r: %s", job.study_id, detail)
    incidents.record(db, job.study_id, "update_failed", detail)
    jobs.fail(db, job.id, cause, wait_after(job.attempts))
