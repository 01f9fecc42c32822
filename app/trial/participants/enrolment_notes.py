"""What is allowed in an enrolment, but is probably a mistake."""

import re
from datetime import datetime
from zoneinfo import ZoneInfo

from app.trial.schedule.calendar import Calendar
from app.trial.schedule.zones import zone_notes

_FAR_AHEAD_DAYS = 90
_LEADING_ZEROS = re.compile(r"(?<![0-9])0+(?=[0-9])")


def normalised_id(participant_id: str) -> str:
    """Return a form that is the same for ids that differ by case, outer spaces or leading zeros."""
    return _LEADING_ZEROS.sub("", participant_id.strip().casefold())


def lookalike_note(participant_id: str, similar_id: str) -> str:
    """Return the warning that two ids look alike, and yet count as two people."""
    return (
        f"The id {participant_id!r} differs from {similar_id!r} only by case, outer spaces or "
        "leading zeros. They count as two people."
    )


def calendar_notes(
    calendar: Calendar, study_zone: str, study_starts_at: datetime, now: datetime
) -> list[str]:
    """Return warnings about a new participant's start date, consent dates and time zone."""
    start = calendar.start_date
    today = now.astimezone(ZoneInfo(calendar.timezone)).date()
    zones = calendar.timezone, study_zone
    study_start = min(study_starts_at.astimezone(ZoneInfo(zone)).date() for zone in zones)
    notes = []
    if start < study_start:
        notes.append(f"The start date, {start}, is before the study's start on {study_start}.")
    elif calendar.day_at(now) > calendar.schedule.days:
        notes.append(f"The start date, {start}, is so long ago that all their days are over.")
    elif (start - max(today, study_start)).days > _FAR_AHEAD_DAYS:
        notes.append(f"The start date, {start}, is {(start - today).days:,} days ahead.")
    if not calendar.has_consent(1):
        notes.append(f"The consent dates leave out day 1, {start}, so it gets no decision.")
    if calendar.timezone != study_zone:
        notes += zone_notes(calendar.timezone)
    return notes
