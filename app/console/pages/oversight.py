"""A study's incidents, its updates' jobs, and the thresholds and destinations of its alerts."""

from typing import Annotated

from fastapi import APIRouter, Path, Response

from app.console.paging import PAGE_SIZE, Skip, one_page
from app.console.rendering import redirect
from app.console.visits import STUDY, Admin, Coordinator, Follower, Reader, Staff
from app.service.learning import due
from app.service.monitoring import incidents, overview, settings
from app.service.monitoring.checks import Thresholds
from app.service.monitoring.incidents import Handling
from app.service.monitoring.settings import AlertRoutes, NewThresholds
from app.trial.fields import parse
from app.trial.schedule.nights import UpdateKind

router = APIRouter()


@router.get(STUDY + "/incidents")
def incident_list(visit: Follower, resolved: bool = False, skip: Skip = 0) -> Response:
    """List the open incidents, or the resolved ones, with the gravest first."""
    rows = incidents.gravest_incidents(*visit.acting, resolved, skip, PAGE_SIZE + 1)
    return visit.page("incidents.html", **one_page(rows, skip), resolved=resolved)


@router.post(STUDY + "/incidents/{incident_id}/{status}")
def handle_incident(
    visit: Coordinator, incident_id: Annotated[int, Path(ge=0, lt=2**63)], status: Handling
) -> Response:
    """Give an incident the status in the path, with the form's note."""
    note = visit.form.reason("note")
    incidents.handle_incident(*visit.acting, incident_id, status, note)
    return redirect(visit.url("incidents"))


@router.get(STUDY + "/jobs")
def job_list(visit: Reader, skip: Skip = 0) -> Response:
    """List the jobs that update the study's policies, with the latest first."""
    rows = overview.latest_jobs(visit.runtime, visit.study, skip, PAGE_SIZE + 1)
    return visit.page("jobs.html", **one_page(rows, skip))


@router.post(STUDY + "/jobs/{kind}")
def run_now(visit: Staff, kind: UpdateKind) -> Response:
    """Queue an update of this kind, without waiting for the night."""
    reason = visit.form.reason()
    job = due.request_update(*visit.acting, kind, reason, visit.form.fields.get("component"))
    visit.request.app.state.scheduler.wake(job)
    return redirect(visit.url("jobs"))


@router.get(STUDY + "/monitoring")
def monitoring_page(visit: Follower, saved: bool = False) -> Response:
    """Show the forms for the checks' thresholds, and for where alerts go."""
    current = settings.get_monitoring(visit.runtime, visit.study)
    routes = settings.get_alert_routes(visit.runtime, visit.study)
    fields = Thresholds.model_fields
    return visit.page("monitoring.html", current=current, routes=routes, fields=fields, saved=saved)


@router.post(STUDY + "/monitoring")
def set_thresholds(visit: Staff) -> Response:
    """Save those of the thresholds for incidents that the form changes."""
    changed = [name for name in NewThresholds.model_fields if not visit.form.is_untouched(name)]
    new = parse(NewThresholds, visit.form.only(*changed), strict=False)
    settings.set_thresholds(*visit.acting, new)
    return redirect(visit.url("monitoring") + "?saved=true")


@router.post(STUDY + "/alerts")
def set_alert_routes(visit: Admin) -> Response:
    """Save the webhook and the addresses that alerts go to, and send a test if asked."""
    current = settings.get_alert_routes(visit.runtime, visit.study)
    form = visit.form.rebased(
        {"emails": ", ".join(current.emails), "webhook_url": current.webhook_url or ""}
    )
    emails = form.fields.get("emails", "").replace(",", " ").split()
    fields = {"emails": emails, "new_secret": "new_secret" in form.fields}
    new = parse(AlertRoutes, form.only("webhook_url", "reason") | fields)
    saved = settings.set_alert_routes(*visit.acting, new)
    if "test" in visit.form.fields:
        settings.raise_test_alert(*visit.acting, "from the console")
    if saved.secret:
        return visit.page("webhook_secret.html", secret=saved.secret, section="monitoring")
    return redirect(visit.url("monitoring") + "?saved=true")
