"""A study's last days in numbers, and its mean reward on each day."""

from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

from sqlalchemy import Connection

from app.store.cancelled import STANDS
from app.store.monitoring.due_points import FIRSTS, is_scheduled
from app.store.monitoring.moments import (
    ANY_LOST,
    CONTACT,
    IN_ARM,
    LOST_OR_NEXT,
    Moment,
    run,
)
from app.store.rewards_in_force import IN_FORCE


@dataclass(frozen=True)
class Day:
    date: date
    participants: int
    points: int
    decisions: int
    outcomes_due: int
    outcomes: int
    randomised: int | None  # these three are None for blinded staff
    sent: int | None
    expected: float | None
    lost: int
    events: int  # decided, and not among `decisions`


class MeanReward(NamedTuple):
    day: int  # of the participants' own
    mean: float
    rewards: int


_BY_DATE = f"""
WITH dates AS (
    SELECT CAST(:today AS date) - back AS date FROM generate_series(0, :back) AS back
), recent AS (
    SELECT *, :each * (CAST(:today AS date) - :back - start_date) AS before FROM participants
    WHERE study_id = :study AND NOT excluded AND {IN_ARM}
      AND start_date + :days > CAST(:today AS date) - :back
), due AS (
    SELECT date, count(*) AS participants,
           count(*) * (CAST(:by_weekday AS int[]))[CAST(extract(isodow FROM date) AS int)]
               AS points,
           sum(CASE WHEN date - start_date >= 7 THEN 0 ELSE (
               SELECT count(*) FROM unnest({FIRSTS}) first
               WHERE (first - 1) / :each = date - start_date
           ) END) AS firsts
    FROM dates JOIN recent p ON (status <> 'withdrawn' OR status_since >= date)
    AND date < coalesce((
        SELECT CAST(status_since AT TIME ZONE (':' || :zone) AS date) FROM studies
        WHERE id = :study AND status = 'closed'
    ), 'infinity')
    AND date BETWEEN greatest(start_date, consent_start_date)
                 AND least(start_date + :days - 1, consent_end_date)
    GROUP BY 1
), lost AS (
    SELECT participant_id, lost.index, bool_or(is_point) AS is_point,
           bool_and(lost.index <> ALL ({FIRSTS})) AS has_outcome,
           p.start_date + (lost.index - 1) / :each AS date
    FROM recent p, {LOST_OR_NEXT}
    WHERE {ANY_LOST} AND (p.study_id, p.id) = (l.study_id, l.participant_id)
      AND {is_scheduled("l.index")} AND lost.index <= :each * :days GROUP BY 1, 2, 5
), not_due AS (
    SELECT date, count(*) FILTER (WHERE is_point) AS points,
           count(*) FILTER (WHERE has_outcome) AS outcomes
    FROM lost GROUP BY 1
), made AS (
    SELECT p.start_date + d.day - 1 AS date,
           count(*) FILTER (WHERE {is_scheduled("d.index")} AND {CONTACT}) AS decisions,
           count(*) FILTER (WHERE (d.index - 1) % :each >= :timed) AS events,
           sum(action) FILTER (WHERE {STANDS}) AS sent,
           count(*) FILTER (WHERE available AND {STANDS}) AS randomised,
           sum(probability) FILTER (WHERE {STANDS}) AS expected
    FROM recent p JOIN decisions d ON (d.study_id, d.participant_id) = (p.study_id, p.id)
    WHERE d.study_id = :study AND d.index > p.before
      AND (:component IS NULL OR component = :component)
      AND unavailable_reason IS DISTINCT FROM 'lost'
    GROUP BY 1
), known AS (
    SELECT p.start_date + (due.index - 1) / :each AS date, count(*) AS outcomes
    FROM recent p JOIN ({{outcomes}}) o ON (o.study_id, o.participant_id) = (p.study_id, p.id),
         LATERAL (SELECT {{due_at}}) due (index)
    WHERE o.study_id = :study AND o.index > p.before - :longest_gap
      AND due.index > p.before AND due.index <= :each * :days
      AND NOT EXISTS (SELECT FROM lost WHERE (participant_id, index) = (p.id, due.index))
    GROUP BY 1
)
SELECT date, coalesce(participants, 0), wanted.points, coalesce(decisions, 0), wanted.outcomes,
       least(coalesce(known.outcomes, 0), wanted.outcomes),
       coalesce(randomised, 0), coalesce(sent, 0), coalesce(expected, 0),
       coalesce(not_due.points, 0), coalesce(events, 0)
FROM dates LEFT JOIN due USING (date) LEFT JOIN made USING (date) LEFT JOIN known USING (date)
LEFT JOIN not_due USING (date), LATERAL (
    SELECT greatest(due.points - coalesce(not_due.points, 0), 0) AS points,
           CAST(greatest(due.points - firsts - coalesce(not_due.outcomes, 0), 0) AS bigint)
               AS outcomes
) wanted
ORDER BY date DESC
"""
_MEAN_REWARDS = f"""
SELECT (index - 1) / :each + 1, avg(reward), count(*)
FROM rewards w JOIN participants p ON (p.study_id, p.id) = (w.study_id, w.participant_id)
WHERE w.study_id = :study AND NOT excluded AND {IN_ARM} AND {IN_FORCE}
  AND (index - 1) % :each + 1 IN (
      SELECT position FROM audit.slots
      WHERE study_id = :study AND component IS NOT DISTINCT FROM :of
  )
GROUP BY 1 ORDER BY 1
"""


def by_date(db: Connection, moment: Moment, back: int) -> list[Day]:
    """Today first."""
    return [Day(*row) for row in run(db, _BY_DATE, moment, back=back)]


def mean_rewards(db: Connection, moment: Moment) -> list[MeanReward]:
    """Of the component that is asked for, or else of the one that learns."""
    component = moment.component or moment.protocol.learning_component
    return [MeanReward(*row) for row in run(db, _MEAN_REWARDS, moment, of=component)]
