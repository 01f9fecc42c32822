"""Deliver alerts, at least once. They name a study and a kind of problem, never a participant."""

import html
import logging
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection, RowMapping

from app.service.monitoring import channels
from app.service.retries import wait_after
from app.service.runtime import Runtime
from app.settings import Settings
from app.store.monitoring import alerts
from app.trial.incident_kinds import KINDS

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
            failure = channels.post(due[0]["webhook_url"], _payload(study_id, due))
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
        mark = "[reBandit rehearsal]" if _is_rehearsal(due) else "[reBandit]"
        # The study's id stays out of the headers, where "=?" could start an encoded word.
        text = f"{_text(study_id, own)}\n\nThe console has more.\n"
        reached, failure = channels.mail(settings, recipients, f"{mark} {_headline(own[0])}", text)
        alerts.add_delivered(db, ids, reached)
        failures |= dict.fromkeys(ids, failure) if failure else {}
    return failures


def _payload(study_id: str, due: Sequence[RowMapping]) -> dict[str, Any]:
    listed = [
        {
            "id": alert["incident_id"],
            "severity": alert["severity"],
            "kind": alert["kind"],
            "title": KINDS[alert["kind"]].title,
            "first_seen_at": alert["first_seen_at"].isoformat(timespec="seconds"),
        }
        for alert in due
    ]
    return {
        "study": study_id,
        "rehearsal": _is_rehearsal(due),
        "incidents": listed,
        "text": _text(html.escape(study_id, quote=False), due),  # to Slack, <…> is a link or a ping
    }


def _text(study_id: str, due: Sequence[RowMapping]) -> str:
    kind = " (a rehearsal, not a live trial)" if _is_rehearsal(due) else ""
    lines = (f"{_headline(alert)} (incident {alert['incident_id']})" for alert in due)
    return "\n".join([f"Study: {study_id}{kind}", *lines])


def _headline(alert: RowMapping) -> str:
    return f"{alert['severity'].upper()}: {KINDS[alert['kind']].title}"


def _is_rehearsal(due: Sequence[RowMapping]) -> bool:
    return bool(due[0]["clock"] == "simulated")
