"""What a study's results and its board's report are made from. The excluded are left out."""

from collections.abc import Sequence
from datetime import datetime, time, timedelta
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

from sqlalchemy import Connection, Row, TextClause, text

from app.store.cancelled import HAS_COME, NOT_CANCELLED
from app.store.id_ranges import IN_RANGE, IdRange
from app.store.randomised import RANDOMISED
from app.store.rewards_in_force import IN_FORCE
from app.trial.schedule.calendar import local_instant

_NOT_EXCLUDED = (
    "participant_id NOT IN (SELECT id FROM participants WHERE study_id = :study AND excluded)"
)
# The component's decisions whose probability is far enough from 0 and 1 to be analysed.
_ANALYSED = f"""{HAS_COME} AND available AND least(probability, 1 - probability) >= :smallest
AND component IS NOT DISTINCT FROM :component"""
_MEAN_PROBABILITY = text(f"""
SELECT avg(probability) FROM decisions d JOIN rewards w USING (study_id, participant_id, index)
WHERE study_id = :study AND {IN_FORCE} AND {_ANALYSED} AND {_NOT_EXCLUDED}
""")
# The latest revision of the further outcome `:outcome`, or else of the reward, at a decision `d`.
# It is looked up by its key: a join takes quadratic time when the planner's statistics do not know
# the study yet.
_VALUE = """CASE WHEN CAST(:outcome AS text) IS NULL THEN (
    SELECT reward FROM rewards w
    WHERE (w.study_id, w.participant_id, w.index) = (d.study_id, d.participant_id, d.index)
    ORDER BY revision DESC LIMIT 1
) ELSE (
    SELECT value FROM outcomes o WHERE name = :outcome
    AND (o.study_id, o.participant_id, o.index) = (d.study_id, d.participant_id, d.index)
    ORDER BY revision DESC LIMIT 1
) END"""
_MEAN_PROBABILITY_WITH_OUTCOME = text(f"""
SELECT avg(probability) FROM decisions d
WHERE study_id = :study AND {_VALUE} IS NOT NULL AND {_ANALYSED} AND {_NOT_EXCLUDED}
""")


def _observations_of(values: str) -> TextClause:
    """Build the query behind `observations`. `values` selects every revision of the outcome."""
    return text(f"""
SELECT dense_rank() OVER (ORDER BY participant_id), value, action, probability, index,
       CASE WHEN jsonb_typeof(state -> :state) = 'number' THEN CAST(state ->> :state AS float8)
            ELSE array_position(CAST(:values AS text[]), state ->> :state) - 1 END
FROM (SELECT * FROM decisions WHERE {IN_RANGE}) d LEFT JOIN (
    SELECT DISTINCT ON (participant_id, index) participant_id, index, value FROM ({values}) v
    WHERE {IN_RANGE} ORDER BY participant_id, index, revision DESC
) w USING (participant_id, index)
WHERE {_ANALYSED} AND participant_id NOT IN (
    SELECT id FROM participants WHERE study_id = :study AND id > :after AND id <= :last AND excluded
)
""")


