"""A study's thresholds, and where its alerts go."""

import re
from datetime import datetime
from typing import Annotated

from pydantic import AfterValidator, Field

from app.service.answers import Answer
from app.service.channels.posting import WebAddress
from app.service.channels.webhook import new_secret
from app.service.monitoring.checks import Thresholds
from app.service.monitoring.watch import run_monitors
from app.service.runtime import Runtime, Study
from app.store.audit import staff_actions
from app.store.audit.staff_actions import Actor
from app.store.monitoring import alerts, incidents, study_settings
from app.store.monitoring.alerts import UnsentAlerts
from app.trial.fields import Input, OptionalReason
from app.trial.wording import plain


def _mail_address(text: str) -> str:
    """Return the text if it is a plain email address; otherwise raise a ValueError."""
    if not re.fullmatch(r"[\w.+'%=-]+@[\w-]+(\.[\w-]+)*", text, re.ASCII):
        raise ValueError("must be a plain address, such as name@example.org")
    return text


class AlertRoutes(Input):
    """Where to send the study's alerts. It replaces what was set before."""

    webhook_url: WebAddress | None = None
    emails: list[Annotated[str, Field(max_length=254), AfterValidator(_mail_address)]] = Field(
        default_factory=list, max_length=50
    )
    new_secret: bool = Field(False, description="Replace the secret that signs the webhook.")
    reason: OptionalReason = None


class NewThresholds(Thresholds):
    """New thresholds for the study's monitors. What is left out stays as it is."""

    reason: OptionalReason = None


class Monitoring(Answer):
    """The study's thresholds, when it was last checked, and how its alerts fare."""

    thresholds: Thresholds
    checked_at: datetime | None = Field(description="On the study's clock.")
    sends_alerts: bool
    unsent_alerts: list[UnsentAlerts]


class Alerts(Answer):
    """Where the study's alerts are sent."""

    webhook_url: str | None
    emails: list[str]


class SavedAlerts(Alerts):
    """Where the study's alerts are sent from now on."""

    secret: str | None = Field(
        None,
        description="A new secret that signs the webhook. It is shown only once.",
        exclude_if=lambda secret: secret is None,
    )


def get_monitoring(runtime: Runtime, study: Study) -> Monitoring:
    """Return the study's thresholds, the time of its last check, and its unsent alerts."""
    with runtime.requests.connect() as db:
        settings = study_settings.read(db, study.id)
        unsent = alerts.unsent(db, study.id)
    return Monitoring(
        thresholds=Thresholds.stored(settings.thresholds),
        checked_at=settings.checked_at,
        sends_alerts=bool(settings.webhook_url or settings.emails),
        unsent_alerts=unsent,
    )


def get_alert_routes(runtime: Runtime, study: Study) -> Alerts:
    """Return the webhook and the email addresses that the study's alerts go to."""
    return Alerts.model_validate(runtime.read(study_settings.read, study.id))


def set_thresholds(runtime: Runtime, actor: Actor, study: Study, new: NewThresholds) -> None:
    """Change the thresholds that were sent, log that, and run the monitors under them."""
    changes = new.model_dump(exclude_unset=True, exclude={"reason"})
    with runtime.requests.begin() as db:
        earlier = study_settings.read(db, study.id, lock=True).thresholds
        study_settings.change(db, study.id, thresholds=earlier | changes)
        subject = ", ".join(f"{name} = {plain(value)}" for name, value in changes.items())
        staff_actions.log(db, actor, "set_thresholds", study.id, subject, new.reason)
    run_monitors(runtime, study)


def set_alert_routes(runtime: Runtime, actor: Actor, study: Study, new: AlertRoutes) -> SavedAlerts:
    """Replace the webhook and the email addresses that the study's alerts go to.

    A webhook keeps its secret while it keeps its address, unless a new one is asked for.
    """
    # Without a time limit, since an alert is locked while it waits for an address that hangs.
    with runtime.jobs.begin() as db:
        old = study_settings.read(db, study.id, lock=True)
        is_unchanged = new.webhook_url == old.webhook_url and not new.new_secret
        kept = old.webhook_secret if is_unchanged else None
        made = new_secret() if new.webhook_url and not kept else None
        addresses = {"webhook_url": new.webhook_url, "emails": new.emails}
        study_settings.change(db, study.id, **addresses, webhook_secret=kept or made)
        old_hook, new_hook = ({url} if url else set() for url in (old.webhook_url, new.webhook_url))
        alerts.follow_addresses(db, study.id, "webhook", old_hook, new_hook)
        alerts.follow_addresses(db, study.id, "email", set(old.emails), set(new.emails))
        # The addresses are not logged: a webhook's URL is often its password.
        staff_actions.log(db, actor, "set_alert_routes", study.id, reason=new.reason)
    return SavedAlerts.of(addresses, secret=made)


def raise_test_alert(runtime: Runtime, actor: Actor, study: Study, reason: str) -> None:
    """Open and at once end a harmless incident, so that an alert is sent."""
    with runtime.requests.begin() as db:
        incidents.record(db, study.id, "test_alert", "an admin asked for a test")
        incidents.end(db, study.id, "test_alert")
        staff_actions.log(db, actor, "test_alerts", study.id, reason=reason)
