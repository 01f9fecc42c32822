"""Studies, the versions of their protocols, and their simulated clocks."""

from dataclasses import dataclass, field, fields
from datetime import datetime

from sqlalchemy import JSON, Connection, bindparam, cast, func, select, text, update
from sqlalchemy.dialects.postgresql import insert

from app.postgres.errors import StoreError
from app.postgres.paging import PageRequest, RowPage, fetch_page
from app.postgres.records import all_as, columns_of, first_as, one_as
from app.store.tables import monitoring, protocols, staff_actions, studies
from app.trial.participants.changes import StudySettings
from app.trial.records import seals


@dataclass(frozen=True)
class StoredProtocol:
    version: int
    document: str
    format: int
    sha256: str
    terms: list[str]
    seal: bytes | None = None  # only a record that was read has its seals


@dataclass(frozen=True, kw_only=True)
class StoredStudy(StudySettings):
    id: str
    clock: str
    starts_at: datetime
    seed: str = field(repr=False)
    simulated_now: datetime | None
    created_at: datetime
    sealed_since: datetime
    log_length: int = 0
    log_seal: bytes | None = None
    seal: bytes | None = None

    @property
    def settings(self) -> StudySettings:
        return StudySettings(*(getattr(self, one.name) for one in fields(StudySettings)))


_STUDIES = select(*columns_of(StoredStudy, studies))
_ONE = _STUDIES.where(studies.c.id == bindparam("id"))
_LOCKED = _ONE.with_for_update(key_share=True)
_PROTOCOLS = select(*columns_of(StoredProtocol, protocols))


def add(db: Connection, study: StoredStudy, protocol: StoredProtocol) -> bool:
    """False if the id is taken."""
    sealed = vars(study) | {
        "seal": seals.seal(study.seed, study, seals.STUDY),
        "log_seal": seals.tally(study.seed, study.id, None, 0),
    }
    statement = insert(studies).values(sealed).on_conflict_do_nothing()
    if db.scalar(statement.returning(studies.c.id)) is None:
        return False
    add_protocol(db, study, protocol)
    db.execute(insert(monitoring).values(study_id=study.id))
    return True


def add_protocol(db: Connection, study: StoredStudy, protocol: StoredProtocol) -> None:
    sealed = vars(protocol) | {"seal": seals.seal(study.seed, protocol, seals.PROTOCOL)}
    db.execute(insert(protocols).values(study_id=study.id, **sealed))


def find(db: Connection, study_id: str) -> StoredStudy | None:
    return first_as(StoredStudy, db.execute(_ONE, {"id": study_id}))


def get(db: Connection, study_id: str) -> StoredStudy:
    """Of a study that is known to exist."""
    return one_as(StoredStudy, db.execute(_ONE, {"id": study_id}))


def lock_log(db: Connection, study_id: str) -> StoredStudy:
    """Until the transaction ends, nobody else adds to the study's log, or changes anything.

    Take it after any lock on a participant or an incident, and hold it briefly.
    """
    return one_as(StoredStudy, db.execute(_LOCKED, {"id": study_id}))


def share_gate(db: Connection, study_id: str) -> StoredStudy:
    """Until the transaction ends, `lock_everyone` waits. Take it before any other lock."""
    db.execute(select(func.lock_gate(study_id, False)))
    return get(db, study_id)


def lock_everyone(db: Connection, study_id: str, patience_seconds: int = 2) -> StoredStudy:
    """As `lock_log`. It also waits for reports and enrolments, and holds back new ones."""
    db.execute(text(f"SET LOCAL lock_timeout = '{patience_seconds}s'"))  # phones queue behind us
    db.execute(select(func.lock_gate(study_id, True)))
    return lock_log(db, study_id)


def protocol_of(db: Connection, study_id: str, version: int) -> StoredProtocol:
    query = _PROTOCOLS.filter_by(study_id=study_id, version=version)
    found = first_as(StoredProtocol, db.execute(query))
    if found is None:
        raise StoreError(f"the study {study_id!r} has lost version {version} of its protocol")
    return found


def protocol_versions(db: Connection, study_id: str) -> list[StoredProtocol]:
    query = _PROTOCOLS.filter_by(study_id=study_id).order_by(protocols.c.version)
    return all_as(StoredProtocol, db.execute(query))


def page_of_versions(db: Connection, study_id: str, request: PageRequest) -> RowPage:
    """Each protocol version, with the amendment that made it."""
    entry, version = staff_actions.c, protocols.c.version.label("protocol_version")
    made_it = (entry.study_id == study_id) & (entry.action == "amend_protocol")
    made_it &= entry.after.contains(
        func.jsonb_build_object("protocol_version", protocols.c.version)
    )
    query = select(
        version,
        cast(protocols.c.document, JSON).label("protocol"),  # JSONB would reorder its keys
        protocols.c.sha256.label("protocol_hash"),
        entry.details.label("changes"),
        *entry["changed_at", "actor", "reason"],
    )
    query = query.outerjoin(staff_actions, made_it).where(protocols.c.study_id == study_id)
    return fetch_page(db, query, version, request)


def ids(db: Connection) -> list[str]:
    return list(db.scalars(select(studies.c.id).order_by(studies.c.id)))


def open_ids(db: Connection) -> list[str]:
    return list(db.scalars(select(studies.c.id).where(studies.c.status != "closed").order_by("id")))


def creation_times(db: Connection) -> set[datetime]:
    return set(db.scalars(select(studies.c.created_at)))


def page(db: Connection, only: str | None, request: PageRequest) -> RowPage:
    """With the protocol in force."""
    query = _STUDIES.add_columns(protocols.c.document, protocols.c.sha256).join(protocols)
    query = query.where(protocols.c.version == studies.c.protocol_version)
    return fetch_page(
        db, query if only is None else query.where(studies.c.id == only), studies.c.id, request
    )


def move_clock(db: Connection, study_id: str, now: datetime) -> bool:
    """False if that would be backwards."""
    statement = update(studies).where(studies.c.id == study_id, studies.c.simulated_now <= now)
    return db.execute(statement.values(simulated_now=now)).rowcount == 1
