"""A study's last days in numbers, and its mean reward on each day."""

from dataclasses import dataclass
from datetime import date, timedelta
from typing import NamedTuple

from sqlalchemy import Connection

from app.store.cancelled import STANDS
from app.store.monitoring.moments import (
    IN_ARM,
    IN_COMPONENT,
    PEOPLE,
    THEIR_POINTS,
    THEIRS,
    Moment,
    run,
)
from app.store.randomised import RANDOMISED
from app.store.rewards_in_force import IN_FORCE
from app.trial.schedule.points import EVERY_DAY


@dataclass(frozen=True)
class Messages:
    sent: int  # also those that are always sent
    expected: float
    randomised: int
    randomised_sent: int


@dataclass(frozen=True)
class Day:
    """One date, in each participant's own zone. It counts what is due by the end of it."""

    date: date
    participants: int
    messages: Messages | None  # None for blinded staff
    points: int = 0
    decisions: int = 0
    lost: int = 0
    events: int = 0  # decided, and not among `decisions`
    outcomes_due: int = 0
    outcomes: int = 0


class MeanReward(NamedTuple):
    day: int  # of the participants' own
    mean: float
    rewards: int


# Those who can have a point from the date :since on. The trial may once have been longer.
_RECENT = """NOT excluded AND start_date > CAST(:since AS date) - (
    SELECT max(CAST(CAST(document AS jsonb) ->> 'days' AS int)) FROM protocols
    WHERE study_id = :study
)"""
_PARTICIPANTS = f"""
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
_POINTS = f"""
WITH counted AS (
    SELECT date, outcome_date, count(contact) AS points,
           count(*) FILTER (WHERE contact = 'made') AS decisions,
           count(*) FILTER (WHERE point.status = 'lost') AS lost,
           count(*) FILTER (WHERE triggered AND point.status = 'decided') AS events,
           count(outcome) AS outcomes_due, count(*) FILTER (WHERE outcome = 'received') AS outcomes
    FROM (SELECT participant_id, start_date FROM {PEOPLE} WHERE {_RECENT}) p, LATERAL (
        SELECT * FROM {THEIR_POINTS}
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
) each GROUP BY 1
"""
_MESSAGES = f"""
SELECT start_date + d.day - 1, sum(action), sum(probability), count(*) FILTER (WHERE {RANDOMISED}),
       count(*) FILTER (WHERE {RANDOMISED} AND action = 1)
FROM (SELECT participant_id, start_date FROM {PEOPLE} WHERE {_RECENT}) p, LATERAL (
    SELECT * FROM decisions d
    WHERE {THEIRS} AND index > :each * (CAST(:since AS date) - start_date)
      AND {IN_COMPONENT} AND {STANDS} OFFSET 0
) d
GROUP BY 1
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
    """The study's today, and then so many dates before it."""
    schedule = moment.protocol.schedule
    dates = [moment.today - timedelta(days) for days in range(back + 1)]
    design = {"days": schedule.days, "day_start": schedule.day_starts_at, "now": moment.now}
    people = {row[0]: row[1] for row in run(db, _PARTICIPANTS, moment, since=dates[-1], **design)}
    # The first date has the outcomes of the points before it.
    is_daily = all(slot.weekdays == EVERY_DAY for slot in schedule.slots)
    since = dates[-1] - timedelta(1 if is_daily else 7)
    points = {row[0]: row[1] for row in run(db, _POINTS, moment, since=since)}
    sent = run(db, _MESSAGES, moment, since=dates[-1], each=schedule.each_day)
    messages = {row[0]: Messages(*row[1:]) for row in sent}
    return [
        Day(day, people.get(day, 0), messages.get(day, Messages(0, 0, 0, 0)), *points.get(day, ()))
        for day in dates
    ]


def mean_rewards(db: Connection, moment: Moment) -> list[MeanReward]:
    """Of the component that is asked for, or else of the one that learns."""
    component = moment.component or moment.protocol.learning_component
    rows = run(db, _MEAN_REWARDS, moment, of=component, each=moment.protocol.schedule.each_day)
    return [MeanReward(*row) for row in rows]
