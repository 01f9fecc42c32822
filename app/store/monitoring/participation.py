"""Who takes part, and how fully: in the whole study, and in its groups."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from sqlalchemy import Connection

from app.store.cancelled import NOT_CANCELLED
from app.store.monitoring.count_scope import (
    IN_COMPONENT,
    OF_PARTICIPANT,
    PARTICIPANT_COUNTS,
    PARTICIPANTS,
    CountScope,
    Phase,
    execute_for,
)
from app.store.monitoring.responses import ADHERED, ADHERENCE_DUE, QUESTION_COUNTS
from app.store.randomised import RANDOMISED
from app.store.rewards_in_force import IN_FORCE


@dataclass(frozen=True)
class Totals:
    """The counts of points and outcomes, over everyone who is not excluded."""

    points: int
    lost: int
    decisions: int
    reports: int
    outcomes_due: int
    outcomes: int
    by_quarter: list[int]  # participants with an adherence below 25%, below 50%, below 75%, above
    questions: int
    answers: int


class GroupCounts(NamedTuple):
    """The counts of one group of participants, without its excluded members."""

    enrolled: int
    withdrawn: int
    points: int
    decisions: int
    outcomes_due: int
    outcomes: int
    randomised: int
    randomised_sent: int
    sent: int  # including messages that are always sent
    questions: int
    answers: int


# Each value of the attribute :name, or each arm if that is NULL, and the fields of `GroupCounts`.
_BY_ATTRIBUTE = f"""
SELECT coalesce(a.attributes -> :name, CASE WHEN :name IS NULL THEN to_jsonb(arm) END), count(*),
       count(*) FILTER (WHERE status = 'withdrawn'), sum(points), sum(decisions),
       sum(outcomes_due), sum(outcomes), sum(randomised), sum(randomised_sent), sum(sent),
       sum(questions), sum(answers)
FROM {PARTICIPANTS} LEFT JOIN LATERAL (
    SELECT attributes FROM attributes WHERE {OF_PARTICIPANT} ORDER BY version DESC LIMIT 1
) a ON true, {PARTICIPANT_COUNTS}, {QUESTION_COUNTS}, LATERAL (
    SELECT count(*) FILTER (WHERE {RANDOMISED}) AS randomised,
           count(*) FILTER (WHERE {RANDOMISED} AND action = 1) AS randomised_sent,
           count(*) FILTER (WHERE action = 1) AS sent
    FROM decisions d WHERE {OF_PARTICIPANT} AND {IN_COMPONENT} AND {NOT_CANCELLED}
) dose
WHERE NOT excluded GROUP BY 1
"""
_TOTALS = f"""
WITH per_person AS MATERIALIZED (
    SELECT counts.*, asked.*, CASE
        WHEN {ADHERENCE_DUE} > 0 THEN least(4 * {ADHERED} / {ADHERENCE_DUE}, 3)
    END AS quarter
    FROM {PARTICIPANTS}, {PARTICIPANT_COUNTS}, {QUESTION_COUNTS} WHERE NOT excluded
)
SELECT CAST(coalesce(sum(points), 0) AS bigint), CAST(coalesce(sum(lost), 0) AS bigint),
       CAST(coalesce(sum(decisions), 0) AS bigint),
       CAST(coalesce(sum(reports), 0) AS bigint), CAST(coalesce(sum(outcomes_due), 0) AS bigint),
       CAST(coalesce(sum(outcomes), 0) AS bigint),
       ARRAY(
           SELECT (SELECT count(*) FROM per_person WHERE quarter = n) FROM generate_series(0, 3) n
       ),
       CAST(coalesce(sum(questions), 0) AS bigint), CAST(coalesce(sum(answers), 0) AS bigint)
FROM per_person
"""
# A condition on a participant `p`: they are not excluded, and have a reward.
HAS_A_REWARD = f"""NOT excluded AND EXISTS (
    SELECT FROM rewards w WHERE {OF_PARTICIPANT} AND {IN_FORCE}
)"""
# Each arm and phase, its participants, and how many of them have a reward.
_FLOW = f"""
SELECT arm, phase, count(*), count(*) FILTER (WHERE {HAS_A_REWARD})
FROM audit.participants p WHERE study_id = :study GROUP BY 1, 2
"""
_PHASES = f"SELECT phase, count(*) FROM {PARTICIPANTS} GROUP BY 1"


def phases(db: Connection, moment: CountScope) -> dict[Phase, int]:
    """Return how many participants are in each phase."""
    return {row[0]: row[1] for row in execute_for(db, _PHASES, moment)}


def flow_by_arm(db: Connection, moment: CountScope) -> dict[str, Counter[str]]:
    """Count each arm's participants: all `allocated`, by phase, and those `with a reward`.

    The last count leaves out the excluded. A study without arms gives {}.
    """
    flow = {arm: Counter[str]() for arm in moment.protocol.arms}
    if not flow:
        return flow
    for arm, phase, people, rewarded in execute_for(db, _FLOW, moment):
        flow[arm].update({"allocated": people, phase: people, "with a reward": rewarded})
    return flow


def totals(db: Connection, moment: CountScope) -> Totals:
    """Return the counts of the points and outcomes that were due so far, and that came."""
    return Totals(*execute_for(db, _TOTALS, moment).one())


def by_attribute(
    db: Connection, moment: CountScope, name: str | None
) -> list[tuple[float | str | None, GroupCounts]]:
    """Return the counts for each value of the attribute as given, or each arm if `name` is None."""
    rows = execute_for(db, _BY_ATTRIBUTE, moment, name=name)
    return [(row[0], GroupCounts(*map(int, row[1:]))) for row in rows]
