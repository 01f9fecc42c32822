"""The outbox. An alert is queued with its incident, and stays until it is delivered."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Literal, NamedTuple

from pydantic import BaseModel
from sqlalchemy import Connection, delete, func, literal, or_, select, update
from sqlalchemy.dialects.postgresql import insert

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
    """An alert that should be sent now, with the kind and the time of its incident."""

    id: int
    incident_id: int
    attempts: int
    delivered_to: list[str]
    kind: str
    first_seen_at: datetime


class UnsentAlerts(BaseModel):
    """How many of a channel's alerts are waiting, and an error that held one up."""

    channel: Literal["webhook", "email"]
    waiting: int
    last_error: str | None


def queue(db: Connection, study_id: str, incident_id: int) -> None:
    """Queue an alert about the incident on each channel that the study has an address for."""
    for channel, has_address in _HAS_ADDRESS.items():
        new_alert = select(literal(incident_id), literal(channel))
        new_alert = new_alert.where(monitoring.c.study_id == study_id, has_address)
        db.execute(insert(alerts).from_select(["incident_id", "channel"], new_alert))


def follow_addresses(
    db: Connection, study_id: str, channel: str, before: set[str], after: set[str]
) -> None:
    """Bring a channel's alerts into line with a change of its addresses.

    What is waiting is tried at once, or dropped if no address is left. An address that is new is
    also told of each red incident that is not resolved.
    """
    if before == after:
        return
    of_study = select(incidents.c.id).filter_by(study_id=study_id)
    is_waiting = _UNSENT & (alerts.c.channel == channel) & alerts.c.incident_id.in_(of_study)
    afresh = {"attempts": 0, "last_error": None, "due_at": func.now(), "sent_at": None}
    if before and after:
        db.execute(update(alerts).where(is_waiting).values(afresh))
    else:  # earlier releases kept the alerts of a channel that had lost its address
        db.execute(delete(alerts).where(is_waiting))
    if after - before:
        # An incident without an alert was told in another way, to the addresses of its time.
        told = literal(sorted(before) if channel == "email" else [], alerts.c.delivered_to.type)
        red = of_study.filter_by(severity="red").where(incidents.c.status != "resolved")
        statement = insert(alerts).from_select(
            ["incident_id", "channel", "delivered_to"], red.add_columns(literal(channel), told)
        )
        db.execute(
            statement.on_conflict_do_update(index_elements=["incident_id", "channel"], set_=afresh)
        )


def due_channels(db: Connection) -> list[tuple[str, str]]:
    """Return each (study id, channel) that has an address and an alert that is due."""
    query = select(incidents.c.study_id, alerts.c.channel).join_from(alerts, incidents)
    query = query.join(monitoring, monitoring.c.study_id == incidents.c.study_id).distinct()
    due: list[tuple[str, str]] = []
    for channel, has_address in _HAS_ADDRESS.items():
        rows = db.execute(query.where(_DUE, alerts.c.channel == channel, has_address))
        due += [(row.study_id, row.channel) for row in rows]
    return due


def claim_due(db: Connection, study_id: str, channel: str) -> list[DueAlert]:
    """Return a batch of the study's due alerts on this channel.

    They stay locked until the transaction ends, so that no other worker sends them too.
    """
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
    """Record that these email addresses have now received these alerts."""
    statement = update(alerts).where(alerts.c.id.in_(ids))
    db.execute(statement.values(delivered_to=alerts.c.delivered_to.concat(addresses)))


def record_attempt(db: Connection, alert_id: int, error: str | None, retry_in: timedelta) -> None:
    """Record an attempt to send the alert: it is sent or, after an error, due in `retry_in`."""
    now = func.clock_timestamp()
    outcome = {"due_at": now + retry_in} if error else {"sent_at": now}
    statement = update(alerts).filter_by(id=alert_id)
    db.execute(statement.values(attempts=alerts.c.attempts + 1, last_error=error, **outcome))


def unsent(db: Connection, study_id: str) -> list[UnsentAlerts]:
    """Return, for each channel with an address, how many alerts are waiting, and why."""
    has_address = or_(*((alerts.c.channel == name) & has for name, has in _HAS_ADDRESS.items()))
    query = (
        select(alerts.c.channel, func.count().label("waiting"))
        .add_columns(func.max(alerts.c.last_error).label("last_error"))
        .join_from(alerts, incidents)
        .join(monitoring, monitoring.c.study_id == incidents.c.study_id)
        .where(_UNSENT, incidents.c.study_id == study_id, has_address)
        .group_by(alerts.c.channel)
    )
    return all_as(UnsentAlerts, db.execute(query))
