"""Routes for a study's incidents, monitoring thresholds and alerts."""

from typing import Annotated

from app.api import examples
from app.api.dependencies import STUDY, Reason, SerialId, keyed_router
from app.api.paging import BySerial, Listing, listing
from app.api.roles import Coordinator, Follower, Staff, StudyAdmin
from app.service.monitoring import incidents, settings
from app.service.monitoring.settings import (
    AlertRoutes,
    Alerts,
    Monitoring,
    NewThresholds,
    SavedAlerts,
)
from app.store.monitoring.incidents import Incident, IncidentStatus
from app.trial.fields import Input, Prose

router = keyed_router("monitoring")

INCIDENT = STUDY + "/incidents/{incident_id}"


class Note(Input):
    """What you found or did about the incident."""

    note: Prose


_NoteBody = Annotated[Note, examples.NOTE]


@router.get(STUDY + "/incidents")
def list_incidents(
    call: Follower, page: BySerial, status: IncidentStatus | None = None
) -> Listing[Incident]:
    """For an auditor or a coordinator: the study's incidents, oldest first."""
    return listing(incidents.list_incidents(*call.acting, page, status))


@router.post(INCIDENT + "/acknowledge")
def acknowledge(call: Coordinator, incident_id: SerialId, body: _NoteBody) -> Incident:
    """For staff: say that someone is looking into the incident."""
    return incidents.handle_incident(*call.acting, incident_id, "acknowledged", body.note)


@router.post(INCIDENT + "/resolve")
def resolve(call: Coordinator, incident_id: SerialId, body: _NoteBody) -> Incident:
    """For staff: mark the incident as resolved."""
    return incidents.handle_incident(*call.acting, incident_id, "resolved", body.note)


@router.get(STUDY + "/monitoring")
def get_monitoring(call: Follower) -> Monitoring:
    """For an auditor or a coordinator: the monitors' thresholds and state."""
    return settings.get_monitoring(call.runtime, call.study)


@router.post(STUDY + "/monitoring")
def set_thresholds(call: Staff, new: Annotated[NewThresholds, examples.THRESHOLDS]) -> Monitoring:
    """For staff: change the monitors' thresholds. The monitors then run at once."""
    settings.set_thresholds(*call.acting, new)
    return settings.get_monitoring(call.runtime, call.study)


@router.get(STUDY + "/alerts")
def get_alert_routes(call: StudyAdmin) -> Alerts:
    """For an admin: where the study's alerts go."""
    return settings.get_alert_routes(call.runtime, call.study)


@router.post(STUDY + "/alerts")
def set_alert_routes(call: StudyAdmin, new: Annotated[AlertRoutes, examples.ALERTS]) -> SavedAlerts:
    """For an admin: set where red and yellow incidents go. This replaces the earlier setting."""
    return settings.set_alert_routes(*call.acting, new)


@router.post(STUDY + "/alerts/test", status_code=202)
def send_test_alert(call: StudyAdmin, why: Annotated[Reason, examples.TEST]) -> Monitoring:
    """For an admin: raise a test incident, to see that its alerts arrive."""
    settings.raise_test_alert(*call.acting, why.reason)
    return settings.get_monitoring(call.runtime, call.study)
