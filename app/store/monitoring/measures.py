"""The queries behind the monitors.

Each function's `window` holds its query's parameters: `study`, `since` and `now`, and any others
that its docstring names.
"""

from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection, text

from app.postgres.records import all_as, one_as
from app.store.cancelled import NOT_CANCELLED
from app.store.monitoring.responses import LAST_CONTACT
from app.store.randomised import RANDOMISED
from app.store.rewards_in_force import IN_FORCE

# The participants from whom a report was due all the time between :since and :now: in the arms
# :arms, or in any if that is NULL.
_FROM_EXPECTED_TO_REPORT = """
FROM audit.participants p
WHERE p.study_id = :study AND NOT p.excluded AND p.status = 'active' AND NOT p.opted_out
  AND greatest(p.enrolled_at, p.status_since, p.takes_part_from) <= :since
  AND p.takes_part_until > :now AND (CAST(:arms AS text[]) IS NULL OR p.arm = ANY (:arms))
"""
_NOT_EXCLUDED = """
study_id = :study
AND participant_id NOT IN (SELECT id FROM participants WHERE study_id = :study AND excluded)
"""
_OF_COMPONENT = "component IS NOT DISTINCT FROM :component"

_NO_DECISIONS = text(f"""
SELECT count(*) {_FROM_EXPECTED_TO_REPORT} AND NOT EXISTS (
    SELECT FROM decisions WHERE {_NOT_EXCLUDED} AND decided_at > :since AND {_OF_COMPONENT}
) AND NOT (:ahead AND EXISTS (  -- nor does anyone hold decisions that they fetched earlier
    SELECT FROM decisions d
    JOIN participants person ON (person.study_id, person.id) = (:study, participant_id)
    JOIN local_days local_day ON (local_day.timezone, local_day.day_starts_at, local_day.date)
        = (person.timezone, :day_start, person.start_date + d.day - 1)
    WHERE d.study_id = :study AND decided_at > :since - interval '15 days' AND {_OF_COMPONENT}
      AND origin = 'ahead' AND local_day.ends > :since
))
""")
# Where the service makes all the reports, only someone who was asked something can be silent.
_SILENT = text(f"""
SELECT p.participant_id {_FROM_EXPECTED_TO_REPORT}
AND :since >= coalesce({LAST_CONTACT}, '-infinity') AND (:expects_reports OR EXISTS (
    SELECT FROM outbox WHERE (study_id, participant_id) = (:study, p.participant_id)
    AND type = 'question' AND may_have_gone AND closed_at > :since
)) AND NOT EXISTS (
    SELECT FROM staff_actions WHERE (study_id, subject) = (:study, p.participant_id)
    AND action = 'opt_in' AND changed_at > :since
)
ORDER BY 1
""")
_RANDOMISED_COUNTS = text(f"""
SELECT participant_id, count(*) AS points, sum(action) AS sent, sum(probability) AS expected
FROM decisions d
WHERE {_NOT_EXCLUDED} AND decided_at > :since AND {RANDOMISED} AND {NOT_CANCELLED} GROUP BY 1
""")
# Each participant whose decisions have gone on from before :due until after it, and whether none
# has a reward. Rewards that arrive for older decisions show that a slow upload still works.
_UNREWARDED = text(f"""
SELECT participant_id, CASE WHEN count(w.index) > 0 THEN false ELSE NOT EXISTS (
    SELECT FROM rewards late WHERE late.study_id = :study
    AND late.participant_id = d.participant_id AND late.received_at > :due
    AND (CAST(:component AS text) IS NULL OR :component = (
        SELECT component FROM decisions rewarded
        WHERE (rewarded.study_id, rewarded.participant_id, rewarded.index)
            = (late.study_id, late.participant_id, late.index)
    ))
) END
FROM (
    SELECT * FROM decisions d
    WHERE {_NOT_EXCLUDED} AND decided_at > :since AND available AND {NOT_CANCELLED}
    AND (CAST(:component AS text) IS NULL OR component = :component)
) d
LEFT JOIN rewards w USING (study_id, participant_id, index)
GROUP BY d.participant_id HAVING min(decided_at) <= :due AND max(decided_at) > :due ORDER BY 1
""")
# A phone that was offline sends its stale requests all at once, so only requests that came over
# half a day or more count.
_ALWAYS_STALE = text(f"""
SELECT participant_id FROM decisions d
WHERE {_NOT_EXCLUDED} AND decided_at > :since AND {NOT_CANCELLED} AND origin <> 'dispatched'
GROUP BY 1
HAVING bool_and(unavailable_reason IS NOT DISTINCT FROM 'stale')
   AND max(decided_at) - min(decided_at) >= interval '12 hours' ORDER BY 1
""")
_DAILY_REWARDS = text(f"""
SELECT participant_id, array_agg(low ORDER BY day) AS lows, array_agg(high ORDER BY day) AS highs
FROM (
    SELECT participant_id, day, min(reward) AS low, max(reward) AS high
    FROM (
        SELECT * FROM decisions WHERE {_NOT_EXCLUDED} AND decided_at > :since AND {_OF_COMPONENT}
    ) d
    JOIN rewards w USING (study_id, participant_id, index)
    WHERE {IN_FORCE} GROUP BY participant_id, day
) days GROUP BY 1 ORDER BY 1
""")

