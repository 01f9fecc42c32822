"""What a study's results and its board's report are made from. The excluded are left out."""

from collections.abc import Sequence
from datetime import datetime, time, timedelta
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from sqlalchemy import Connection, Row, text

from app.store.cancelled import STANDS
from app.store.id_ranges import IN_RANGE, IdRange
from app.store.randomised import RANDOMISED
from app.store.rewards_in_force import IN_FORCE
from app.trial.schedule.calendar import local_instant

_COUNTED = (
    "participant_id NOT IN (SELECT id FROM participants WHERE study_id = :study AND excluded)"
)
_RANDOMISED = f"""{STANDS} AND available AND least(probability, 1 - probability) >= :smallest
AND component IS NOT DISTINCT FROM :component"""
_MEAN_PROBABILITY = text(f"""
SELECT avg(probability) FROM decisions d JOIN rewards w USING (study_id, participant_id, index)
WHERE study_id = :study AND {IN_FORCE} AND {_RANDOMISED} AND {_COUNTED}
""")
_OBSERVATIONS = text(f"""
SELECT dense_rank() OVER (ORDER BY participant_id), reward, action, probability, index,
       CASE WHEN jsonb_typeof(state -> :state) = 'number' THEN CAST(state ->> :state AS float8)
            ELSE array_position(CAST(:values AS text[]), state ->> :state) - 1 END
FROM (SELECT * FROM decisions WHERE {IN_RANGE}) d LEFT JOIN (
    SELECT DISTINCT ON (participant_id, index) participant_id, index, reward FROM rewards
    WHERE {IN_RANGE} ORDER BY participant_id, index, revision DESC
) w USING (participant_id, index)
WHERE {_RANDOMISED} AND participant_id NOT IN (
    SELECT id FROM participants WHERE study_id = :study AND id > :after AND id <= :last AND excluded
)
""")
_RESPONSES = text(f"""
WITH seen AS (
    SELECT action, reward, count(*) AS points FROM decisions d
    LEFT JOIN (SELECT * FROM rewards w WHERE study_id = :study AND {IN_FORCE}) w
        USING (study_id, participant_id, index)
    WHERE study_id = :study AND {RANDOMISED} AND {STANDS} AND {_COUNTED}
      AND component IS NOT DISTINCT FROM :component AND decided_at > :since
    GROUP BY 1, 2
), marked AS (
    SELECT action, points, reward IS NOT NULL AND reward IS DISTINCT FROM (
        SELECT reward FROM seen WHERE action = 0 AND reward IS NOT NULL
        ORDER BY points DESC, reward LIMIT 1
    ) AS responds FROM seen
)
SELECT sum(points) FILTER (WHERE action = 1), sum(points) FILTER (WHERE action = 1 AND responds),
       sum(points) FILTER (WHERE action = 0), sum(points) FILTER (WHERE action = 0 AND responds)
FROM marked
""")
_DOSE = text(f"""
SELECT count(*), CAST(coalesce(sum(sent), 0) AS bigint), coalesce(max(sent), 0),
       CAST(coalesce(sum(randomised), 0) AS bigint),
       CAST(coalesce(sum(randomised_sent), 0) AS bigint), coalesce(sum(expected), 0),
       CAST(coalesce(sum(fallbacks), 0) AS bigint), min(lowest), max(highest)
FROM (
    SELECT sum(action) AS sent, count(*) FILTER (WHERE {RANDOMISED}) AS randomised,
           sum(action) FILTER (WHERE {RANDOMISED}) AS randomised_sent,
           sum(probability) AS expected, count(*) FILTER (WHERE fallback) AS fallbacks,
           min(probability) FILTER (WHERE {RANDOMISED}) AS lowest,
           max(probability) FILTER (WHERE {RANDOMISED}) AS highest
    FROM decisions d WHERE study_id = :study AND {_COUNTED} AND {STANDS}
    GROUP BY participant_id, day
) days
""")
_KINDS = text(f"""
SELECT message, count(*) FROM decisions d
WHERE study_id = :study AND message IS NOT NULL AND {_COUNTED} AND {STANDS} GROUP BY 1 ORDER BY 1
""")
_LEVELS = text(f"""
SELECT key, value ->> 'level', count(*) FROM decisions d, jsonb_each(factors)
WHERE study_id = :study AND factors IS NOT NULL AND {_COUNTED} AND {STANDS}
GROUP BY 1, 2 ORDER BY 1, 2
""")
_DELIVERIES = text(f"""
SELECT status, count(*) FROM (
    SELECT DISTINCT ON (participant_id, index) status
    FROM deliveries JOIN decisions d USING (study_id, participant_id, index)
    WHERE study_id = :study AND {_COUNTED} AND (action = 1 AND {STANDS} OR status <> 'failed')
    ORDER BY participant_id, index, array_position(ARRAY['opened', 'shown', 'failed'], status)
) furthest GROUP BY 1 ORDER BY 1
""")
_ENROLMENT_SPAN = text("""
SELECT min(enrolled_at), max(enrolled_at) FROM participants WHERE study_id = :study
""")
_BY_MONTH = text("""
SELECT width_bucket(enrolled_at, CAST(:starts AS timestamptz[])), count(*) FROM participants
WHERE study_id = :study GROUP BY 1 ORDER BY 1
""")
# Each one's latest reason for where they stand.
_REASONS = text("""
SELECT standing, reason, count(*) FROM (
    SELECT standing, (
        SELECT reason FROM staff_actions
        WHERE study_id = :study AND subject = p.id AND action IN (s.action, s.otherwise)
        ORDER BY number DESC LIMIT 1
    ) AS reason
    FROM participants p JOIN (VALUES
        ('erased', 'erase', NULL), ('excluded', 'exclude', 'enrol'), ('withdrawn', 'withdraw', NULL)
    ) s (standing, action, otherwise)
    ON standing = CASE WHEN erased THEN 'erased' WHEN excluded THEN 'excluded' ELSE status END
    WHERE study_id = :study
) each GROUP BY 1, 2 ORDER BY 3 DESC, 1, 2 LIMIT :limit
""")
_ACTIONS = text("SELECT action, count(*) FROM staff_actions WHERE study_id = :study GROUP BY 1")
_INCIDENTS = text("""
SELECT kind, severity, count(*), count(*) FILTER (WHERE status <> 'resolved') FROM incidents
WHERE study_id = :study GROUP BY 1, 2
ORDER BY array_position(ARRAY['red', 'yellow'], severity), 1
""")


