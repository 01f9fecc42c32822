"""Studies, their frozen protocols and their simulated clocks."""

from dataclasses import dataclass, field
from datetime import datetime

from sqlalchemy import Connection, select, update
from sqlalchemy.dialects.postgresql import insert

from app.postgres.errors import StoreError
from app.postgres.paging import Page, PageRequest, fetch_page
from app.postgres.records import columns_of, first_as
from app.store.tables import monitoring, protocols, studies


@dataclass(frozen=True)
class StoredProtocol:
    document: str
    format: int
    sha256: str
    terms: list[str]


@dataclass(frozen=True)
class StoredStudy:
    id: str
    clock: str
    starts_at: datetime
    seed: str = field(repr=False)
    simulated_now: datetime | None


_STUDIES = select(*columns_of(StoredStudy, studies))
_PROTOCOLS = select(*columns_of(StoredProtocol, protocols))


def add(db: Connection, study: StoredStudy, protocol: StoredProtocol) -> bool:
    """False if the id is taken."""
    statement = insert(studies).values(vars(study)).on_conflict_do_nothing()
    if db.scalar(statement.returning(studies.c.id)) is None:
        return False
    db.execute(insert(protocols).values(study_id=study.id, **vars(protocol)))
    db.execute(insert(monitoring).values(study_id=study.id))
    return True


def find(db: Connection, study_id: str) -> StoredStudy | None:
    return first_as(StoredStudy, db.execute(_STUDIES.where(studies.c.id == study_id)))


def protocol_of(db: Connection, study_id: str) -> StoredProtocol:
    found = first_as(StoredProtocol, db.execute(_PROTOCOLS.where(protocols.c.study_id == study_id)))
    if found is None:
        raise StoreError(f"the study {study_id!r} has lost its protocol")
    return found


def ids(db: Connection) -> list[str]:
    return list(db.scalars(select(studies.c.id).order_by(studies.c.id)))


def page(db: Connection, only: str | None, request: PageRequest) -> Page:
    query = _STUDIES.add_columns(protocols.c.document, protocols.c.sha256).join(protocols)
    return fetch_page(
        db, query if only is None else query.where(studies.c.id == only), studies.c.id, request
    )


def simulated_now(db: Connection, study_id: str) -> datetime | None:
    now: datetime | None = db.scalar(select(studies.c.simulated_now).filter_by(id=study_id))
    return now


def move_clock(db: Connection, study_id: str, now: datetime) -> bool:
    """False if that would be backwards."""
    statement = update(studies).where(studies.c.id == study_id, studies.c.simulated_now <= now)
    return db.execute(statement.values(simulated_now=now)).rowcount == 1
