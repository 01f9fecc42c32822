"""What a decision needs beyond its participant's standing, where a protocol asks for it."""

from collections.abc import Collection, Sequence
from datetime import datetime, timedelta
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
_AVAILABLE = f"FROM decisions WHERE {_OF_COMPONENT} AND available"
_COUNTED = f"{_AVAILABLE} AND index <> ALL (CAST(:left_out AS int[]))"
_PACE = text(f"""
SELECT :day, array_agg(index), array_agg(probability) {_COUNTED} AND index BETWEEN :first AND :last
UNION ALL
SELECT day, array_agg(index), array_agg(CAST(mark AS float8)) FROM (
    SELECT day, index, CASE WHEN :is_event THEN (
        CAST(floor(date_part('epoch', at)) AS bigint) + utc_offset
    ) % 86400 ELSE index END AS mark
    {_COUNTED} AND index >= :week_ago AND index < :first ORDER BY index DESC LIMIT :most
) earlier GROUP BY day
""")
_EVENT_TIMES = text(f"""
SELECT at {_AVAILABLE} AND index BETWEEN :first AND :last AND at BETWEEN :since AND :until
ORDER BY at
""")
_MOMENTS = text(f"""
SELECT index, coalesce(at, decided_at) FROM decisions
WHERE {_OF_COMPONENT} AND index BETWEEN :first AND :last
""")
_RECORDED_BEFORE = text(f"""
SELECT ARRAY(
    SELECT index FROM decisions WHERE {_THEIRS} AND index >= :first AND log_position < :number
    AND unavailable_reason IS DISTINCT FROM 'lost'
), ARRAY(SELECT index FROM reports WHERE {_THEIRS} AND index >= :first AND log_position < :number)
""")
_LAST_REPORTS = text(f"SELECT report FROM reports WHERE {_THEIRS} ORDER BY index DESC LIMIT :most")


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
    db: Connection, key: ParticipantKey, schedule: Schedule, point: Point, left_out: Collection[int]
) -> tuple[dict[int, float], dict[int, dict[int, float]]]:
    """By index, of its component's available points: today's probabilities, other days' places."""
    is_event = point.component in schedule.triggered
    asked = key._asdict() | _ends(schedule.on_days(point.day, point.day))
    asked |= {"component": point.component, "day": point.day, "is_event": is_event}
    asked |= {
        "week_ago": schedule.on_days(point.day - FORECAST_DAYS, 1).start,
        "most": FORECAST_POINTS,
        "left_out": list(left_out),
    }
    today, earlier = {}, {}
    for day, indices, values in db.execute(_PACE, asked):
        if day == point.day:
            today = dict(zip(indices or (), values or (), strict=True))
        else:
            earlier[day] = dict(zip(indices, schedule.places_in_day(values, is_event), strict=True))
    return today, earlier


def event_times(
    db: Connection,
    key: ParticipantKey,
    schedule: Schedule,
    event: Point,
    at: datetime,
    within: timedelta,
) -> list[datetime]:
    """Of its component's available events that are so near to `at`, in order."""
    days = within.days + 2  # a phone's offset can put the same time on another day
    asked = key._asdict() | _ends(schedule.on_days(event.day - days, event.day + days))
    asked |= {"component": event.component, "since": at - within, "until": at + within}
    return list(db.scalars(_EVENT_TIMES, asked))


def moments(
    db: Connection, key: ParticipantKey, component: str, points: range
) -> dict[int, datetime]:
    """When each of the component's decided points among these was asked for."""
    rows = db.execute(_MOMENTS, key._asdict() | _ends(points) | {"component": component})
    return {row[0]: row[1] for row in rows}


def recorded_before(
    db: Connection, key: ParticipantKey, first: int, log_number: int
) -> tuple[set[int], set[int]]:
    """The points from `first` on that had a known decision before that entry; and a report."""
    asked = key._asdict() | {"first": first, "number": log_number}
    decided, reported = db.execute(_RECORDED_BEFORE, asked).one()
    return set(decided), set(reported)


def last_reports(db: Connection, key: ParticipantKey, most: int) -> Sequence[dict[str, Any]]:
    """Oldest first."""
    return db.scalars(_LAST_REPORTS, key._asdict() | {"most": most}).all()[::-1]


def _ends(points: range) -> dict[str, Any]:
    return {"first": points.start, "last": points.stop - 1}
