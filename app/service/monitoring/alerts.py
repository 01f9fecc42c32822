"""Deliver the alerts in the outbox, at least once."""

import logging
from collections import defaultdict

from sqlalchemy import Connection

from app.service.monitoring import channels
from app.service.monitoring.alert_messages import Message, Problem
from app.service.retries import wait_after
from app.service.runtime import Runtime
from app.settings import Settings
from app.store.monitoring import alerts, study_settings
from app.store.monitoring.alerts import DueAlert
from app.store.monitoring.study_settings import AlertDestinations

logger = logging.getLogger(__name__)


def channels_with_work(runtime: Runtime) -> list[tuple[str, str]]:
    """Return each pair of a study's id and a channel that has an alert due."""
    return runtime.read(alerts.due_channels)


def send_due_alerts(runtime: Runtime, settings: Settings, study_id: str, channel: str) -> None:
    """Send the study's due alerts on one channel, and record which of them failed.

    Everything that is due goes in one message, so that an outage floods nobody.
    """
    with runtime.jobs.begin() as db:
        due = alerts.claim_due(db, study_id, channel)
        if not due:
            return
        (routes,) = study_settings.alert_destinations(db, study_id)
        if channel == "webhook":
            failure = channels.post(routes, _message(routes, due))
            failures = {alert.id: failure for alert in due if failure}
        else:
            failures = _mail(db, settings, routes, due)
        wait = wait_after(min(alert.attempts for alert in due))
        for alert in due:
            alerts.record_attempt(db, alert.id, failures.get(alert.id), wait)
    for failure in set(failures.values()):
        logger.warning("study %r: an alert by %s failed: %s", study_id, channel, failure)


def _mail(
    db: Connection, settings: Settings, routes: AlertDestinations, due: list[DueAlert]
) -> dict[int, str]:
    """Email each address the alerts that it still lacks, and return the failures by alert id."""
    by_lacking = defaultdict(list)  # the addresses, by the ids of the alerts that they lack
    failures: dict[int, str] = {}
    for address in dict.fromkeys(routes.emails):
        if lacking := tuple(alert.id for alert in due if address not in alert.delivered_to):
            by_lacking[lacking].append(address)
    for ids, recipients in by_lacking.items():
        lacked = [alert for alert in due if alert.id in ids]
        reached, failure = channels.mail(
            settings, recipients, *_message(routes, lacked).for_email()
        )
        alerts.add_delivered(db, ids, reached)
        if failure:
            failures |= dict.fromkeys(ids, failure)
    return failures


def _message(routes: AlertDestinations, due: list[DueAlert]) -> Message:
    """Return one message that tells of all these alerts."""
    problems = [Problem(alert.incident_id, alert.kind, alert.first_seen_at) for alert in due]
    return Message(routes.study_id, routes.is_rehearsal, problems)
