"""The queue and the record of policy updates."""

from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field
from sqlalchemy import ColumnElement, Connection, exists, func, insert, literal, select, update

from app.postgres.paging import Page, PageRequest, fetch_page
from app.postgres.records import all_as, first_as, one_as
from app.store.learning.learner_key import FIRST_LEARNER, LearnerKey
from app.store.tables import jobs, protocols, studies
from app.trial.participants.changes import StudyStatus
from app.trial.schedule.nights import UpdateKind

JobStatus = Literal["queued", "running", "succeeded", "failed", "superseded"]


class Job(BaseModel):
    """One update of a model's policy, from its queueing to its result."""

    model_config = ConfigDict(json_schema_serialization_defaults_required=True)

    id: int
    study_id: str = Field(exclude=True)
    learner: str = Field(exclude=True)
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
    component: str | None = Field(
        default=None, description="Whose model it updates. Null in a study without components."
    )


@dataclass(frozen=True)
class Queue:
    """The state of one model's queue of updates, which the scheduler reads."""

    study_id: str
    learner: str
    status: StudyStatus
    protocol_version: int
    simulated_now: datetime | None
    last_night: date | None  # the last night whose update was queued
    waiting: bool  # whether a job is ready to run

    @property
    def key(self) -> LearnerKey:
        """The model whose queue it is."""
        return LearnerKey(self.study_id, self.learner)


_UNFINISHED = jobs.c.status.in_(("queued", "running", "failed"))
_READY = jobs.c.retry_at.is_(None) | (jobs.c.retry_at <= func.now())


def queues(db: Connection) -> list[Queue]:
    """Return the state of the queue of every model of every study."""
    further = select(protocols.c.study_id, func.jsonb_object_keys(protocols.c.other_terms)).where(
        protocols.c.version == 1, func.jsonb_typeof(protocols.c.other_terms) == "object"
    )
    first = select(studies.c.id.label("study_id"), literal(FIRST_LEARNER).label("learner"))
    models = first.union_all(further).subquery()
    of_model = (jobs.c.study_id == models.c.study_id) & (jobs.c.learner == models.c.learner)
    query = select(
        models,
        studies.c.status,
        studies.c.protocol_version,
        studies.c.simulated_now,
        select(func.max(jobs.c.night)).where(of_model).scalar_subquery().label("last_night"),
        exists().where(of_model, _UNFINISHED, _READY).label("waiting"),
    ).join(studies, studies.c.id == models.c.study_id)
    return all_as(Queue, db.execute(query))


def _of(key: LearnerKey) -> ColumnElement[bool]:
    """Return the SQL condition for one model's jobs."""
    return (jobs.c.study_id == key.study_id) & (jobs.c.learner == key.learner)


def last_night(db: Connection, key: LearnerKey, status: str | None = None) -> date | None:
    """Return the model's last night that has a job, optionally of this status, or None."""
    query = select(func.max(jobs.c.night)).where(_of(key))
    night: date | None = db.scalar(query.where(jobs.c.status == status) if status else query)
    return night


def unfinished(db: Connection, key: LearnerKey, only_ready: bool = False) -> list[Job]:
    """Return the model's queued, running and failed jobs, oldest first.

    With `only_ready`, a job that still waits for its time to retry is left out.
    """
    query = select(jobs).where(_of(key), _UNFINISHED).order_by(jobs.c.id)
    return all_as(Job, db.execute(query.where(_READY) if only_ready else query))


def with_a_policy(db: Connection, key: LearnerKey) -> list[Job]:
    """Return the model's jobs that say that they published a version."""
    query = select(jobs).where(_of(key), jobs.c.policy_version.is_not(None)).order_by(jobs.c.id)
    return all_as(Job, db.execute(query))


def any_just_started(db: Connection, key: LearnerKey, within: timedelta) -> bool:
    """Return whether one of the model's running jobs started `within` that long of now."""
    # On both sides of now, in case the server's clock was set back.
    recent = jobs.c.started_at.between(func.now() - within, func.now() + within)
    running = exists().where(_of(key), jobs.c.status == "running", recent)
    return bool(db.scalar(select(running)))


def add(
    db: Connection,
    key: LearnerKey,
    kind: UpdateKind,
    night: date | None = None,
    reason: str | None = None,
) -> Job:
    """Queue an update and return its job. `night` is None where staff asked for it."""
    statement = insert(jobs).values(**key._asdict(), kind=kind, night=night, reason=reason)
    return one_as(Job, db.execute(statement.returning(jobs)))


def find(db: Connection, study_id: str, job_id: int) -> Job | None:
    """Return the study's job with this id, or None."""
    query = select(jobs).where(jobs.c.study_id == study_id, jobs.c.id == job_id)
    return first_as(Job, db.execute(query))


def page(db: Connection, key: LearnerKey, request: PageRequest) -> Page[Job]:
    """Return one page of the model's jobs, oldest first."""
    query = select(jobs).where(_of(key))
    return fetch_page(db, query, jobs.c.id, request).map(Job.model_validate)


def latest(db: Connection, study_id: str, skip: int, limit: int) -> list[Job]:
    """Return a page of the jobs of all the study's models, newest first."""
    query = select(jobs).filter_by(study_id=study_id).order_by(jobs.c.id.desc())
    return all_as(Job, db.execute(query.offset(skip).limit(limit)))


def supersede_nights(db: Connection, key: LearnerKey) -> None:
    """Mark the model's unfinished nightly jobs as superseded, so that they never run."""
    nights = update(jobs).where(_of(key), jobs.c.night.is_not(None), _UNFINISHED)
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
