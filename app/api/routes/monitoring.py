from datetime import datetime
from typing import Annotated, Literal

from pydantic import BaseModel, Field

from app.api import examples, schemas
from app.api.dependencies import (
    STUDY,
    Coordinator,
    Follower,
    Reason,
    SerialId,
    Staff,
    StudyAdmin,
    keyed_router,
)
from app.api.paging import BySerial, listing
from app.service.monitoring import incidents, settings
from app.service.monitoring.checks import Thresholds
from app.service.monitoring.settings import AlertRoutes, NewThresholds
from app.trial.fields import Input, Prose

router = keyed_router("monitoring")

INCIDENT = STUDY + "/incidents/{incident_id}"


class Note(Input):
    note: Prose


class UnsentAlerts(BaseModel):
    channel: Literal["webhook", "email"]
    waiting: int
    last_error: str | None


class Monitoring(BaseModel):
    thresholds: Thresholds
    checked_at: datetime | None = Field(description="On the study's clock.")
    sends_alerts: bool
    unsent_alerts: list[UnsentAlerts]


class Alerts(BaseModel):
    webhook_url: str | None
    emails: list[str]


@router.get(STUDY + "/incidents", response_model=schemas.Listing[schemas.Incident])
def list_incidents(
    call: Follower, page: BySerial, status: schemas.IncidentStatus | None = None
) -> object:
    """For an auditor or a coordinator."""
    return listing(incidents.list_incidents(call.runtime, call.actor, call.study, page, status))


@router.post(INCIDENT + "/acknowledge", response_model=schemas.Incident)
def acknowledge(
    call: Coordinator, incident_id: SerialId, body: Annotated[Note, examples.NOTE]
) -> object:
    """For staff: someone is looking into it."""
    return incidents.handle_incident(
        call.runtime, call.actor, call.study, incident_id, "acknowledged", body.note
    )


@router.post(INCIDENT + "/resolve", response_model=schemas.Incident)
def resolve(
    call: Coordinator, incident_id: SerialId, body: Annotated[Note, examples.NOTE]
) -> object:
    """For staff."""
    return incidents.handle_incident(
        call.runtime, call.actor, call.study, incident_id, "resolved", body.note
    )


@router.get(STUDY + "/monitoring", response_model=Monitoring)
def get_monitoring(call: Follower) -> object:
    """For an auditor or a coordinator."""
    return settings.get_monitoring(call.runtime, call.study)


@router.post(STUDY + "/monitoring", response_model=Monitoring)
def set_thresholds(call: Staff, new: Annotated[NewThresholds, examples.THRESHOLDS]) -> object:
    """For staff. The monitors then run at once."""
    settings.set_thresholds(call.runtime, call.actor, call.study, new)
    return settings.get_monitoring(call.runtime, call.study)


@router.get(STUDY + "/alerts", response_model=Alerts)
def get_alert_routes(call: StudyAdmin) -> object:
    """For an admin."""
    return settings.get_monitoring(call.runtime, call.study)


@router.post(STUDY + "/alerts", response_model=Alerts)
def set_alert_routes(call: StudyAdmin, new: Annotated[AlertRoutes, examples.ALERTS]) -> object:
    """For an admin: where red and yellow incidents go. It replaces the earlier setting."""
    settings.set_alert_routes(call.runtime, call.actor, call.study, new)
    return new


@router.post(STUDY + "/alerts/test", status_code=202, response_model=Monitoring)
def send_test_alert(call: StudyAdmin, why: Annotated[Reason, examples.TEST]) -> object:
    """For an admin."""
    settings.raise_test_alert(call.runtime, call.actor, call.study, why.reason)
    return settings.get_monitoring(call.runtime, call.study)
