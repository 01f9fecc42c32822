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
    """One version of a study's protocol, as the text that was hashed."""

    version: int
    document: str
    format: int
    sha256: str
    terms: list[str]
    other_terms: dict[str, list[str]] | None = None  # of each further model, by its component
    seal: bytes | None = None  # set only on a record that was read from the database


@dataclass(frozen=True, kw_only=True)
class StoredStudy(StudySettings):
    """A study's row: its identity, seed and clock, its current settings and its log's length."""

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
        """Only the fields that a change to the study can set."""
        return StudySettings(*(getattr(self, setting.name) for setting in fields(StudySettings)))


_STUDIES = select(*columns_of(StoredStudy, studies))
_ONE = _STUDIES.where(studies.c.id == bindparam("id"))
_LOCKED = _ONE.with_for_update(key_share=True)
_PROTOCOLS = select(*columns_of(StoredProtocol, protocols))


def add(db: Connection, study: StoredStudy, protocol: StoredProtocol) -> bool:
    """Store a new study with its first protocol. Return False if its id is taken."""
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
    """Seal and store a version of the study's protocol, without putting it in force."""
    sealed = vars(protocol) | {"seal": seals.seal(study.seed, protocol, seals.PROTOCOL)}
    db.execute(insert(protocols).values(study_id=study.id, **sealed))


def find(db: Connection, study_id: str) -> StoredStudy | None:
    """Return the study, or None if there is none with this id."""
    return first_as(StoredStudy, db.execute(_ONE, {"id": study_id}))


def get(db: Connection, study_id: str) -> StoredStudy:
    """Return a study that is known to exist."""
    return one_as(StoredStudy, db.execute(_ONE, {"id": study_id}))


def lock_log(db: Connection, study_id: str) -> StoredStudy:
    """Lock the study's row until the transaction ends, and return the study.

    Meanwhile nobody else adds to the study's log, or changes anything. Take this lock after any on
    a participant or an incident, and hold it briefly.
    """
    return one_as(StoredStudy, db.execute(_LOCKED, {"id": study_id}))


def share_gate(db: Connection, study_id: str) -> StoredStudy:
    """Keep `lock_whole_study` waiting until the transaction ends, and return the study.

    Take this lock before any other.
    """
    db.execute(select(func.lock_gate(study_id, False)))
    return get(db, study_id)


def lock_whole_study(db: Connection, study_id: str, patience_seconds: int = 2) -> StoredStudy:
    """Lock the whole study until the transaction ends, and return the study.

    This does what `lock_log` does. It also waits for reports and enrolments that are under way, at
    most `patience_seconds` for each lock, and holds back new ones.
    """
    db.execute(text(f"SET LOCAL lock_timeout = '{patience_seconds}s'"))  # phones queue behind us
    db.execute(select(func.lock_gate(study_id, True)))
    return lock_log(db, study_id)


def protocol_of(db: Connection, study_id: str, version: int) -> StoredProtocol:
    """Return that version of the study's protocol, or raise StoreError if it is missing."""
    query = _PROTOCOLS.filter_by(study_id=study_id, version=version)
    protocol = first_as(StoredProtocol, db.execute(query))
    if protocol is None:
        raise StoreError(f"the study {study_id!r} has lost version {version} of its protocol")
    return protocol


def protocol_versions(db: Connection, study_id: str) -> list[StoredProtocol]:
    """Return every version of the study's protocol, oldest first."""
    query = _PROTOCOLS.filter_by(study_id=study_id).order_by(protocols.c.version)
    return all_as(StoredProtocol, db.execute(query))


def page_of_versions(db: Connection, study_id: str, request: PageRequest) -> RowPage:
    """Return one page of the protocol's versions, each with the amendment that made it."""
    entry = staff_actions.c
    version = protocols.c.version.label("protocol_version")
    is_its_amendment = (entry.study_id == study_id) & (entry.action == "amend_protocol")
    is_its_amendment &= entry.after.contains(
        func.jsonb_build_object("protocol_version", protocols.c.version)
    )
    query = select(
        version,
        cast(protocols.c.document, JSON).label("protocol"),  # JSONB would reorder its keys
        protocols.c.sha256.label("protocol_hash"),
        entry.details.label("changes"),
        *entry["changed_at", "actor", "reason"],
    )
    query = query.outerjoin(staff_actions, is_its_amendment).where(protocols.c.study_id == study_id)
    return fetch_page(db, query, version, request)


def ids(db: Connection) -> list[str]:
    """Return the ids of all studies, in order."""
    return list(db.scalars(select(studies.c.id).order_by(studies.c.id)))


def open_ids(db: Connection) -> list[str]:
    """Return the ids of the studies that are not closed, in order."""
    return list(db.scalars(select(studies.c.id).where(studies.c.status != "closed").order_by("id")))


def creation_times(db: Connection) -> set[datetime]:
    """Return when each study was created, which tells it from any other of the same name."""
    return set(db.scalars(select(studies.c.created_at)))


def page(db: Connection, only: str | None, request: PageRequest) -> RowPage:
    """Return one page of studies, each with the protocol in force. `only` names a single study."""
    query = _STUDIES.add_columns(protocols.c.document, protocols.c.sha256).join(protocols)
    query = query.where(protocols.c.version == studies.c.protocol_version)
    if only is not None:
        query = query.where(studies.c.id == only)
    return fetch_page(db, query, studies.c.id, request)


def move_clock(db: Connection, study_id: str, now: datetime) -> bool:
    """Set a simulated study's clock. Return False, and leave it, if that would be backwards."""
    statement = update(studies).where(studies.c.id == study_id, studies.c.simulated_now <= now)
    return db.execute(statement.values(simulated_now=now)).rowcount == 1