_REWARD_OBSERVATIONS = _observations_of("SELECT *, reward AS value FROM rewards")
_OUTCOME_OBSERVATIONS = _observations_of("SELECT * FROM outcomes WHERE name = :outcome")
# The four counts that `responses` returns.
_RESPONSES = text(f"""
WITH seen AS (
    SELECT action, {_VALUE} AS reward, count(*) AS points FROM decisions d
    WHERE study_id = :study AND {RANDOMISED} AND {HAS_COME} AND {_NOT_EXCLUDED}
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
# The fields of `Dose`, summed over each participant's days.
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
    FROM decisions d WHERE study_id = :study AND {_NOT_EXCLUDED} AND {NOT_CANCELLED}
    GROUP BY participant_id, day
) days
""")
# The fields of `ArmDose`, for one component or for all. An arm that has nobody yet has a row too.
_DOSE_BY_ARM = text(f"""
SELECT arm, count(DISTINCT p.id) AS participants, count(days.day) AS days,
       CAST(coalesce(sum(sent), 0) AS bigint) AS messages, coalesce(max(sent), 0) AS most_in_a_day,
       CAST(coalesce(sum(randomised), 0) AS bigint) AS randomised,
       CAST(coalesce(sum(randomised_sent), 0) AS bigint) AS randomised_sent
FROM unnest(CAST(:arms AS text[])) WITH ORDINALITY arms (arm, place)
LEFT JOIN (SELECT id, arm FROM participants WHERE study_id = :study AND NOT excluded) p USING (arm)
LEFT JOIN (
    SELECT participant_id, day, sum(action) AS sent,
           count(*) FILTER (WHERE {RANDOMISED}) AS randomised,
           sum(action) FILTER (WHERE {RANDOMISED}) AS randomised_sent
    FROM decisions d WHERE study_id = :study AND {NOT_CANCELLED}
      AND (CAST(:component AS text) IS NULL OR component = :component)
    GROUP BY participant_id, day
) days ON days.participant_id = p.id
GROUP BY arm, place ORDER BY place
""")
_KINDS = text(f"""
SELECT message, count(*) FROM decisions d
WHERE study_id = :study AND message IS NOT NULL AND {_NOT_EXCLUDED} AND {NOT_CANCELLED}
GROUP BY 1 ORDER BY 1
""")
_LEVELS = text(f"""
SELECT key, value ->> 'level', count(*) FROM decisions d, jsonb_each(factors)
WHERE study_id = :study AND factors IS NOT NULL AND {_NOT_EXCLUDED} AND {NOT_CANCELLED}
GROUP BY 1, 2 ORDER BY 1, 2
""")
# How many messages got each status, counting only the furthest that each one reached.
_DELIVERIES = text(f"""
SELECT CASE WHEN stands THEN status ELSE 'shown, though cancelled or not assigned' END, count(*)
FROM (
    SELECT DISTINCT ON (participant_id, index) status, action = 1 AND {NOT_CANCELLED} AS stands
    FROM deliveries JOIN decisions d USING (study_id, participant_id, index)
    WHERE study_id = :study AND {_NOT_EXCLUDED}
      AND (action = 1 AND {NOT_CANCELLED} OR status <> 'failed')
    ORDER BY participant_id, index, array_position(
        ARRAY['opened', 'shown', 'delivered', 'failed', 'sent', 'unknown', 'stopped'], status
    )
) furthest GROUP BY 1 ORDER BY 1
""")
_ENROLMENT_SPAN = text("""
SELECT min(enrolled_at), max(enrolled_at) FROM participants WHERE study_id = :study
""")
# Enrolments by the number, from 1, of the month in :starts that they fall in.
_BY_MONTH = text("""
SELECT width_bucket(enrolled_at, CAST(:starts AS timestamptz[])), count(*) FROM participants
WHERE study_id = :study GROUP BY 1 ORDER BY 1
""")
# How many participants are erased, excluded or withdrawn, by the latest reason logged for it.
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
) latest_reasons GROUP BY 1, 2 ORDER BY 3 DESC, 1, 2 LIMIT :limit
""")
_ACTIONS = text("SELECT action, count(*) FROM staff_actions WHERE study_id = :study GROUP BY 1")
_INCIDENTS = text("""
SELECT kind, severity, count(*), count(*) FILTER (WHERE status <> 'resolved') FROM incidents
WHERE study_id = :study GROUP BY 1, 2
ORDER BY array_position(ARRAY['red', 'yellow'], severity), 1
""")


class Dose(NamedTuple):
    """How many messages a study's participants were sent, and how likely those were."""

    days: int  # participant-days with a decision
    messages: int  # including messages that are always sent
    most_in_a_day: int
    randomised: int
    randomised_sent: int
    expected: float  # the sum of the probabilities
    fallbacks: int
    lowest_probability: float | None  # among the randomised points
    highest_probability: float | None


class Reason(NamedTuple):
    """How many participants are withdrawn, excluded or erased for one reason."""

    standing: str
    reason: str | None
    participants: int


class IncidentCount(NamedTuple):
    """How many incidents of one kind and severity a study has had."""

    kind: str
    severity: str
    in_all: int
    unresolved: int


def mean_probability(
    db: Connection, study_id: str, smallest: float, component: str | None, outcome: str | None
) -> float | None:
    """Return the mean probability of the component's randomised points with an outcome, or None.

    The outcome is the reward, unless a further one is named. A point whose probability is closer
    than `smallest` to 0 or 1 is left out.
    """
    mean: float | None = db.scalar(
        _MEAN_PROBABILITY_WITH_OUTCOME if outcome else _MEAN_PROBABILITY,
        {"study": study_id, "smallest": smallest, "component": component, "outcome": outcome},
    )
    return mean


