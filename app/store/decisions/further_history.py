"""The further history that some protocols need for a decision, beyond what the lock reads."""

from collections.abc import Collection, Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

from sqlalchemy import Connection, text

from app.store.participants import ParticipantKey
from app.trial.participants.pacing import FORECAST_DAYS, FORECAST_POINTS
from app.trial.schedule.points import Point, Schedule
from app.trial.states.design import State

_OF_PARTICIPANT = "(study_id, participant_id) = (:study_id, :participant_id)"
_OF_COMPONENT = f"{_OF_PARTICIPANT} AND component IS NOT DISTINCT FROM :component"
_ASKED_AT = text(f"""
SELECT min(index) FROM reports WHERE {_OF_COMPONENT} AND at = :at AND time_of_day = :time_of_day
""")
_LAST_TAKEN = text(
    f"SELECT max(index) FROM reports WHERE {_OF_PARTICIPANT} AND index BETWEEN :first AND :last"
)
_LAST_EVENTS = text(f"""
SELECT index, action, (
    SELECT reward FROM rewards WHERE {_OF_PARTICIPANT} AND index = d.index
    ORDER BY revision DESC LIMIT 1
) FROM decisions d WHERE {_OF_COMPONENT} AND index <= :last ORDER BY index DESC LIMIT :most
""")
_FROM_AVAILABLE = f"FROM decisions WHERE {_OF_COMPONENT} AND available"
_FROM_PACED = f"{_FROM_AVAILABLE} AND index <> ALL (CAST(:left_out AS int[]))"
# An event's second since midnight, or else the point's index.
_MARK = """CAST(CASE WHEN :is_event THEN (
    CAST(floor(date_part('epoch', at)) AS bigint) + utc_offset
) % 86400 ELSE index END AS float8)"""
# One row for today and one for each earlier day, with its points' indices and marks. Today's has
# their probabilities too.
_PACE = text(f"""
SELECT :day, array_agg(index), array_agg({_MARK}), array_agg(probability)
{_FROM_PACED} AND index BETWEEN :first AND :last
UNION ALL
SELECT day, array_agg(index), array_agg(mark), NULL FROM (
    SELECT day, index, {_MARK} AS mark
    {_FROM_PACED} AND index >= :week_ago AND index < :first ORDER BY index DESC LIMIT :most
) earlier GROUP BY day
""")
_EVENT_TIMES = text(f"""
SELECT at {_FROM_AVAILABLE} AND index BETWEEN :first AND :last AND at BETWEEN :since AND :until
ORDER BY at
""")
_MOMENTS = text(f"""
SELECT index, coalesce(at, decided_at) FROM decisions
WHERE {_OF_COMPONENT} AND index BETWEEN :first AND :last
""")
_RECORDED_BEFORE = text(f"""
SELECT ARRAY(
    SELECT index FROM decisions WHERE {_OF_PARTICIPANT} AND index >= :first
    AND log_position < :number AND unavailable_reason IS DISTINCT FROM 'lost'
), ARRAY(
    SELECT index FROM reports WHERE {_OF_PARTICIPANT} AND index >= :first AND log_position < :number
)
""")
_LAST_REPORTS = text(
    f"SELECT report FROM reports WHERE {_OF_PARTICIPANT} ORDER BY index DESC LIMIT :most"
)
_STATES_AND_REWARDS = text(f"""
SELECT index, state, EXISTS (SELECT FROM reports WHERE {_OF_PARTICIPANT} AND index = d.index), (
    SELECT reward FROM rewards WHERE {_OF_PARTICIPANT} AND index = d.index
    ORDER BY revision DESC LIMIT 1
) FROM decisions d WHERE {_OF_PARTICIPANT}
""")
_REWARDS = text(f"""
SELECT DISTINCT ON (index) index, reward FROM rewards WHERE {_OF_PARTICIPANT}
AND (index BETWEEN :first AND :last OR (index - 1) % :slots_per_day = ANY (CAST(:slots AS int[])))
ORDER BY index, revision DESC
""")


class Event(NamedTuple):
    """A decided point of a triggered component, with its action and its newest reward."""

    number: int  # the point's index
    action: int
    reward: float | None


def point_asked_at(
    db: Connection, key: ParticipantKey, component: str | None, time_of_day: str, at: datetime
) -> int | None:
    """Return the index of the point that was already reported with this very time, if any."""
    parameters = {"component": component, "time_of_day": time_of_day, "at": at}
    index: int | None = db.scalar(_ASKED_AT, key._asdict() | parameters)
    return index


