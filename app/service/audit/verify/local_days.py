"""Check the stored local days, by which the views and the export tell what became of a point."""

from collections.abc import Mapping
from datetime import timedelta
from zoneinfo import ZoneInfoNotFoundError

from sqlalchemy import Connection
from sqlalchemy.exc import DataError

from app.service.audit.verify.findings import Findings, Place
from app.store import local_days
from app.trial.schedule.local_days import DayKey, LocalDay, LocalMonth

_LEEWAY = timedelta(hours=1)  # zones' rules get corrected, and a past day stays as it was


def check_local_days(db: Connection, study_id: str, findings: Findings) -> None:
    """Check that each day that the study needs is stored, where this machine's zone data has it."""
    try:
        with db.begin_nested():
            months = local_days.needed_months(db, study_id)
    except (DataError, TypeError):  # a damaged protocol is already reported
        return
    stored = {day.key: day for day in local_days.days_in(db, months)}
    shifted = sum(_check_month(month, stored, findings) for month in sorted(months))
    if shifted:
        findings.limits.append(
            f"{shifted:,} stored local days differ from this machine's time-zone data by up to an "
            "hour, as they do after a zone's rules have changed."
        )


def _check_month(month: LocalMonth, stored: Mapping[DayKey, LocalDay], findings: Findings) -> int:
    """Report a month's missing and misplaced days, and return how many are only slightly off."""
    field = f"local days of {month.first:%Y-%m} in {month.timezone}"
    try:
        expected = month.days()
    except (ZoneInfoNotFoundError, ValueError):
        findings.add(Place(), field, "this machine does not know the time zone")
        return 0
    errors = {
        day.date: max(abs(stored_day.begins - day.begins), abs(stored_day.ends - day.ends))
        for day in expected
        if (stored_day := stored.get(day.key))
    }
    if missing := month.length - len(errors):
        findings.add(Place(), field, f"{missing} missing; starting the service adds them")
    if wrong := [day for day, error in errors.items() if error > _LEEWAY]:
        findings.add(Place(), field, f"{len(wrong)} at the wrong time, from {wrong[0]} on")
    return sum(timedelta() < error <= _LEEWAY for error in errors.values())
