"""The incident log. While a problem lasts, it is one row."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, Literal

import sqlalchemy as sa
from pydantic import BaseModel, Field
from sqlalchemy.dialects.postgresql import insert

from app.postgres.paging import Page, PageRequest, fetch_page
from app.postgres.records import first_as, one_as
from app.store.monitoring import alerts
from app.store.tables import incidents
from app.trial.records.incident_kinds import KINDS, Severity

MAX_EVIDENCE = 100

IncidentStatus = Literal["open", "acknowledged", "resolved"]
Ongoing = dict[str, dict[str | None, int]]  # ids, by kind and participant; None is the whole study

_ALREADY_KEPT = sa.literal_column(
    "(excluded.evidence -> 0 IN (SELECT jsonb_array_elements(incidents.evidence)))", sa.Boolean
)
_ONGOING = incidents.c.ended_at.is_(None)


class Incident(BaseModel):
    id: int
    kind: str
    severity: Severity
    status: IncidentStatus
    participant_id: str | None
    detail: str
    evidence: list[dict[str, Any]] = Field(description="The refused reports, for example.")
    occurrences: int
    first_seen_at: datetime
    last_seen_at: datetime
    ended_at: datetime | None = Field(description="Null while the problem goes on.")
    handled_by: str | None
    handled_at: datetime | None
    note: str | None


def record(
    db: sa.Connection,
    study_id: str,
    kind: str,
    detail: str,
    participant_id: str | None = None,
    evidence: Mapping[str, object] | None = None,
    already_told: bool = False,
) -> None:
    """Open an incident and queue its alerts; or count a repeat, and keep evidence that is new."""
    statement = insert(incidents).values(
        study_id=study_id,
        kind=kind,
        severity=KINDS[kind].severity,
        detail=detail,
        participant_id=participant_id,
        evidence=[evidence] if evidence else [],
    )
    kept, offered = incidents.c.evidence, statement.excluded.evidence
    enough = _ALREADY_KEPT | (sa.func.jsonb_array_length(kept) >= MAX_EVIDENCE)
    counted = statement.on_conflict_do_update(
        index_elements=["study_id", "kind", "participant_id"],
        index_where=_ONGOING,
        set_={
            "occurrences": incidents.c.occurrences + 1,
            "last_seen_at": sa.func.now(),
            "detail": detail,
            "evidence": sa.case((enough, kept), else_=kept.concat(offered)),
        },
    )
    incident_id, occurrences = db.execute(
        counted.returning(incidents.c.id, incidents.c.occurrences)
    ).one()
    if occurrences == 1 and KINDS[kind].severity != "green" and not already_told:
        alerts.queue(db, study_id, incident_id)


def is_known(db: sa.Connection, study_id: str, kind: str, evidence: Mapping[str, object]) -> bool:
    """Whether an incident of that kind has it, ended or not. It takes no lock."""
    has_it = (incidents.c.kind == kind) & incidents.c.evidence.contains([evidence])
    return bool(db.scalar(sa.select(sa.exists().where(incidents.c.study_id == study_id, has_it))))


def ongoing(db: sa.Connection, study_id: str, *kinds: str) -> Ongoing:
    query = sa.select(*incidents.c["kind", "participant_id", "id"]).where(_of(study_id, *kinds))
    found: Ongoing = {kind: {} for kind in kinds}
    for row in db.execute(query):
        found[row.kind][row.participant_id] = row.id
    return found


def end(db: sa.Connection, study_id: str, kind: str, only: Sequence[int] | None = None) -> None:
    statement = sa.update(incidents).where(_of(study_id, kind)).values(ended_at=sa.func.now())
    db.execute(statement if only is None else statement.where(incidents.c.id.in_(only)))


def erase(db: sa.Connection, study_id: str, participant_id: str) -> None:
    """Blank all that a participant's incidents say of them, and close those incidents."""
    statement = sa.update(incidents).filter_by(study_id=study_id, participant_id=participant_id)
    ended_at = sa.func.coalesce(incidents.c.ended_at, sa.func.now())
    db.execute(
        statement.values(
            detail="erased", evidence=[], note=None, status="resolved", ended_at=ended_at
        )
    )


def find(db: sa.Connection, study_id: str, incident_id: int, lock: bool = False) -> Incident | None:
    query = sa.select(incidents).filter_by(study_id=study_id, id=incident_id)
    query = query.with_for_update(key_share=True) if lock else query
    return first_as(Incident, db.execute(query))


def handle(db: sa.Connection, incident_id: int, **columns: Any) -> Incident:
    statement = (
        sa.update(incidents).filter_by(id=incident_id).values(handled_at=sa.func.now(), **columns)
    )
    return one_as(Incident, db.execute(statement.returning(incidents)))


def page(
    db: sa.Connection, study_id: str, request: PageRequest, status: str | None = None
) -> Page[Incident]:
    query = sa.select(incidents).filter_by(
        study_id=study_id, **({"status": status} if status else {})
    )
    return fetch_page(db, query, incidents.c.id, request).map(Incident.model_validate)


def _of(study_id: str, *kinds: str) -> sa.ColumnElement[bool]:
    return (incidents.c.study_id == study_id) & incidents.c.kind.in_(kinds) & _ONGOING
