"""The outbox. An alert is queued with its incident, and stays until it is delivered."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Literal, NamedTuple

from pydantic import BaseModel
from sqlalchemy import Connection, func, insert, literal, select, update

from app.postgres.records import all_as
from app.store.tables import alerts, incidents, monitoring

_HAS_ADDRESS = {
    "webhook": monitoring.c.webhook_url.is_not(None),
    "email": func.cardinality(monitoring.c.emails) > 0,
}
_UNSENT = alerts.c.sent_at.is_(None)
_DUE = _UNSENT & (alerts.c.due_at <= func.now())
_AT_ONCE = 200


class DueAlert(NamedTuple):
    id: int
    incident_id: int
    attempts: int
    delivered_to: list[str]
    kind: str
    first_seen_at: datetime


class UnsentAlerts(BaseModel):
    channel: Literal["webhook", "email"]
    waiting: int
    last_error: str | None


def queue(db: Connection, study_id: str, incident_id: int) -> None:
    for channel, has_address in _HAS_ADDRESS.items():
        wanted = select(literal(incident_id), literal(channel))
        wanted = wanted.where(monitoring.c.study_id == study_id, has_address)
        db.execute(insert(alerts).from_select(["incident_id", "channel"], wanted))


def due_channels(db: Connection) -> list[tuple[str, str]]:
    """Pairs of a study and a channel."""
    query = select(incidents.c.study_id, alerts.c.channel).join_from(alerts, incidents)
    query = query.join(monitoring, monitoring.c.study_id == incidents.c.study_id).distinct()
    return [
        (study_id, channel)
        for name, has_address in _HAS_ADDRESS.items()
        for study_id, channel in db.execute(
            query.where(_DUE, alerts.c.channel == name, has_address)
        )
    ]


def claim_due(db: Connection, study_id: str, channel: str) -> list[DueAlert]:
    """Locked until the transaction ends, so that no other worker sends them too."""
    query = (
        select(*alerts.c["id", "incident_id", "attempts", "delivered_to"])
        .add_columns(incidents.c.kind, incidents.c.first_seen_at)
        .join_from(alerts, incidents)
        .join(monitoring, monitoring.c.study_id == incidents.c.study_id)
        .where(
            _DUE,
            incidents.c.study_id == study_id,
            alerts.c.channel == channel,
            _HAS_ADDRESS[channel],
        )
        .order_by(incidents.c.severity, alerts.c.id)
        .limit(_AT_ONCE)
        .with_for_update(of=alerts, skip_locked=True)
    )
    return all_as(DueAlert, db.execute(query))


def add_delivered(db: Connection, ids: Sequence[int], addresses: list[str]) -> None:
    statement = update(alerts).where(alerts.c.id.in_(ids))
    db.execute(statement.values(delivered_to=alerts.c.delivered_to.concat(addresses)))


def mark(db: Connection, alert_id: int, error: str | None, retry_in: timedelta) -> None:
    now = func.clock_timestamp()
    outcome = {"due_at": now + retry_in} if error else {"sent_at": now}
    statement = update(alerts).filter_by(id=alert_id)
    db.execute(statement.values(attempts=alerts.c.attempts + 1, last_error=error, **outcome))


def unsent(db: Connection, study_id: str) -> list[UnsentAlerts]:
    """By channel: how many are waiting, and why."""
    query = (
        select(alerts.c.channel, func.count().label("waiting"))
        .add_columns(func.max(alerts.c.last_error).label("last_error"))
        .join_from(alerts, incidents)
        .where(_UNSENT, incidents.c.study_id == study_id)
        .group_by(alerts.c.channel)
    )
    return all_as(UnsentAlerts, db.execute(query))
