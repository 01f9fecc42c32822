"""Deliver the alerts in the outbox, at least once."""

import logging
from collections import defaultdict
from collections.abc import Sequence

from sqlalchemy import Connection, RowMapping

from app.service.monitoring import channels
from app.service.monitoring.alert_messages import Message, Problem
from app.service.retries import wait_after
from app.service.runtime import Runtime
from app.settings import Settings
from app.store.monitoring import alerts

logger = logging.getLogger(__name__)


def channels_with_work(runtime: Runtime) -> list[tuple[str, str]]:
    with runtime.requests.connect() as db:
        return alerts.due_channels(db)


def send_due_alerts(runtime: Runtime, settings: Settings, study_id: str, channel: str) -> None:
    """Everything that is due goes in one message, so that an outage floods nobody."""
    with runtime.jobs.begin() as db:
        due = alerts.claim_due(db, study_id, channel)
        if not due:
            return
        if channel == "webhook":
            failure = channels.post(due[0]["webhook_url"], _message(study_id, due).for_webhook())
            failures = {alert["id"]: failure for alert in due if failure}
        else:
            failures = _mail(db, settings, study_id, due)
        wait = wait_after(min(alert["attempts"] for alert in due))
        for alert in due:
            alerts.mark(db, alert["id"], failures.get(alert["id"]), wait)
    for failure in set(failures.values()):
        logger.warning("study %r: an alert by %s failed: %s", study_id, channel, failure)


def _mail(
    db: Connection, settings: Settings, study_id: str, due: Sequence[RowMapping]
) -> dict[int, str]:
    """Each address gets what it still lacks. Returns the failures, by alert."""
    by_lacking, failures = defaultdict(list), dict[int, str]()
    for address in dict.fromkeys(due[0]["emails"]):
        if lacking := tuple(a["id"] for a in due if address not in a["delivered_to"]):
            by_lacking[lacking].append(address)
    for ids, recipients in by_lacking.items():
        own = [alert for alert in due if alert["id"] in ids]
        reached, failure = channels.mail(settings, recipients, *_message(study_id, own).for_email())
        alerts.add_delivered(db, ids, reached)
        failures |= dict.fromkeys(ids, failure) if failure else {}
    return failures


def _message(study_id: str, due: Sequence[RowMapping]) -> Message:
    problems = [Problem(one["incident_id"], one["kind"], one["first_seen_at"]) for one in due]
    return Message(study_id, due[0]["clock"] == "simulated", problems)