def observations(
    db: Connection,
    ids: IdRange,
    smallest: float,
    component: str | None,
    outcome: str | None,
    state: str | None,
    values: list[str] | None,
) -> Sequence[Row[*tuple[Any, ...]]]:
    """Return a row for each randomised point of the component, for estimating its effect.

    The columns are a number for the participant within this range, the further `outcome` or else
    the reward, the action, the probability, the point's index, and the value of the state named by
    `state`. A category is given by its place among `values`. A point whose probability is closer
    than `smallest` to 0 or 1 is left out.
    """
    parameters = {"smallest": smallest, "component": component, "state": state, "values": values}
    query = _OUTCOME_OBSERVATIONS if outcome else _REWARD_OBSERVATIONS
    return db.execute(query, ids.bounds | parameters | {"outcome": outcome}).all()


def responses(
    db: Connection,
    study_id: str,
    component: str | None,
    since: datetime | None = None,
    outcome: str | None = None,
) -> list[int]:
    """Count the component's randomised points, and the responses, with and without a message.

    The four counts are: points with a message, responses among them, points without, and responses
    among those. A response is any value of the further `outcome`, or else of the reward, but the
    one that is commonest without a message.
    """
    parameters = {
        "study": study_id,
        "component": component,
        "since": since or "-infinity",
        "outcome": outcome,
    }
    return [int(count or 0) for count in db.execute(_RESPONSES, parameters).one()]


def dose(db: Connection, study_id: str) -> Dose:
    """Return the totals of the messages that the study has sent."""
    return Dose(*db.execute(_DOSE, {"study": study_id}).one())


def dose_by_arm(
    db: Connection, study_id: str, arms: list[str], component: str | None
) -> Sequence[Row[*tuple[Any, ...]]]:
    """Return the totals of the messages in each of these arms, of one component or else of all."""
    parameters = {"study": study_id, "arms": arms, "component": component}
    return db.execute(_DOSE_BY_ARM, parameters).all() if arms else []


def messages_by_kind(db: Connection, study_id: str) -> dict[str, int]:
    """Return how many messages of each kind were sent."""
    return {row[0]: row[1] for row in db.execute(_KINDS, {"study": study_id})}


def messages_by_level(db: Connection, study_id: str) -> dict[tuple[str, str], int]:
    """Return how many messages were sent with each factor's level, by (factor, level)."""
    return {(row[0], row[1]): row[2] for row in db.execute(_LEVELS, {"study": study_id})}


def deliveries(db: Connection, study_id: str) -> dict[str, int]:
    """Return how many messages were opened, only shown, or only reported as failed.

    Those that were shown without being assigned, or after being cancelled, are counted apart.
    """
    return {row[0]: row[1] for row in db.execute(_DELIVERIES, {"study": study_id})}


def enrolled_by_month(db: Connection, study_id: str, zone: str) -> dict[str, int]:
    """Return the number of enrolments in each month that has any, by "YYYY-MM" in this zone."""
    earliest, latest = db.execute(_ENROLMENT_SPAN, {"study": study_id}).one()
    starts = _month_starts(earliest, latest, zone) if earliest else {}
    counts = db.execute(_BY_MONTH, {"study": study_id, "starts": list(starts.values())})
    months = list(starts)
    return {months[number - 1]: count for number, count in counts}


def _month_starts(earliest: datetime, latest: datetime, zone: str) -> dict[str, datetime]:
    """Return when each local month begins, by "YYYY-MM", from `earliest`'s to `latest`'s."""
    starts = {}
    first = earliest.astimezone(ZoneInfo(zone)).date().replace(day=1)
    while (begins := local_instant(first, time(), zone)) <= latest:
        starts[f"{first:%Y-%m}"] = begins
        first = (first + timedelta(days=31)).replace(day=1)
    return starts


def reasons(db: Connection, study_id: str, limit: int) -> list[Reason]:
    """Return why people are withdrawn, excluded or erased, the commonest reasons first."""
    return [Reason(*row) for row in db.execute(_REASONS, {"study": study_id, "limit": limit})]


def action_counts(db: Connection, study_id: str) -> dict[str, int]:
    """Return how often each action appears in the study's staff log."""
    return {row[0]: row[1] for row in db.execute(_ACTIONS, {"study": study_id})}


def incident_counts(db: Connection, study_id: str) -> list[IncidentCount]:
    """Return the study's incident counts by kind, the gravest first."""
    return [IncidentCount(*row) for row in db.execute(_INCIDENTS, {"study": study_id})]
