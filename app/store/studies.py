"""Studies, their frozen protocols and their simulated clocks."""

from datetime import datetime

from sqlalchemy import Connection, RowMapping, select, update
from sqlalchemy.dialects.postgresql import insert

from app.postgres.paging import Page, PageRequest, fetch_page
from app.store.tables import monitoring, protocols, studies

_STUDIES = select(
    studies, protocols.c.document, protocols.c.format, protocols.c.sha256, protocols.c.terms
).join(protocols)


def add(
    db: Connection, document: str, format: int, sha256: str, terms: list[str], **columns: object
) -> bool:
    """False if the id is taken."""
    statement = insert(studies).values(columns).on_conflict_do_nothing().returning(studies.c.id)
    study_id = db.scalar(statement)
    if study_id is not None:
        frozen = {"document": document, "format": format, "sha256": sha256, "terms": terms}
        db.execute(insert(protocols).values(study_id=study_id, **frozen))
        db.execute(insert(monitoring).values(study_id=study_id))
    return study_id is not None


def find(db: Connection, study_id: str) -> RowMapping | None:
    return db.execute(_STUDIES.where(studies.c.id == study_id)).mappings().one_or_none()


def ids(db: Connection) -> list[str]:
    return list(db.scalars(select(studies.c.id).order_by(studies.c.id)))


def page(db: Connection, only: str | None, request: PageRequest) -> Page:
    query = _STUDIES if only is None else _STUDIES.where(studies.c.id == only)
    return fetch_page(db, query, studies.c.id, request)


def simulated_now(db: Connection, study_id: str) -> datetime | None:
    now: datetime | None = db.scalar(select(studies.c.simulated_now).filter_by(id=study_id))
    return now


def move_clock(db: Connection, study_id: str, now: datetime) -> bool:
    """False if that would be backwards."""
    statement = update(studies).where(studies.c.id == study_id, studies.c.simulated_now <= now)
    return db.execute(statement.values(simulated_now=now)).rowcount == 1
