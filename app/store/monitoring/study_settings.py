"""Each study's thresholds and alert addresses, and when it was last checked."""

from datetime import datetime
from typing import Any, NamedTuple

from sqlalchemy import Connection, select, update

from app.postgres.records import one_as
from app.store.tables import monitoring, studies


class Routes(NamedTuple):
    """Where a study's alerts go."""

    study_id: str
    is_rehearsal: bool
    webhook_url: str | None
    emails: list[str]


class MonitoringSettings(NamedTuple):
    study_id: str
    thresholds: dict[str, Any]
    webhook_url: str | None
    emails: list[str]
    checked_at: datetime | None


def read(db: Connection, study_id: str, lock: bool = False) -> MonitoringSettings:
    query = select(*monitoring.c[MonitoringSettings._fields]).filter_by(study_id=study_id)
    return one_as(MonitoringSettings, db.execute(query.with_for_update() if lock else query))


def change(db: Connection, study_id: str, **columns: Any) -> None:
    db.execute(update(monitoring).filter_by(study_id=study_id).values(columns))


def live_studies_unchecked_since(db: Connection, moment: datetime) -> list[str]:
    stale = monitoring.c.checked_at.is_(None) | (monitoring.c.checked_at <= moment)
    running = (studies.c.clock == "live") & (studies.c.status != "closed")
    return list(db.scalars(select(studies.c.id).join(monitoring).where(stale, running)))


def routes(db: Connection, study_id: str | None = None) -> list[Routes]:
    """Of that study, or else of every open one."""
    query = select(
        studies.c.id, studies.c.clock == "simulated", *monitoring.c["webhook_url", "emails"]
    )
    wanted = studies.c.status != "closed" if study_id is None else studies.c.id == study_id
    return [Routes(*row) for row in db.execute(query.join(monitoring).where(wanted))]
