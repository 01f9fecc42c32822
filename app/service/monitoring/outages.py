"""Tell staff that the database takes no writes, by a way that needs none.

Each worker remembers where alerts go, and sends this one itself. It becomes an incident once the
database is back.
"""

import logging
import time
from dataclasses import dataclass, field
from datetime import datetime
from math import inf
from pathlib import Path

from app.postgres.errors import DATABASE_FAILURES, describe
from app.postgres.writability import is_disk_full
from app.service.monitoring import channels, disk_space
from app.service.monitoring.alert_messages import Message, Problem
from app.service.monitoring.health import check_ready
from app.service.retries import wait_after
from app.service.runtime import Runtime, system_time
from app.settings import Settings
from app.store.monitoring import incidents, study_settings
from app.store.monitoring.study_settings import AlertDestinations

logger = logging.getLogger(__name__)

_PATIENCE_SECONDS = 15.0  # longer than a restart takes; a full disk is told at once
_REMINDER_SECONDS = 3_600


@dataclass
class _Outage:
    """What one worker knows of a time during which the database takes no writes."""

    since: datetime = field(default_factory=system_time)
    began: float = field(default_factory=time.monotonic)  # the same, on the monotonic clock
    kind: str | None = None  # the kind of incident; None until the outage is worth an alert
    cause: str = ""
    # When an alert was last sent, by study and address.
    told: dict[tuple[str, str], float] = field(default_factory=dict)
    attempts: int = 0
    next_attempt: float = -inf


class OutageWatch:
    """Probes the database, and alerts every study's staff while it takes no writes."""

    def __init__(self, runtime: Runtime, settings: Settings, data_dir: Path | None = None) -> None:
        """Set up the watch. `data_dir` is the embedded PostgreSQL's folder, if that is in use."""
        self._runtime = runtime.reserved()
        self._settings = settings
        self._data_dir = data_dir
        self._routes: list[AlertDestinations] = []
        self._outage: _Outage | None = None

    def look(self) -> None:
        """Probe the database once. Alert staff of an outage, or record one that has just ended."""
        try:
            with self._runtime.requests.connect() as db:
                self._routes = study_settings.alert_destinations(db)
            check_ready(self._runtime)
            if self._outage and self._outage.kind:
                self._record_incidents(self._outage, self._outage.kind)
            self._outage = None
        except DATABASE_FAILURES as error:
            self._outage = outage = self._outage or _Outage()
            outage.cause = describe(error)
            # A server that has no room for its log stops, and cannot say why.
            if is_disk_full(error) or (self._data_dir and disk_space.is_full(self._data_dir)):
                outage.kind = "disk_full"
            elif not outage.kind and time.monotonic() - outage.began >= _PATIENCE_SECONDS:
                outage.kind = "database_failed"
            if outage.kind and time.monotonic() >= outage.next_attempt:
                self._send_alerts(outage, Problem(None, outage.kind, outage.since))

    def _send_alerts(self, outage: _Outage, problem: Problem) -> None:
        """Alert each address that has not been told within the hour, and set the next attempt."""
        now = time.monotonic()
        reminder = int((now - outage.began) // _REMINDER_SECONDS)
        for routes in self._routes:
            message = Message(routes.study_id, routes.is_rehearsal, [problem])
            for address in _addresses(routes):
                if now - outage.told.get((routes.study_id, address), -inf) < _REMINDER_SECONDS:
                    continue
                if address == routes.webhook_url:
                    failure = channels.post(routes, message, reminder)
                else:
                    failure = channels.mail(self._settings, [address], *message.for_email()).failure
                if failure:
                    logger.warning("study %r: an alert failed: %s", routes.study_id, failure)
                else:
                    outage.told[routes.study_id, address] = now
        logger.error("the database takes no writes: %s", outage.cause)
        outage.next_attempt = time.monotonic() + wait_after(outage.attempts).total_seconds()
        outage.attempts += 1

    def _record_incidents(self, outage: _Outage, kind: str) -> None:
        """Record an outage that has ended as an incident in each study."""
        span = f"from {outage.since:%Y-%m-%d %H:%M:%S} to {system_time():%Y-%m-%d %H:%M:%S} UTC"
        detail = f"nothing could be stored {span}: {outage.cause}"
        with self._runtime.requests.begin() as db:
            for routes in self._routes:
                told = all(
                    (routes.study_id, address) in outage.told for address in _addresses(routes)
                )
                incidents.record(db, routes.study_id, kind, detail, already_told=told)


def _addresses(routes: AlertDestinations) -> list[str]:
    """Return the study's webhook URL, if it has one, and its email addresses."""
    return [address for address in (routes.webhook_url, *routes.emails) if address]
