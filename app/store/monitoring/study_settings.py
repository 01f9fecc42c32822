"""Each study's thresholds and alert addresses, and when it was last checked."""

from datetime import datetime
from typing import Any

from sqlalchemy import Connection, RowMapping, select, update

from app.store.tables import monitoring, studies


def read(db: Connection, study_id: str, lock: bool = False) -> RowMapping:
    query = select(monitoring).filter_by(study_id=study_id)
    return db.execute(query.with_for_update() if lock else query).mappings().one()


def change(db: Connection, study_id: str, **columns: Any) -> None:
    db.execute(update(monitoring).filter_by(study_id=study_id).values(columns))


def live_studies_unchecked_since(db: Connection, moment: datetime) -> list[str]:
    stale = monitoring.c.checked_at.is_(None) | (monitoring.c.checked_at <= moment)
    running = (studies.c.clock == "live") & (studies.c.status != "closed")
    return list(db.scalars(select(studies.c.id).join(monitoring).where(stale, running)))
