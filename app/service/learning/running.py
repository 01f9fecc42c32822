"""Run a study's due updates, each exactly once among all workers."""

import logging

from sqlalchemy import Connection, RowMapping

from app.postgres.errors import describe
from app.postgres.locks import is_locked, try_lock
from app.service.learning.due import queue_night
from app.service.learning.publish import update_policy
from app.service.retries import wait_after
from app.service.runtime import Runtime, Study
from app.store.learning import jobs
from app.store.monitoring import incidents

logger = logging.getLogger(__name__)


def is_being_updated(runtime: Runtime, study: Study) -> bool:
    with runtime.jobs.connect() as db:
        return is_locked(db, _lock_name(study))


def run_due(runtime: Runtime, study: Study, at_once: bool = False) -> None:
    """Run the study's due jobs, unless another worker is at it.

    `at_once` waits for that worker instead, and does not wait for a failed job's retry time.
    """
    # The work shares the lock's connection, so whoever loses the lock can commit nothing.
    with runtime.jobs.connect() as db:
        with db.begin():
            if not try_lock(db, _lock_name(study), wait=at_once):
                return
            _fail_interrupted(db, study)
            queue_night(db, study, runtime.study_time(db, study))
            due = jobs.unfinished(db, study.id, only_ready=not at_once)
        for job in due:
            _run(runtime, db, study, job["id"])


def _lock_name(study: Study) -> str:
    return f"update {study.id}"


def _fail_interrupted(db: Connection, study: Study) -> None:
    for job in jobs.unfinished(db, study.id):
        if job["status"] == "running":  # yet we hold the lock, so its worker is gone
            _fail(db, job, "the worker stopped before the update had finished")


def _run(runtime: Runtime, db: Connection, study: Study, job_id: int) -> None:
    with db.begin():
        job = jobs.start(db, job_id)
    try:
        with db.begin():
            outcome = update_policy(db, study, job, runtime.study_time(db, study))
            incidents.end(db, study.id, "update_failed")
            jobs.succeed(db, job_id, *outcome)
    except Exception as error:
        if db.invalidated:  # the lock went with the connection; its next holder records this
            raise
        with db.begin():
            _fail(db, job, describe(error))
        return
    logger.info("study %r: %s job %d: %s", study.id, job["kind"], job_id, outcome.detail)


def _fail(db: Connection, job: RowMapping, cause: str) -> None:
    detail = f"{job['kind']} job {job['id']} failed, and the last policy stays in force: {cause}"
    logger.error("study %r: %s", job["study_id"], detail)
    incidents.record(db, job["study_id"], "update_failed", detail)
    jobs.fail(db, job["id"], cause, wait_after(job["attempts"]))
