"""A study's last days in numbers, and its mean reward on each day."""

from dataclasses import dataclass
from datetime import date, timedelta
from typing import NamedTuple

from sqlalchemy import Connection

from app.store.cancelled import NOT_CANCELLED
from app.store.monitoring.count_scope import (
    IN_ARM,
    IN_COMPONENT,
    OF_PARTICIPANT,
    PARTICIPANT_POINTS,
    PARTICIPANTS,
    CountScope,
    execute_for,
)
from app.store.monitoring.responses import QUESTIONS
from app.store.randomised import RANDOMISED
from app.store.rewards_in_force import IN_FORCE


@dataclass(frozen=True)
class Messages:
    """The messages of one date: how many were sent, and how many were expected."""

    sent: int  # including messages that are always sent
    expected: float  # the sum of the probabilities
    randomised: int
    randomised_sent: int


@dataclass(frozen=True)
class Day:
    """The counts of what is due by the end of one date, in each participant's own zone."""

    date: date
    participants: int
    messages: Messages | None  # None for blinded staff
    points: int = 0
    decisions: int = 0
    lost: int = 0
    events: int = 0  # decided triggered points, which `decisions` leaves out
    outcomes_due: int = 0
    outcomes: int = 0
    questions: int = 0  # of this date's points, as far as they have closed
    answers: int = 0


class MeanReward(NamedTuple):
    """The mean and the number of the rewards on one day of the trial."""

    day: int  # counted from each participant's start date
    mean: float
    rewards: int


# The participants who can have a point from :since on. The trial may once have been longer.
_RECENT = """NOT excluded AND start_date > CAST(:since AS date) - (
    SELECT max(CAST(CAST(document AS jsonb) ->> 'days' AS int)) FROM protocols
    WHERE study_id = :study
)"""
# Each date, and how many participants were in the trial on it.
_PARTICIPANTS_BY_DATE = f"""
SELECT date, CAST(sum(people) AS bigint) FROM (
    SELECT timezone, greatest(start_date, consent_start_date) AS first_date,
           least(start_date + :days - 1, consent_end_date) AS last_date,
           CASE WHEN status = 'withdrawn' THEN status_since END AS withdrawn_at, count(*) AS people
    FROM participants WHERE study_id = :study AND NOT excluded AND {IN_ARM} GROUP BY 1, 2, 3, 4
) alike JOIN local_days USING (timezone)
WHERE day_starts_at = :day_start AND date >= :since AND date BETWEEN first_date AND last_date
  AND begins <= least(:now, withdrawn_at, (
      SELECT status_since FROM studies WHERE id = :study AND status = 'closed'
  ))
GROUP BY 1
"""
# Each date, and an array of the counts in `Day`. An outcome counts on the date that it is due. That
# of a dispatched point does not wait for the next report, so it counts on the point's own date.
_POINTS_BY_DATE = f"""
WITH counted AS (
    SELECT date, CASE
               WHEN :is_dispatched AND NOT component = ANY (CAST(:asked_components AS text[]))
               THEN date ELSE outcome_date
           END AS outcome_date, count(contact) AS points,
           count(*) FILTER (WHERE contact = 'made') AS decisions,
           count(*) FILTER (WHERE point.status = 'lost') AS lost,
           count(*) FILTER (WHERE triggered AND point.status = 'decided') AS events,
           count(outcome) AS outcomes_due, count(*) FILTER (WHERE outcome = 'received') AS outcomes
    FROM (SELECT participant_id, start_date FROM {PARTICIPANTS} WHERE {_RECENT}) p, LATERAL (
        SELECT * FROM {PARTICIPANT_POINTS}
        AND week > (CAST(:since AS date) - p.start_date) / 7 AND date >= :since OFFSET 0
    ) point
    GROUP BY 1, 2
)
SELECT date, CAST(ARRAY[sum(points), sum(decisions), sum(lost), sum(events), sum(outcomes_due),
                        sum(outcomes)] AS bigint[])
FROM (
    SELECT date, points, decisions, lost, events, 0 AS outcomes_due, 0 AS outcomes FROM counted
    UNION ALL
    SELECT outcome_date, 0, 0, 0, 0, outcomes_due, outcomes FROM counted
) dated GROUP BY 1
"""
# Each date, and the fields of `Messages`.
_MESSAGES_BY_DATE = f"""
SELECT start_date + d.day - 1, sum(action), sum(probability), count(*) FILTER (WHERE {RANDOMISED}),
       count(*) FILTER (WHERE {RANDOMISED} AND action = 1)
FROM (SELECT participant_id, start_date FROM {PARTICIPANTS} WHERE {_RECENT}) p, LATERAL (
    SELECT * FROM decisions d
    WHERE {OF_PARTICIPANT} AND index > :points_per_day * (CAST(:since AS date) - start_date)
      AND {IN_COMPONENT} AND {NOT_CANCELLED} OFFSET 0
) d
GROUP BY 1
"""
# Each date, its closed questions, and how many of them were answered.
_QUESTIONS_BY_DATE = f"""
SELECT start_date + day - 1, count(*), count(*) FILTER (WHERE is_answered)
FROM (SELECT participant_id, start_date FROM {PARTICIPANTS} WHERE {_RECENT}) p, LATERAL {QUESTIONS}
WHERE start_date + day - 1 >= :since GROUP BY 1
"""
_MEAN_REWARDS = f"""
SELECT (index - 1) / :points_per_day + 1, avg(reward), count(*)
FROM rewards w JOIN participants p ON (p.study_id, p.id) = (w.study_id, w.participant_id)
WHERE w.study_id = :study AND NOT excluded AND {IN_ARM} AND {IN_FORCE}
  AND (index - 1) % :points_per_day + 1 IN (
      SELECT position FROM audit.slots
      WHERE study_id = :study AND component IS NOT DISTINCT FROM :rewarded_component
  )
GROUP BY 1 ORDER BY 1
"""


