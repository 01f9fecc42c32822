"""Run a study's monitors, and let staff set them up and answer their incidents."""

import re
from datetime import timedelta
from itertools import islice
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field
from sqlalchemy import RowMapping

from app.service.monitors import MONITORS, Check, Thresholds
from app.service.runtime import Runtime, Study
from app.store import alerts, incidents, monitoring, staff_actions
from app.store.staff_actions import Actor
from app.trial.errors import Conflict, NotFound
from app.trial.fields import Input, OptionalReason
from app.trial.incident_kinds import SINGLE_EVENTS

_INTERVAL = timedelta(minutes=15)
_NEW_PER_CHECK = 500  # of each kind; the rest follow next time

Handling = Literal["acknowledged", "resolved"]


def _web_address(text: str) -> str:
    address = urlsplit(text)
    usable = address.scheme in ("http", "https") and address.hostname and address.port != 0
    if not (usable and re.fullmatch("[!-~]+", text)):
        raise ValueError("must be an http or https URL")
    return text


def _mail_address(text: str) -> str:
    if not re.fullmatch(r"[\w.+'%=-]+@[\w-]+(\.[\w-]+)*", text, re.ASCII):
        raise ValueError("must be a plain address, such as name@example.org")
    return text


class AlertRoutes(Input):
    webhook_url: Annotated[str, Field(max_length=2_000), AfterValidator(_web_address)] | None = None
    emails: list[Annotated[str, Field(max_length=254), AfterValidator(_mail_address)]] = Field(
        default_factory=list, max_length=50
    )
    reason: OptionalReason = None


class NewThresholds(Thresholds):
    """What is left out stays as it is."""

    reason: OptionalReason = None


def studies_to_check(runtime: Runtime) -> list[str]:
    """A simulated study is checked when its clock moves."""
    with runtime.requests.connect() as db:
        return monitoring.live_studies_unchecked_since(db, runtime.live_time() - _INTERVAL)


def run_monitors(runtime: Runtime, study: Study, only_if_due: bool = False) -> None:
    with runtime.jobs.begin() as db:
        settings = monitoring.settings(db, study.id, lock=True)  # one check at a time
        now, last = runtime.study_time(db, study), settings["checked_at"]
        if only_if_due and last and now - last < _INTERVAL:
            return
        check = Check(db, study, now, Thresholds.stored(settings["thresholds"]))
        for kind, monitor in MONITORS.items():
            known = check.ongoing(kind)  # first, so that one which opens meanwhile is not ended
            found = monitor(check)
            for who in islice((who for who in found if who not in known), _NEW_PER_CHECK):
                incidents.record(db, study.id, kind, found[who], who)
            if over := [number for who, number in known.items() if who not in found]:
                incidents.end(db, study.id, kind, over)
        monitoring.change(db, study.id, checked_at=now)


def get_monitoring(runtime: Runtime, study: Study) -> dict[str, Any]:
    with runtime.requests.connect() as db:
        settings, unsent = monitoring.settings(db, study.id), alerts.unsent(db, study.id)
    return {
        **settings,
        "thresholds": Thresholds.stored(settings["thresholds"]),
        "sends_alerts": bool(settings["webhook_url"] or settings["emails"]),
        "unsent_alerts": unsent,
    }


def set_thresholds(runtime: Runtime, actor: Actor, study: Study, new: NewThresholds) -> None:
    changes = new.model_dump(exclude_unset=True, exclude={"reason"})
    with runtime.requests.begin() as db:
        earlier = monitoring.settings(db, study.id, lock=True)["thresholds"]
        monitoring.change(db, study.id, thresholds=earlier | changes)
        subject = ", ".join(f"{name} = {value:g}" for name, value in changes.items())
        staff_actions.log(db, actor, "set_thresholds", study.id, subject, new.reason)
    run_monitors(runtime, study)


def set_alert_routes(runtime: Runtime, actor: Actor, study: Study, new: AlertRoutes) -> None:
    with runtime.requests.begin() as db:
        monitoring.change(db, study.id, webhook_url=new.webhook_url, emails=new.emails)
        # Not the addresses: a webhook's is often its password.
        staff_actions.log(db, actor, "set_alert_routes", study.id, reason=new.reason)


def raise_test_alert(runtime: Runtime, actor: Actor, study: Study, reason: str) -> None:
    with runtime.requests.begin() as db:
        incidents.record(db, study.id, "test_alert", "an admin asked for a test")
        incidents.end(db, study.id, "test_alert")
        staff_actions.log(db, actor, "test_alerts", study.id, reason=reason)


def handle_incident(
    runtime: Runtime, actor: Actor, study: Study, incident_id: int, status: Handling, note: str
) -> RowMapping:
    """A resolved problem that still goes on stays quiet until it has ended and come back."""
    with runtime.requests.begin() as db:
        incident = incidents.find(db, study.id, incident_id, lock=True)
        if incident is None:
            raise NotFound("incident_not_found", f"the study has no incident {incident_id}")
        if (incident["status"], status) == ("resolved", "acknowledged"):
            raise Conflict("incident_resolved", "the incident is already resolved")
        if status == "resolved" and incident["kind"] in SINGLE_EVENTS:
            incidents.end(db, study.id, incident["kind"], [incident_id])
        action = f"{status.removesuffix('d')}_incident"
        staff_actions.log(db, actor, action, study.id, str(incident_id), note)
        return incidents.handle(db, incident_id, status=status, handled_by=actor.name, note=note)