class Dose(NamedTuple):
    days: int  # of a participant, with a decision
    messages: int  # also those that are always sent
    most_in_a_day: int
    randomised: int
    randomised_sent: int
    expected: float
    fallbacks: int
    lowest_probability: float | None  # of the randomised points
    highest_probability: float | None


class Reason(NamedTuple):
    standing: str
    reason: str | None
    participants: int


class IncidentCount(NamedTuple):
    kind: str
    severity: str
    in_all: int
    unresolved: int


def mean_probability(
    db: Connection, study_id: str, smallest: float, component: str | None
) -> float | None:
    """Of the randomised points that have a reward; None if there are none."""
    mean: float | None = db.scalar(
        _MEAN_PROBABILITY, {"study": study_id, "smallest": smallest, "component": component}
    )
    return mean


def observations(
    db: Connection,
    ids: IdRange,
    smallest: float,
    component: str | None,
    state: str | None,
    values: list[str] | None,
) -> Sequence[Row[*tuple[Any, ...]]]:
    """A number for the participant; any reward, the action, probability and point; that state.

    A category is given by its place among the `values`.
    """
    given = {"smallest": smallest, "component": component, "state": state, "values": values}
    return db.execute(_OBSERVATIONS, ids.bounds | given).all()


def responses(
    db: Connection, study_id: str, component: str | None, since: datetime | None = None
) -> list[int]:
    """The randomised points with a message, and the responses among them; then those without.

    A response is any reward but the one that is commonest without a message.
    """
    asked = {"study": study_id, "component": component, "since": since or "-infinity"}
    return [int(count or 0) for count in db.execute(_RESPONSES, asked).one()]


def dose(db: Connection, study_id: str) -> Dose:
    return Dose(*db.execute(_DOSE, {"study": study_id}).one())


def messages_by_kind(db: Connection, study_id: str) -> dict[str, int]:
    return {row[0]: row[1] for row in db.execute(_KINDS, {"study": study_id})}


def messages_by_level(db: Connection, study_id: str) -> dict[tuple[str, str], int]:
    return {(row[0], row[1]): row[2] for row in db.execute(_LEVELS, {"study": study_id})}


def deliveries(db: Connection, study_id: str) -> dict[str, int]:
    return {row[0]: row[1] for row in db.execute(_DELIVERIES, {"study": study_id})}


def enrolled_by_month(db: Connection, study_id: str, zone: str) -> dict[str, int]:
    earliest, latest = db.execute(_ENROLMENT_SPAN, {"study": study_id}).one()
    starts = _month_starts(earliest, latest, zone) if earliest else {}
    counts = db.execute(_BY_MONTH, {"study": study_id, "starts": list(starts.values())})
    months = list(starts)
    return {months[number - 1]: count for number, count in counts}


def _month_starts(earliest: datetime, latest: datetime, zone: str) -> dict[str, datetime]:
    """When each local month begins, from that of one instant to that of the other."""
    starts = {}
    first = earliest.astimezone(ZoneInfo(zone)).date().replace(day=1)
    while (begins := local_instant(first, time(), zone)) <= latest:
        starts[f"{first:%Y-%m}"] = begins
        first = (first + timedelta(days=31)).replace(day=1)
    return starts


def reasons(db: Connection, study_id: str, limit: int) -> list[Reason]:
    """Why people are withdrawn, excluded or erased. The commonest come first."""
    return [Reason(*row) for row in db.execute(_REASONS, {"study": study_id, "limit": limit})]


def action_counts(db: Connection, study_id: str) -> dict[str, int]:
    return {row[0]: row[1] for row in db.execute(_ACTIONS, {"study": study_id})}


def incident_counts(db: Connection, study_id: str) -> list[IncidentCount]:
    return [IncidentCount(*row) for row in db.execute(_INCIDENTS, {"study": study_id})]
