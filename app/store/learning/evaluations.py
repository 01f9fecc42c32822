"""The evaluations of a study's learning: what was asked, how far each has got, and its result."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from sqlalchemy import Connection, insert, select, update

from app.postgres.records import columns_of, first_as
from app.store.tables import evaluations


@dataclass(frozen=True)
class StoredEvaluation:
    """One evaluation, from its start on."""

    id: int
    study_id: str
    component: str | None
    probability: float
    reruns: int
    seed: int
    status: str
    progress: float
    started_by: str
    started_at: datetime
    failure: str | None
    result: dict[str, Any] | None


_IS_RUNNING = evaluations.c.status == "running"
_RUNNING = update(evaluations).where(_IS_RUNNING)


def add(db: Connection, study_id: str, asked: Mapping[str, Any], actor: str) -> int:
    """Add an evaluation that has just started, and return its id."""
    added = insert(evaluations).values(study_id=study_id, **asked, started_by=actor)
    return int(db.execute(added.returning(evaluations.c.id)).scalar_one())


def latest(db: Connection, /, study_id: str, **equal: object) -> StoredEvaluation | None:
    """Return the study's latest evaluation whose columns have the `equal` values, if it has one."""
    query = select(*columns_of(StoredEvaluation, evaluations)).filter_by(study_id=study_id, **equal)
    return first_as(StoredEvaluation, db.execute(query.order_by(evaluations.c.id.desc()).limit(1)))


def any_running(db: Connection) -> bool:
    """Return whether an evaluation of any study has started, whose end is not recorded."""
    return db.scalar(select(evaluations.c.id).where(_IS_RUNNING).limit(1)) is not None


def change_running(db: Connection, evaluation_id: int, **values: object) -> bool:
    """Set these columns of an evaluation, unless it has ended. Return whether it was running."""
    return db.execute(_RUNNING.filter_by(id=evaluation_id).values(values)).rowcount > 0


def fail_all_running(db: Connection, failure: str) -> None:
    """End every evaluation whose end is not recorded, as having failed for this reason."""
    db.execute(_RUNNING.values(status="failed", failure=failure))