def first_free_slot(db: Connection, key: ParticipantKey, slots: range) -> int | None:
    """Return the next of a day's event slots, which are taken in order; None if all are taken."""
    taken = db.scalar(_LAST_TAKEN, key._asdict() | _first_and_last(slots))
    free = taken + 1 if taken else slots[0]
    return free if free in slots else None


def last_events(
    db: Connection, key: ParticipantKey, component: str | None, last: int, most: int
) -> list[Event]:
    """Return the component's last `most` decided points up to the index `last`, oldest first."""
    rows = db.execute(
        _LAST_EVENTS, key._asdict() | {"component": component, "last": last, "most": most}
    )
    return [Event(*row) for row in rows][::-1]


def pacing_history(
    db: Connection, key: ParticipantKey, schedule: Schedule, point: Point, left_out: Collection[int]
) -> tuple[dict[int, float], dict[int, dict[int, float]]]:
    """Return what a daily budget needs to know of the component's available points.

    The first result has today's probabilities, by index. The second has each point's mark, as
    `places_in_day` takes it, by day up to today and then by index. Those `left_out` are skipped.
    """
    is_event = point.component in schedule.triggered
    parameters = key._asdict() | _first_and_last(schedule.on_days(point.day, point.day))
    parameters |= {"component": point.component, "day": point.day, "is_event": is_event}
    parameters |= {
        "week_ago": schedule.on_days(point.day - FORECAST_DAYS, 1).start,
        "most": FORECAST_POINTS,
        "left_out": list(left_out),
    }
    today = {}
    marks_by_day = {}
    for day, indices, marks, probabilities in db.execute(_PACE, parameters):
        marks_by_day[day] = dict(zip(indices or (), marks or (), strict=True))
        if probabilities:
            today = dict(zip(indices, probabilities, strict=True))
    return today, marks_by_day


def event_times(
    db: Connection,
    key: ParticipantKey,
    schedule: Schedule,
    event: Point,
    at: datetime,
    within: timedelta,
) -> list[datetime]:
    """Return the times of the component's available events `within` reach of `at`, in order."""
    days = within.days + 2  # a phone's offset can put the same time on another day
    parameters = key._asdict() | _first_and_last(
        schedule.on_days(event.day - days, event.day + days)
    )
    parameters |= {"component": event.component, "since": at - within, "until": at + within}
    return list(db.scalars(_EVENT_TIMES, parameters))


def decision_times(
    db: Connection, key: ParticipantKey, component: str, points: range
) -> dict[int, datetime]:
    """Return when each of the component's decided points among these was asked for, by index."""
    rows = db.execute(_MOMENTS, key._asdict() | _first_and_last(points) | {"component": component})
    return {row[0]: row[1] for row in rows}


def recorded_before(
    db: Connection, key: ParticipantKey, first: int, log_number: int
) -> tuple[set[int], set[int]]:
    """Return the points from `first` on that were decided, and those reported, before a log entry.

    A decision that only marks its point as lost does not count.
    """
    parameters = key._asdict() | {"first": first, "number": log_number}
    decided, reported = db.execute(_RECORDED_BEFORE, parameters).one()
    return set(decided), set(reported)


def last_reports(db: Connection, key: ParticipantKey, most: int | None) -> Sequence[dict[str, Any]]:
    """Return the participant's last `most` reports, or all, as received and oldest first."""
    return db.scalars(_LAST_REPORTS, key._asdict() | {"most": most}).all()[::-1]


def states_and_rewards(
    db: Connection, key: ParticipantKey
) -> tuple[dict[int, State], dict[int, float]]:
    """Return by index the states of the participant's reported decisions, and all their rewards."""
    rows = db.execute(_STATES_AND_REWARDS, key._asdict()).all()
    states = {index: state for index, state, is_reported, _ in rows if is_reported}
    return states, {index: reward for index, *_, reward in rows if reward is not None}


def rewards_by_component(
    db: Connection,
    key: ParticipantKey,
    schedule: Schedule,
    points: range,
    read_whole: Collection[str | None],
) -> list[tuple[int, float | None]]:
    """Return the newest reward of each of these points, and of all points of these components.

    They are in the order of their indices. One that is retracted is None.
    """
    slots = [place for place, slot in enumerate(schedule.slots) if slot.component in read_whole]
    parameters = _first_and_last(points) | {"slots_per_day": schedule.slots_per_day, "slots": slots}
    return [(index, reward) for index, reward in db.execute(_REWARDS, key._asdict() | parameters)]


def _first_and_last(points: range) -> dict[str, Any]:
    """Return the range's ends as the SQL parameters :first and :last, both inclusive."""
    return {"first": points.start, "last": points.stop - 1}
