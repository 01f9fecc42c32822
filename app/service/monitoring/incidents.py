"""Let staff read and answer incidents."""

from typing import Literal

from app.postgres.paging import Page, PageRequest
from app.service.access import blinding
from app.service.access.callers import Forbidden
from app.service.runtime import Runtime, Study
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.store.monitoring import incidents, summaries
from app.store.monitoring.incidents import Incident
from app.trial.errors import Conflict, NotFound
from app.trial.records.incident_kinds import SINGLE_EVENTS

Handling = Literal["acknowledged", "resolved"]


def handle_incident(
    runtime: Runtime, actor: Actor, study: Study, incident_id: int, status: Handling, note: str
) -> Incident:
    """Acknowledge or resolve an incident, log that, and return the incident.

    A resolved problem that still goes on stays quiet until it has ended and come back.
    """
    with runtime.requests.begin() as db:
        incident = incidents.find(db, study.id, incident_id, lock=True)
        if incident is None:
            raise NotFound("incident_not_found", f"the study has no incident {incident_id}")
        if status == "resolved" and not blinding.may_read(actor, incident):
            raise Forbidden("forbidden", "only unblinded staff can read and resolve this incident")
        if (incident.status, status) == ("resolved", "acknowledged"):
            raise Conflict("incident_resolved", "the incident is already resolved")
        if status == "resolved" and incident.kind in SINGLE_EVENTS:
            incidents.end(db, study.id, incident.kind, [incident_id])
        action = f"{status.removesuffix('d')}_incident"
        staff_actions.log(db, actor, action, study.id, str(incident_id), note)
        handled = incidents.handle(db, incident_id, status=status, handled_by=actor.name, note=note)
    return blinding.incident(actor, handled)


def list_incidents(
    runtime: Runtime, actor: Actor, study: Study, request: PageRequest, status: str | None
) -> Page[Incident]:
    """Return a page of the study's incidents, of one status or all, as this actor may see them."""
    page = runtime.read(incidents.page, study.id, request, status)
    return page.map(lambda row: blinding.incident(actor, row))


def gravest_incidents(
    runtime: Runtime, actor: Actor, study: Study, resolved: bool, skip: int, limit: int
) -> list[Incident]:
    """Return resolved or unresolved incidents, gravest first, as this actor may see them."""
    rows = runtime.read(summaries.incident_list, study.id, resolved, skip, limit)
    return [blinding.incident(actor, row) for row in rows]
