"""Work out from the database which updates are due, and run each exactly once."""

import logging
from datetime import datetime

from sqlalchemy import Connection, RowMapping

from app.service.retries import wait_after
from app.service.runtime import Runtime, Study
from app.service.update import update_policy
from app.store import incidents, jobs, staff_actions
from app.store.errors import StoreError, describe
from app.store.locks import is_locked, try_lock
from app.store.staff_actions import Actor
from app.trial.nights import UpdateKind, due_update

logger = logging.getLogger(__name__)


def request_update(
    runtime: Runtime, actor: Actor, study: Study, kind: UpdateKind, reason: str
) -> RowMapping:
    with runtime.requests.begin() as db:
        job = jobs.add(db, study_id=study.id, kind=kind, reason=reason)
        staff_actions.log(db, actor, "request_update", study.id, str(job["id"]), reason)
    return job


def has_work(runtime: Runtime, study: Study) -> bool:
    """Whether a night is due or a job is unfinished, even one that waits to be tried again."""
    with runtime.requests.connect() as db:
        last_done, now = jobs.last_night(db, study.id, "succeeded"), runtime.study_time(db, study)
        due = due_update(study.protocol, study.starts_at, last_done, now)
        return bool(due or jobs.unfinished(db, study.id))


def is_being_updated(runtime: Runtime, study: Study) -> bool:
    with runtime.jobs.connect() as db:
        return is_locked(db, _lock_name(study))


def studies_with_work(runtime: Runtime) -> list[str]:
    """A cheap first look, without locks; `run_due` has the last word."""
    with runtime.requests.connect() as db:
        overview = jobs.overview(db)
    return [row["id"] for row in overview if row["waiting"] or _night_is_due(runtime, row)]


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
            _queue_night(db, study, runtime.study_time(db, study))
            due = jobs.unfinished(db, study.id, only_ready=not at_once)
        for job in due:
            _run(runtime, db, study, job["id"])


def _lock_name(study: Study) -> str:
    return f"update {study.id}"


def _night_is_due(runtime: Runtime, row: RowMapping) -> bool:
    try:
        study = runtime.study(row["id"])
    except StoreError as error:  # one damaged protocol must not stop the other studies
        logger.error("%s", error)
        return False
    now = row["simulated_now"] or runtime.live_time()
    return due_update(study.protocol, study.starts_at, row["last_night"], now) is not None


def _fail_interrupted(db: Connection, study: Study) -> None:
    for job in jobs.unfinished(db, study.id):
        if job["status"] == "running":  # yet we hold the lock, so its worker is gone
            _fail(db, job, "the worker stopped before the update had finished")


def _queue_night(db: Connection, study: Study, now: datetime) -> None:
    last_done = jobs.last_night(db, study.id, "succeeded")
    last_queued = jobs.last_night(db, study.id)
    due = due_update(study.protocol, study.starts_at, last_done, now)
    if due and (last_queued is None or due.night > last_queued):
        jobs.supersede_nights(db, study.id)
        jobs.add(db, study_id=study.id, kind=due.kind, night=due.night)
        if last_queued and (missed := (due.night - last_queued).days - 1):
            detail = f"the update of {due.night} also covers the {missed} nights before it"
            incidents.record(db, study.id, "caught_up", detail)
            incidents.end(db, study.id, "caught_up")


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
