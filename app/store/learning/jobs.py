"""The queue and the record of policy updates."""

from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any, Literal

from pydantic import BaseModel, Field
from sqlalchemy import Connection, exists, func, insert, select, update

from app.postgres.paging import Page, PageRequest, fetch_page
from app.postgres.records import all_as, first_as, one_as
from app.store.tables import jobs, studies
from app.trial.participants.changes import StudyStatus
from app.trial.schedule.nights import UpdateKind

JobStatus = Literal["queued", "running", "succeeded", "failed", "superseded"]


class Job(BaseModel):
    """One update of a study's policy, from its queueing to its result."""

    id: int
    study_id: str = Field(exclude=True)
    kind: UpdateKind
    status: JobStatus
    night: date | None = Field(description="Null where staff asked for the update.")
    reason: str | None
    attempts: int
    policy_version: int | None = Field(description="The version that it published, if any.")
    detail: str | None
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    retry_at: datetime | None


@dataclass(frozen=True)
class Queue:
    """The state of one study's queue of updates, which the scheduler reads."""

    study_id: str
    status: StudyStatus
    protocol_version: int
    simulated_now: datetime | None
    last_night: date | None  # the last night whose update was queued
    waiting: bool  # whether a job is ready to run


_UNFINISHED = jobs.c.status.in_(("queued", "running", "failed"))
_READY = jobs.c.retry_at.is_(None) | (jobs.c.retry_at <= func.now())


def queues(db: Connection) -> list[Queue]:
    """Return the state of every study's queue."""
    of_study = jobs.c.study_id == studies.c.id
    query = select(
        studies.c.id.label("study_id"),
        studies.c.status,
        studies.c.protocol_version,
        studies.c.simulated_now,
        select(func.max(jobs.c.night)).where(of_study).scalar_subquery().label("last_night"),
        exists().where(of_study, _UNFINISHED, _READY).label("waiting"),
    )
    return all_as(Queue, db.execute(query))


def last_night(db: Connection, study_id: str, status: str | None = None) -> date | None:
    """Return the study's last night that has a job, optionally of this status, or None."""
    query = select(func.max(jobs.c.night)).where(jobs.c.study_id == study_id)
    night: date | None = db.scalar(query.where(jobs.c.status == status) if status else query)
    return night


def unfinished(db: Connection, study_id: str, only_ready: bool = False) -> list[Job]:
    """Return the study's queued, running and failed jobs, oldest first.

    With `only_ready`, a job that still waits for its time to retry is left out.
    """
    query = select(jobs).where(jobs.c.study_id == study_id, _UNFINISHED).order_by(jobs.c.id)
    return all_as(Job, db.execute(query.where(_READY) if only_ready else query))


def any_just_started(db: Connection, study_id: str, within: timedelta) -> bool:
    """Return whether one of the study's running jobs started `within` that long of now."""
    # On both sides of now, in case the server's clock was set back.
    recent = jobs.c.started_at.between(func.now() - within, func.now() + within)
    running = exists().where(jobs.c.study_id == study_id, jobs.c.status == "running", recent)
    return bool(db.scalar(select(running)))


def add(
    db: Connection,
    study_id: str,
    kind: UpdateKind,
    night: date | None = None,
    reason: str | None = None,
) -> Job:
    """Queue an update and return its job. `night` is None where staff asked for it."""
    statement = insert(jobs).values(study_id=study_id, kind=kind, night=night, reason=reason)
    return one_as(Job, db.execute(statement.returning(jobs)))


def find(db: Connection, study_id: str, job_id: int) -> Job | None:
    """Return the study's job with this id, or None."""
    query = select(jobs).where(jobs.c.study_id == study_id, jobs.c.id == job_id)
    return first_as(Job, db.execute(query))


def page(db: Connection, study_id: str, request: PageRequest) -> Page[Job]:
    """Return one page of the study's jobs, oldest first."""
    query = select(jobs).where(jobs.c.study_id == study_id)
    return fetch_page(db, query, jobs.c.id, request).map(Job.model_validate)


def latest(db: Connection, study_id: str, skip: int, limit: int) -> list[Job]:
    """Return a page of the study's jobs, newest first."""
    query = select(jobs).filter_by(study_id=study_id).order_by(jobs.c.id.desc())
    return all_as(Job, db.execute(query.offset(skip).limit(limit)))


def supersede_nights(db: Connection, study_id: str) -> None:
    """Mark the study's unfinished nightly jobs as superseded, so that they never run."""
    nights = update(jobs).where(jobs.c.study_id == study_id, jobs.c.night.is_not(None), _UNFINISHED)
    db.execute(nights.values(status="superseded", retry_at=None))


def start(db: Connection, job_id: int) -> Job:
    """Mark the job as running, count the attempt, and return the job."""
    times = {"started_at": func.clock_timestamp(), "finished_at": None, "retry_at": None}
    return _change(db, job_id, status="running", attempts=jobs.c.attempts + 1, **times)


def succeed(db: Connection, job_id: int, policy_version: int | None, detail: str) -> Job:
    """Mark the job as succeeded, with the policy version that it published if any; return it."""
    return _finish(db, job_id, status="succeeded", policy_version=policy_version, detail=detail)


def fail(db: Connection, job_id: int, detail: str, retry_in: timedelta) -> Job:
    """Mark the job as failed, to be tried again after `retry_in`, and return it."""
    retry_at = func.clock_timestamp() + retry_in
    return _finish(db, job_id, status="failed", detail=detail, retry_at=retry_at)


def _finish(db: Connection, job_id: int, **columns: Any) -> Job:
    """Set these columns of the job, mark it as finished now, and return it."""
    return _change(db, job_id, finished_at=func.clock_timestamp(), **columns)


def _change(db: Connection, job_id: int, **columns: Any) -> Job:
    """Set these columns of the job, and return it."""
    statement = update(jobs).where(jobs.c.id == job_id).values(columns).returning(jobs)
    return one_as(Job, db.execute(statement))
