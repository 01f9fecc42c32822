"""Each study's thresholds and alert addresses, and when it was last checked."""

from datetime import datetime
from typing import Any, NamedTuple

from sqlalchemy import Connection, select, update

from app.postgres.records import one_as
from app.store.tables import monitoring, studies


class AlertDestinations(NamedTuple):
    """Where a study's alerts go."""

    study_id: str
    is_rehearsal: bool
    webhook_url: str | None
    emails: list[str]
    webhook_secret: str | None


class MonitoringSettings(NamedTuple):
    """A study's thresholds and alert addresses, and when its monitors last ran."""

    study_id: str
    thresholds: dict[str, Any]
    webhook_url: str | None
    emails: list[str]
    checked_at: datetime | None
    webhook_secret: str | None


def read(db: Connection, study_id: str, lock: bool = False) -> MonitoringSettings:
    """Return the study's monitoring settings. With `lock`, hold them until the transaction ends."""
    query = select(*monitoring.c[MonitoringSettings._fields]).filter_by(study_id=study_id)
    return one_as(MonitoringSettings, db.execute(query.with_for_update() if lock else query))


def change(db: Connection, study_id: str, **columns: Any) -> None:
    """Set these columns of the study's monitoring settings."""
    db.execute(update(monitoring).filter_by(study_id=study_id).values(columns))


def live_studies_unchecked_since(db: Connection, moment: datetime) -> list[str]:
    """Return the ids of the open studies on a live clock whose monitors have not run since."""
    stale = monitoring.c.checked_at.is_(None) | (monitoring.c.checked_at <= moment)
    running = (studies.c.clock == "live") & (studies.c.status != "closed")
    return list(db.scalars(select(studies.c.id).join(monitoring).where(stale, running)))


def alert_destinations(db: Connection, study_id: str | None = None) -> list[AlertDestinations]:
    """Return where the alerts of that study go, or those of every open study if it is None."""
    addresses = monitoring.c["webhook_url", "emails", "webhook_secret"]
    query = select(studies.c.id, studies.c.clock == "simulated", *addresses)
    condition = studies.c.status != "closed" if study_id is None else studies.c.id == study_id
    return [AlertDestinations(*row) for row in db.execute(query.join(monitoring).where(condition))]
