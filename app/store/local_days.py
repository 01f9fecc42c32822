"""The instants at which participants' days begin and end, for SQL to compare with.

Whatever gives a participant other dates, or a study other days, first adds the months that are then
needed. Studies share the rows, and none is ever removed. Former zones and former starts of the day
stay needed, since the days that were lost with the database go by those too.
"""

from collections.abc import Collection, Iterable, Mapping
from datetime import date, datetime, time
from itertools import product
from typing import Any

from pydantic_core import to_json
from sqlalchemy import Connection, text

from app.trial.participants.changes import ParticipantSettings
from app.trial.schedule.local_days import LocalDay, LocalMonth, ParticipantDates

# The study's length in days, and every start of the day that its protocol has had. Points that were
# decided before a trial was shortened stay, so the longest version counts.
_LENGTH_AND_DAY_STARTS = text("""
SELECT max(CAST(protocol ->> 'days' AS int)),
       array_agg(DISTINCT CAST(coalesce(protocol ->> 'day_starts_at', '00:00') AS time))
FROM (
    SELECT version, CAST(document AS jsonb) AS protocol FROM protocols
    WHERE study_id = :study OFFSET 0
) versions
""")
# Participants' zones, start dates and ends of pauses, with a further row for each former zone.
_DATES = """
SELECT timezone, start_date, paused_until FROM participants p WHERE {whose}
UNION
SELECT before ->> 'timezone', start_date, paused_until
FROM participants p JOIN staff_actions a ON (a.study_id, a.subject) = (p.study_id, p.id)
WHERE {whose} AND after IS NOT NULL AND before ->> 'timezone' IS NOT NULL
"""
_EVERYONES_DATES = text(_DATES.format(whose="p.study_id = :study"))
_ONE_PARTICIPANTS_DATES = text(_DATES.format(whose="p.study_id = :study AND p.id = :id"))
_MONTHS = """json_to_recordset(:months) AS month (timezone text, day_starts_at time, first date)"""
_IN_MONTH = """(d.timezone, d.day_starts_at) = (month.timezone, month.day_starts_at)
AND d.date >= month.first AND d.date < CAST(month.first + interval '1 month' AS date)"""
_STORED_DAY_COUNTS = text(
    f"SELECT *, (SELECT count(*) FROM local_days d WHERE {_IN_MONTH}) FROM {_MONTHS}"
)
_STORED = text(f"SELECT d.* FROM {_MONTHS} JOIN local_days d ON {_IN_MONTH}")
_DAYS_FROM_JSON = "json_populate_recordset(NULL::local_days, :days)"
_ADD = text(f"INSERT INTO local_days SELECT * FROM {_DAYS_FROM_JSON} ON CONFLICT DO NOTHING")
_UNFINISHED = text("SELECT * FROM local_days WHERE ends > :now ORDER BY 1, 2, 3")
_MOVE = text(f"""
UPDATE local_days d SET begins = moved.begins, ends = moved.ends FROM {_DAYS_FROM_JSON} moved
WHERE (d.timezone, d.day_starts_at, d.date) = (moved.timezone, moved.day_starts_at, moved.date)
""")


def add_for(db: Connection, study_id: str, people: Iterable[ParticipantSettings]) -> None:
    """Add the days that these participants need."""
    dates = {
        ParticipantDates(person.timezone, person.start_date, person.paused_until)
        for person in people
    }
    add_months(db, _months_of(db, study_id, dates))


def add_for_change(
    db: Connection, study_id: str, participant_id: str | None, after: Mapping[str, Any]
) -> None:
    """Add the days that are needed once this change to a participant, or the study, is made."""
    if "protocol_version" in after:
        add_months(db, needed_months(db, study_id))
    elif any(after.get(name) for name in ParticipantDates._fields):
        stored = db.execute(
            _ONE_PARTICIPANTS_DATES, {"study": study_id, "id": participant_id}
        ).all()
        start = _as_date(after.get("start_date", stored[0].start_date))
        until = after.get("paused_until", stored[0].paused_until)
        zones = {row.timezone for row in stored} | {after.get("timezone", stored[0].timezone)}
        dates = [ParticipantDates(zone, start, until and _as_date(until)) for zone in zones]
        add_months(db, _months_of(db, study_id, dates))


def needed_months(db: Connection, study_id: str) -> set[LocalMonth]:
    """Return the months that the study's participants need now."""
    rows = db.execute(_EVERYONES_DATES, {"study": study_id})
    return _months_of(db, study_id, [ParticipantDates(*row) for row in rows])


def add_months(db: Connection, months: Collection[LocalMonth]) -> None:
    """Add the missing days of these months. Days that are there already stay as they are."""
    counts = db.execute(_STORED_DAY_COUNTS, {"months": _as_json(months)})
    stored_days = {LocalMonth(zone, start, first): count for zone, start, first, count in counts}
    # In one order, so that two transactions cannot each wait for the other's rows.
    lacking = sorted(month for month in months if stored_days[month] < month.length)
    if lacking:
        db.execute(_ADD, {"days": _as_json(day for month in lacking for day in month.days())})


def days_in(db: Connection, months: Collection[LocalMonth]) -> list[LocalDay]:
    """Return the stored days of these months."""
    return [LocalDay(*row) for row in db.execute(_STORED, {"months": _as_json(months)})]


def unfinished_days(db: Connection, now: datetime) -> list[LocalDay]:
    """Return every stored day that ends after `now`."""
    return [LocalDay(*row) for row in db.execute(_UNFINISHED, {"now": now})]


def move(db: Connection, days: Collection[LocalDay]) -> None:
    """Replace the stored beginnings and ends of these days with the ones given."""
    db.execute(_MOVE, {"days": _as_json(days)})


def _months_of(db: Connection, study_id: str, dates: Iterable[ParticipantDates]) -> set[LocalMonth]:
    """Return the months that these dates need, for each start of the day the study has had."""
    days: int
    day_starts: list[time]
    days, day_starts = db.execute(_LENGTH_AND_DAY_STARTS, {"study": study_id}).one()
    months: set[LocalMonth] = set()
    for participant_dates, day_start in product(dates, day_starts):
        months |= participant_dates.months(days, day_start)
    return months


def _as_date(value: date | str) -> date:
    return date.fromisoformat(value) if isinstance(value, str) else value


def _as_json(rows: Iterable[LocalDay | LocalMonth]) -> str:
    """Return the rows as a JSON array of objects, for SQL to unpack."""
    return to_json([row._asdict() for row in rows]).decode()
