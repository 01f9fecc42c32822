"""The incident log. While a problem lasts, it is one row."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, ClassVar, Literal

import sqlalchemy as sa
from pydantic import BaseModel, Field
from sqlalchemy.dialects.postgresql import insert

from app.postgres.paging import Page, PageRequest, fetch_page
from app.postgres.records import first_as, one_as
from app.store.learning.learner_key import FIRST_LEARNER, LearnerKey
from app.store.monitoring import alerts
from app.store.tables import incidents
from app.trial.records.incident_kinds import KINDS, Severity

MAX_EVIDENCE = 100

IncidentStatus = Literal["open", "acknowledged", "resolved"]
# Incidents' ids, by kind and then by participant. The participant None is the whole study.
Ongoing = dict[str, dict[str | None, int]]

# In an upsert: whether the incident already has the evidence that is offered.
_ALREADY_KEPT = sa.literal_column(
    "(excluded.evidence -> 0 IN (SELECT jsonb_array_elements(incidents.evidence)))", sa.Boolean
)
_ONGOING = incidents.c.ended_at.is_(None)


class Incident(BaseModel):
    """A problem in a study, and what staff have done about it."""

    is_hidden: ClassVar[bool] = False  # whether blinding has taken its details out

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
    learner: str = FIRST_LEARNER,
) -> None:
    """Open an incident and queue its alerts; or count a repeat, and keep evidence that is new.

    No alert is queued for a green incident, or if staff were `already_told` in another way. A
    problem with an update is its `learner`'s own.
    """
    statement = insert(incidents).values(
        study_id=study_id,
        kind=kind,
        severity=KINDS[kind].severity,
        detail=detail,
        participant_id=participant_id,
        evidence=[evidence] if evidence else [],
        learner=learner,
    )
    kept = incidents.c.evidence
    offered = statement.excluded.evidence
    adds_nothing = _ALREADY_KEPT | (sa.func.jsonb_array_length(kept) >= MAX_EVIDENCE)
    upsert = statement.on_conflict_do_update(
        index_elements=["study_id", "kind", "participant_id", "learner"],
        index_where=_ONGOING,
        set_={
            "occurrences": incidents.c.occurrences + 1,
            "last_seen_at": sa.func.now(),
            "detail": detail,
            "evidence": sa.case((adds_nothing, kept), else_=kept.concat(offered)),
        },
    )
    incident_id, occurrences = db.execute(
        upsert.returning(incidents.c.id, incidents.c.occurrences)
    ).one()
    if occurrences == 1 and KINDS[kind].severity != "green" and not already_told:
        alerts.queue(db, study_id, incident_id)


def is_known(db: sa.Connection, study_id: str, kind: str, evidence: Mapping[str, object]) -> bool:
    """Return whether an incident of that kind, ended or not, has this evidence. Take no lock."""
    matches = (incidents.c.kind == kind) & incidents.c.evidence.contains([evidence])
    return bool(db.scalar(sa.select(sa.exists().where(incidents.c.study_id == study_id, matches))))


def ongoing(db: sa.Connection, study_id: str, *kinds: str) -> Ongoing:
    """Return the ids of the ongoing incidents of these kinds, by kind and participant."""
    query = sa.select(*incidents.c["kind", "participant_id", "id"]).where(
        _is_ongoing(study_id, *kinds)
    )
    ids: Ongoing = {kind: {} for kind in kinds}
    for row in db.execute(query):
        ids[row.kind][row.participant_id] = row.id
    return ids


def end(db: sa.Connection, study_id: str, kind: str, only: Sequence[int] | None = None) -> None:
    """Mark the ongoing incidents of this kind as ended: all of them, or `only` these ids."""
    statement = (
        sa.update(incidents).where(_is_ongoing(study_id, kind)).values(ended_at=sa.func.now())
    )
    db.execute(statement if only is None else statement.where(incidents.c.id.in_(only)))


def end_if_handled(db: sa.Connection, study_id: str, kind: str, participant_id: str | None) -> None:
    """End an ongoing incident that staff have answered, so that its repeat alerts them again."""
    statement = sa.update(incidents).filter_by(participant_id=participant_id)
    is_handled = _is_ongoing(study_id, kind) & (incidents.c.status != "open")
    db.execute(statement.where(is_handled).values(ended_at=sa.func.now()))


def end_for_model(db: sa.Connection, key: LearnerKey, kind: str) -> None:
    """Mark one model's ongoing incident of this kind as ended, and leave the other models'."""
    is_its_own = _is_ongoing(key.study_id, kind) & (incidents.c.learner == key.learner)
    db.execute(sa.update(incidents).where(is_its_own).values(ended_at=sa.func.now()))


def goes_on_for_model(db: sa.Connection, key: LearnerKey, kind: str) -> bool:
    """Return whether the model has an ongoing incident of this kind."""
    is_its_own = _is_ongoing(key.study_id, kind) & (incidents.c.learner == key.learner)
    return bool(db.scalar(sa.select(sa.exists().where(is_its_own))))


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
    """Return the incident, or None. With `lock`, hold its row until the transaction ends."""
    query = sa.select(incidents).filter_by(study_id=study_id, id=incident_id)
    query = query.with_for_update(key_share=True) if lock else query
    return first_as(Incident, db.execute(query))


def lock_unresolved(
    db: sa.Connection, study_id: str, kind: str, participant_id: str | None
) -> list[int]:
    """Lock a participant's unresolved incidents of a kind, or with None the study's own."""
    query = sa.select(incidents.c.id).where(incidents.c.status != "resolved")
    query = query.filter_by(study_id=study_id, kind=kind, participant_id=participant_id)
    return list(db.scalars(query.order_by(incidents.c.id).with_for_update(key_share=True)))


def handle(db: sa.Connection, incident_id: int, **columns: Any) -> Incident:
    """Set these columns of the incident, mark it as handled now, and return it."""
    statement = (
        sa.update(incidents).filter_by(id=incident_id).values(handled_at=sa.func.now(), **columns)
    )
    return one_as(Incident, db.execute(statement.returning(incidents)))


def page(
    db: sa.Connection, study_id: str, request: PageRequest, status: str | None = None
) -> Page[Incident]:
    """Return one page of the study's incidents, oldest first, optionally of one status."""
    query = sa.select(incidents).filter_by(study_id=study_id)
    if status:
        query = query.filter_by(status=status)
    return fetch_page(db, query, incidents.c.id, request).map(Incident.model_validate)


def _is_ongoing(study_id: str, *kinds: str) -> sa.ColumnElement[bool]:
    """Return the SQL condition for the study's ongoing incidents of these kinds."""
    return (incidents.c.study_id == study_id) & incidents.c.kind.in_(kinds) & _ONGOING
