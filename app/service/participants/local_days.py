"""Keep the stored local days in step with the time-zone data, which changes with the law."""

from datetime import datetime, timedelta

from app.service.runtime import Runtime
from app.store import local_days, studies
from app.trial.schedule.calendar import local_instant
from app.trial.schedule.local_days import LocalDay


def refresh_local_days(runtime: Runtime) -> None:
    """Move unfinished days to where this worker's time-zone data has them, and add any missing."""
    now = runtime.live_time()
    with runtime.jobs.begin() as db:
        unfinished = local_days.unfinished_days(db, now)
        moved = []
        for day in unfinished:
            refreshed = _refreshed(day, now)
            if refreshed != day:
                moved.append(refreshed)
        if moved:
            local_days.move(db, moved)
    with runtime.jobs.connect() as db:
        for study_id in studies.ids(db):
            local_days.add_months(db, local_days.needed_months(db, study_id))
            db.commit()


def _refreshed(day: LocalDay, now: datetime) -> LocalDay:
    """Return the day with its start and end worked out again.

    A start that has passed stays, so that no past point changes.
    """
    begins = local_instant(day.date, day.day_starts_at, day.timezone)
    ends = local_instant(day.date + timedelta(days=1), day.day_starts_at, day.timezone)
    return day._replace(begins=begins if day.begins > now else day.begins, ends=ends)
