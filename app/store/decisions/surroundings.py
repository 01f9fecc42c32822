"""What a decision needs beyond its participant's standing, where a protocol asks for it."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

from sqlalchemy import Connection, text

from app.store.participants import ParticipantKey
from app.trial.participants.pacing import FORECAST_DAYS, FORECAST_POINTS
from app.trial.schedule.points import Point, Schedule

_THEIRS = "(study_id, participant_id) = (:study_id, :participant_id)"
_OF_COMPONENT = f"{_THEIRS} AND component IS NOT DISTINCT FROM :component"
_ASKED_AT = text(f"""
SELECT min(index) FROM reports WHERE {_OF_COMPONENT} AND at = :at AND time_of_day = :time_of_day
""")
_LAST_TAKEN = text(
    f"SELECT max(index) FROM reports WHERE {_THEIRS} AND index BETWEEN :first AND :last"
)
_LAST_EVENTS = text(f"""
SELECT index, action, (
    SELECT reward FROM rewards WHERE {_THEIRS} AND index = d.index ORDER BY revision DESC LIMIT 1
) FROM decisions d WHERE {_OF_COMPONENT} AND index <= :last ORDER BY index DESC LIMIT :most
""")
_RANDOMISED = f"FROM decisions WHERE {_OF_COMPONENT} AND available"
_PACE = text(f"""
SELECT :day, ARRAY(SELECT probability {_RANDOMISED} AND index BETWEEN :first AND :last)
UNION ALL
SELECT day, array_agg(mark) FROM (
    SELECT day, CASE WHEN :is_event THEN (
        CAST(floor(date_part('epoch', at)) AS bigint) + utc_offset
    ) % 86400 ELSE index END AS mark
    {_RANDOMISED} AND index >= :week_ago AND index < :first ORDER BY index DESC LIMIT :most
) earlier GROUP BY day
""")
_LAST_REPORTS = text(f"SELECT report FROM reports WHERE {_THEIRS} ORDER BY index DESC LIMIT :most")
_CANCELLED = text(f"""
SELECT index FROM audit.cancelled_points WHERE {_THEIRS} AND index BETWEEN :first AND :last
ORDER BY index
""")


class Event(NamedTuple):
    number: int
    action: int
    reward: float | None


def point_asked_at(
    db: Connection, key: ParticipantKey, component: str | None, time_of_day: str, at: datetime
) -> int | None:
    asked = {"component": component, "time_of_day": time_of_day, "at": at}
    index: int | None = db.scalar(_ASKED_AT, key._asdict() | asked)
    return index


def first_free(db: Connection, key: ParticipantKey, slots: range) -> int | None:
    """Events take them in order."""
    taken = db.scalar(_LAST_TAKEN, key._asdict() | _ends(slots))
    return free if (free := taken + 1 if taken else slots[0]) in slots else None


def last_events(
    db: Connection, key: ParticipantKey, component: str | None, last: int, most: int
) -> list[Event]:
    """Those that are decided, oldest first."""
    rows = db.execute(
        _LAST_EVENTS, key._asdict() | {"component": component, "last": last, "most": most}
    )
    return [Event(*row) for row in rows][::-1]


def pace(
    db: Connection, key: ParticipantKey, schedule: Schedule, point: Point
) -> tuple[list[float], dict[int, list[float]]]:
    """Of its component's available points: today's probabilities, and earlier days' places."""
    is_event = point.component in schedule.triggered
    asked = key._asdict() | _ends(schedule.on_days(point.day, point.day))
    asked |= {"component": point.component, "day": point.day, "is_event": is_event}
    asked |= {
        "week_ago": schedule.on_days(point.day - FORECAST_DAYS, 1).start,
        "most": FORECAST_POINTS,
    }
    days = {row[0]: row[1] for row in db.execute(_PACE, asked)}
    today = days.pop(point.day)
    return today, {day: schedule.places_in_day(marks, is_event) for day, marks in days.items()}


def last_reports(db: Connection, key: ParticipantKey, most: int) -> Sequence[dict[str, Any]]:
    """Oldest first."""
    return db.scalars(_LAST_REPORTS, key._asdict() | {"most": most}).all()[::-1]


def cancelled(db: Connection, key: ParticipantKey, points: range) -> list[int]:
    return list(db.scalars(_CANCELLED, key._asdict() | _ends(points)))


def is_cancelled(db: Connection, key: ParticipantKey, index: int) -> bool:
    return bool(cancelled(db, key, range(index, index + 1)))


def _ends(points: range) -> dict[str, Any]:
    return {"first": points.start, "last": points.stop - 1}