def by_date(db: Connection, moment: CountScope, back: int) -> list[Day]:
    """Return the counts of the study's today, and then of the `back` dates before it."""
    schedule = moment.protocol.schedule
    dates = [moment.today - timedelta(days) for days in range(back + 1)]
    earliest = dates[-1]

    design = {"days": schedule.days, "day_start": schedule.day_starts_at, "now": moment.now}
    rows = execute_for(db, _PARTICIPANTS_BY_DATE, moment, since=earliest, **design)
    people = {row[0]: row[1] for row in rows}

    # The earliest date has the outcomes of the points before it.
    since = earliest - timedelta(schedule.longest_gap)
    rows = execute_for(db, _POINTS_BY_DATE, moment, since=since)
    point_counts = {row[0]: row[1] for row in rows}

    rows = execute_for(
        db, _MESSAGES_BY_DATE, moment, since=earliest, points_per_day=schedule.slots_per_day
    )
    messages = {row[0]: Messages(*row[1:]) for row in rows}
    no_messages = Messages(sent=0, expected=0, randomised=0, randomised_sent=0)

    asked = {}
    if moment.protocol.asks_questions:
        rows = execute_for(db, _QUESTIONS_BY_DATE, moment, since=earliest)
        asked = {row[0]: {"questions": row[1], "answers": row[2]} for row in rows}
    return [
        Day(
            day,
            people.get(day, 0),
            messages.get(day, no_messages),
            *point_counts.get(day, ()),
            **asked.get(day, {}),
        )
        for day in dates
    ]


def mean_rewards(db: Connection, moment: CountScope) -> list[MeanReward]:
    """Return each trial day's mean reward, in the chosen component or else the learning one."""
    component = moment.component or moment.protocol.learning_component
    rows = execute_for(
        db,
        _MEAN_REWARDS,
        moment,
        rewarded_component=component,
        points_per_day=moment.protocol.schedule.slots_per_day,
    )
    return [MeanReward(*row) for row in rows]
