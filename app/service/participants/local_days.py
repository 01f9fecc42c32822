"""Keep the stored local days in step with the time-zone data, which changes with the law."""

from datetime import datetime, timedelta

from app.service.runtime import Runtime
from app.store import local_days, studies
from app.trial.schedule.calendar import local_instant
from app.trial.schedule.local_days import LocalDay


def refresh_local_days(runtime: Runtime) -> None:
    """Move the days that are still to come to where this worker has them, and add any missing."""
    now = runtime.live_time()
    with runtime.jobs.begin() as db:
        unfinished = local_days.unfinished_days(db, now)
        if moved := [new for day in unfinished if (new := _refreshed(day, now)) != day]:
            local_days.move(db, moved)
    with runtime.jobs.connect() as db:
        for study_id in studies.ids(db):
            local_days.add_months(db, local_days.needed_months(db, study_id))
            db.commit()


def _refreshed(day: LocalDay, now: datetime) -> LocalDay:
    """An instant that has passed stays, so that no past point changes."""
    begins, ends = (
        local_instant(on, day.day_starts_at, day.timezone)
        for on in (day.date, day.date + timedelta(days=1))
    )
    return day._replace(begins=begins if day.begins > now else day.begins, ends=ends)