_RULES_USED = text("""
SELECT DISTINCT protocol_version, component, stages FROM decisions
WHERE study_id = :study AND decided_at > :since ORDER BY 1, 2, 3
""")
_OUT_OF_BOUNDS = text(f"""
SELECT count(*) FROM decisions d
WHERE study_id = :study AND protocol_version = :version AND decided_at > :since AND {_OF_COMPONENT}
AND stages IS NOT DISTINCT FROM CAST(:stages AS jsonb) AND (:arm IS NULL OR participant_id IN (
    SELECT id FROM participants WHERE study_id = :study AND arm = :arm
)) AND {NOT_CANCELLED} AND NOT CASE
    WHEN NOT available THEN probability = 0
    WHEN warm_up THEN probability = :warm_up
    WHEN fallback AND :fallback IS NOT NULL THEN probability = :fallback
    ELSE probability BETWEEN :lower AND :upper
END
""")
_RECENT = text(f"""
SELECT count(*) FILTER (WHERE fallback) AS fallbacks,
       coalesce(sum(action) FILTER (WHERE {_NOT_EXCLUDED}), 0) AS sent, (
    SELECT count(*) FROM (
        SELECT FROM deliveries JOIN decisions d USING (study_id, participant_id, index)
        WHERE {_NOT_EXCLUDED} AND received_at > :since AND action = 1 AND {NOT_CANCELLED}
        GROUP BY participant_id, index
        HAVING bool_or(status = 'failed')
           AND NOT bool_or(status IN ('shown', 'opened', 'delivered'))
    ) undelivered
) AS failed
FROM decisions d WHERE study_id = :study AND decided_at > :since AND {NOT_CANCELLED}
""")
_LAST_FRESH_START = text("""
SELECT max(changed_at) FROM staff_actions WHERE study_id = :study AND after IS NOT NULL
AND (action = 'reopen_study' OR after ? 'lost_until'
     OR action = 'amend_protocol' AND details ?| :keys)
""")


class Randomised(NamedTuple):
    """One participant's randomised points, and the messages sent and expected at them."""

    participant_id: str
    points: int
    sent: int
    expected: float


class DailyRewards(NamedTuple):
    """One participant's lowest and highest reward on each day, oldest first."""

    participant_id: str
    lows: list[float]
    highs: list[float]


class RecentCounts(NamedTuple):
    """How many decisions fell back, how many messages were sent, and how many only failed."""

    fallbacks: int
    sent: int
    failed: int


def count_waiting_if_no_decisions(db: Connection, **window: object) -> int:
    """Return how many participants should have had decisions, if nobody had one; otherwise 0.

    The window also has `component`, `day_start`, and `ahead`: whether the study decides ahead.
    """
    return int(db.scalar(_NO_DECISIONS, window))


def silent(db: Connection, **window: object) -> list[str]:
    """Return the ids of the participants who should have made contact in the window, and did not.

    The window also has `dispatching_of` the protocol, and whether it `expects_reports` from phones.
    """
    return list(db.scalars(_SILENT, window))


def always_stale(db: Connection, **window: object) -> list[str]:
    """Return the ids of the participants whose every request, over half a day, was stale."""
    return list(db.scalars(_ALWAYS_STALE, window))


def randomised(db: Connection, **window: object) -> list[Randomised]:
    """Return the counts of each participant's randomised points in the window."""
    return all_as(Randomised, db.execute(_RANDOMISED_COUNTS, window))


def unrewarded(db: Connection, **window: object) -> dict[str, bool]:
    """Return, by participant, whether their decisions in the window have gone without rewards.

    The window also has `due`. Only participants with decisions before and after it are listed. If
    its `component` is None, a reward of any component counts.
    """
    return {row[0]: row[1] for row in db.execute(_UNREWARDED, window)}


def daily_rewards(db: Connection, **window: object) -> list[DailyRewards]:
    """Return each participant's daily range of rewards, in the window's `component`."""
    return all_as(DailyRewards, db.execute(_DAILY_REWARDS, window))


def rules_used(
    db: Connection, **window: object
) -> list[tuple[int, str | None, dict[str, str] | None]]:
    """Return each (protocol version, component, stages' arms) with a decision in the window."""
    return [(row[0], row[1], row[2]) for row in db.execute(_RULES_USED, window)]


def out_of_bounds(db: Connection, **window_and_bounds: object) -> int:
    """Count the decisions in the window whose probability their protocol does not allow.

    `version`, `arm`, `stages` (as JSON) and `component` choose the decisions. `lower`, `upper`,
    `warm_up` and `fallback` are the probabilities that are allowed.
    """
    return int(db.scalar(_OUT_OF_BOUNDS, window_and_bounds))


def recent_counts(db: Connection, **window: object) -> RecentCounts:
    """Return the numbers of fallbacks, messages and failed deliveries in the window."""
    return one_as(RecentCounts, db.execute(_RECENT, window))


def last_fresh_start(db: Connection, study_id: str, keys: list[str]) -> datetime | None:
    """Return when the study was last reopened, restored after a loss, or amended in these keys."""
    moment: datetime | None = db.scalar(_LAST_FRESH_START, {"study": study_id, "keys": keys})
    return moment
