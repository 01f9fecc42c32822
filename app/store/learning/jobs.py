"""The queue and the record of policy updates."""

from collections.abc import Sequence
from datetime import date, timedelta
from typing import Any

from sqlalchemy import Connection, RowMapping, exists, func, insert, select, update

from app.postgres.paging import Page, PageRequest, fetch_page
from app.store.tables import jobs, studies

_UNFINISHED = jobs.c.status.in_(("queued", "running", "failed"))
_READY = jobs.c.retry_at.is_(None) | (jobs.c.retry_at <= func.now())


def overview(db: Connection) -> Sequence[RowMapping]:
    """For each study: its simulated time, its last queued night, and whether a job is waiting."""
    own = jobs.c.study_id == studies.c.id
    query = select(
        studies.c.id,
        studies.c.simulated_now,
        select(func.max(jobs.c.night)).where(own).scalar_subquery().label("last_night"),
        exists().where(own, _UNFINISHED, _READY).label("waiting"),
    )
    return db.execute(query).mappings().all()


def last_night(db: Connection, study_id: str, status: str | None = None) -> date | None:
    query = select(func.max(jobs.c.night)).where(jobs.c.study_id == study_id)
    night: date | None = db.scalar(query.where(jobs.c.status == status) if status else query)
    return night


def unfinished(db: Connection, study_id: str, only_ready: bool = False) -> Sequence[RowMapping]:
    query = select(jobs).where(jobs.c.study_id == study_id, _UNFINISHED).order_by(jobs.c.id)
    return db.execute(query.where(_READY) if only_ready else query).mappings().all()


def add(db: Connection, **columns: object) -> RowMapping:
    return db.execute(insert(jobs).values(columns).returning(jobs)).mappings().one()


def find(db: Connection, study_id: str, job_id: int) -> RowMapping | None:
    query = select(jobs).where(jobs.c.study_id == study_id, jobs.c.id == job_id)
    return db.execute(query).mappings().one_or_none()


def page(db: Connection, study_id: str, request: PageRequest) -> Page:
    return fetch_page(db, select(jobs).where(jobs.c.study_id == study_id), jobs.c.id, request)


def supersede_nights(db: Connection, study_id: str) -> None:
    nights = update(jobs).where(jobs.c.study_id == study_id, jobs.c.night.is_not(None), _UNFINISHED)
    db.execute(nights.values(status="superseded", retry_at=None))


def start(db: Connection, job_id: int) -> RowMapping:
    return _change(
        db,
        job_id,
        status="running",
        attempts=jobs.c.attempts + 1,
        started_at=func.clock_timestamp(),
        finished_at=None,
        retry_at=None,
    )


def succeed(db: Connection, job_id: int, policy_version: int | None, detail: str) -> RowMapping:
    return _finish(db, job_id, status="succeeded", policy_version=policy_version, detail=detail)


def fail(db: Connection, job_id: int, detail: str, retry_in: timedelta) -> RowMapping:
    return _finish(db, job_id, status="failed", detail=detail, retry_at=func.now() + retry_in)


def _finish(db: Connection, job_id: int, **columns: Any) -> RowMapping:
    return _change(db, job_id, finished_at=func.clock_timestamp(), **columns)


def _change(db: Connection, job_id: int, **columns: Any) -> RowMapping:
    statement = update(jobs).where(jobs.c.id == job_id).values(columns).returning(jobs)
    return db.execute(statement).mappings().one()
