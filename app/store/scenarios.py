"""The designs that are rehearsed in the simulator's scenarios, and their runs."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Any, Literal

from sqlalchemy import Connection, delete, func, insert, select, update

from app.postgres.locks import wait_for_lock
from app.postgres.records import all_as, columns_of, first_as
from app.store.tables import scenario_designs as designs
from app.store.tables import scenario_runs as runs

FileColumn = Literal["report", "figures"]


@dataclass(frozen=True)
class Design:
    """A protocol that is saved for the scenarios."""

    name: str
    study_id: str | None  # None for a design that came from the review of a new study
    protocol: str  # as TOML
    review: str | None  # what the console needs to show that review again


@dataclass(frozen=True)
class ListedDesign:
    """What a list shows of a design."""

    id: int
    name: str
    study_id: str | None
    saved_at: datetime


@dataclass(frozen=True)
class Run:
    """One run of the scenarios, without its files."""

    id: int
    design_id: int
    assumptions: dict[str, Any]
    status: str
    trials_done: int
    started_by: str
    started_at: datetime
    stopped_by: str | None
    failure: str | None


_RUNS = select(*columns_of(Run, runs)).order_by(runs.c.id.desc())
_IS_RUNNING = runs.c.status == "running"


def lock_designs(db: Connection) -> None:
    """Keep others from adding or deleting designs and runs, until the transaction ends."""
    wait_for_lock(db, "scenario designs")


def save_design(db: Connection, design: Design) -> int:
    """Add the design, or mark an equal one as saved now, and return its id."""
    renewed = update(designs).filter_by(**asdict(design)).values(saved_at=func.now())
    design_id: int | None = db.scalar(renewed.returning(designs.c.id))
    added = insert(designs).values(asdict(design)).returning(designs.c.id)
    return design_id or int(db.execute(added).scalar_one())


def find_design(db: Connection, design_id: int) -> Design | None:
    """Return the design, or None if it is not kept."""
    query = select(*columns_of(Design, designs)).filter_by(id=design_id)
    return first_as(Design, db.execute(query))


def all_designs(db: Connection) -> list[ListedDesign]:
    """Return every design, with the one that was saved last first."""
    query = select(*columns_of(ListedDesign, designs)).order_by(designs.c.saved_at.desc())
    return all_as(ListedDesign, db.execute(query))


def keep_latest(db: Connection, count: int) -> None:
    """Delete all but so many of the latest runs, and of the latest designs that have no run."""
    old_runs = select(runs.c.id).order_by(runs.c.id.desc()).offset(count)
    db.execute(delete(runs).where(runs.c.id.in_(old_runs)))
    unused = select(designs.c.id).where(designs.c.id.not_in(select(runs.c.design_id)))
    old_designs = unused.order_by(designs.c.saved_at.desc()).offset(count)
    db.execute(delete(designs).where(designs.c.id.in_(old_designs)))


def add_run(db: Connection, design_id: int, assumptions: Mapping[str, Any], actor: str) -> int:
    """Add a run that has just started, and return its id."""
    added = insert(runs).values(design_id=design_id, assumptions=assumptions, started_by=actor)
    return int(db.execute(added.returning(runs.c.id)).scalar_one())


def find_run(db: Connection, run_id: int) -> Run | None:
    """Return the run, or None if it is not kept."""
    return first_as(Run, db.execute(_RUNS.filter_by(id=run_id)))


def all_runs(db: Connection) -> list[Run]:
    """Return every run, with the latest first."""
    return all_as(Run, db.execute(_RUNS))


def running(db: Connection) -> list[Run]:
    """Return the runs whose end is not recorded."""
    return all_as(Run, db.execute(_RUNS.where(_IS_RUNNING)))


def file_of(db: Connection, run_id: int, column: FileColumn) -> bytes | None:
    """Return one of a run's files, or None unless the run has finished."""
    content: bytes | None = db.scalar(select(runs.c[column]).filter_by(id=run_id))
    return content


def record_progress(db: Connection, run_id: int, trials_done: int) -> bool:
    """Record how far the run has got, and return whether it is to go on."""
    wanted = update(runs).filter_by(id=run_id, stopped_by=None).where(_IS_RUNNING)
    return db.execute(wanted.values(trials_done=trials_done)).rowcount > 0


def ask_to_stop(db: Connection, run_id: int, actor: str) -> bool:
    """Mark the run for its worker to stop. Return False if it has ended or is marked already."""
    unmarked = update(runs).filter_by(id=run_id, stopped_by=None).where(_IS_RUNNING)
    return db.execute(unmarked.values(stopped_by=actor)).rowcount > 0


def finish(db: Connection, run_id: int, trials_done: int, report: bytes, figures: bytes) -> None:
    """End a run with its files."""
    files = {"report": report, "figures": figures}
    ended = update(runs).filter_by(id=run_id)
    db.execute(ended.values(status="finished", trials_done=trials_done, **files))


def end_early(db: Connection, run_id: int, failure: str) -> None:
    """End a run without files: as stopped if someone asked for that, and otherwise as failed."""
    unended = update(runs).filter_by(id=run_id).where(_IS_RUNNING)
    db.execute(unended.filter_by(stopped_by=None).values(status="failed", failure=failure))
    db.execute(unended.values(status="stopped"))
