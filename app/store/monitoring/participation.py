"""Who takes part, and how fully: in the whole study, and in its groups."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from sqlalchemy import Connection

from app.store.cancelled import STANDS
from app.store.monitoring.moments import (
    IN_COMPONENT,
    PEOPLE,
    THEIR_COUNTS,
    THEIRS,
    Moment,
    Phase,
    run,
)
from app.store.randomised import RANDOMISED
from app.store.rewards_in_force import IN_FORCE


@dataclass(frozen=True)
class Totals:
    """Over everyone who is not excluded."""

    points: int
    lost: int
    decisions: int
    reports: int
    outcomes_due: int
    outcomes: int
    by_quarter: list[int]  # participants with an adherence below 25%, below 50%, below 75%, above


class GroupCounts(NamedTuple):
    """Of those in a group who are not excluded."""

    enrolled: int
    withdrawn: int
    points: int
    decisions: int
    outcomes_due: int
    outcomes: int
    randomised: int
    randomised_sent: int
    sent: int  # also those that are always sent


_BY_ATTRIBUTE = f"""
SELECT coalesce(a.attributes -> :name, CASE WHEN :name IS NULL THEN to_jsonb(arm) END), count(*),
       count(*) FILTER (WHERE status = 'withdrawn'), sum(points), sum(decisions),
       sum(outcomes_due), sum(outcomes), sum(randomised), sum(randomised_sent), sum(sent)
FROM {PEOPLE} LEFT JOIN LATERAL (
    SELECT attributes FROM attributes WHERE {THEIRS} ORDER BY version DESC LIMIT 1
) a ON true, {THEIR_COUNTS}, LATERAL (
    SELECT count(*) FILTER (WHERE {RANDOMISED}) AS randomised,
           count(*) FILTER (WHERE {RANDOMISED} AND action = 1) AS randomised_sent,
           count(*) FILTER (WHERE action = 1) AS sent
    FROM decisions d WHERE {THEIRS} AND {IN_COMPONENT} AND {STANDS}
) dose
WHERE NOT excluded GROUP BY 1
"""
_TOTALS = f"""
WITH each AS MATERIALIZED (
    SELECT counts.*,
           CASE WHEN outcomes_due > 0 THEN least(4 * outcomes / outcomes_due, 3) END AS quarter
    FROM {PEOPLE}, {THEIR_COUNTS} WHERE NOT excluded
)
SELECT CAST(coalesce(sum(points), 0) AS bigint), CAST(coalesce(sum(lost), 0) AS bigint),
       CAST(coalesce(sum(decisions), 0) AS bigint),
       CAST(coalesce(sum(reports), 0) AS bigint), CAST(coalesce(sum(outcomes_due), 0) AS bigint),
       CAST(coalesce(sum(outcomes), 0) AS bigint),
       ARRAY(SELECT (SELECT count(*) FROM each WHERE quarter = n) FROM generate_series(0, 3) n)
FROM each
"""
_FLOW = f"""
SELECT arm, phase, count(*), count(*) FILTER (WHERE NOT excluded AND EXISTS (
    SELECT FROM rewards w WHERE {THEIRS} AND {IN_FORCE}
))
FROM audit.participants p WHERE study_id = :study GROUP BY 1, 2
"""
_PHASES = f"SELECT phase, count(*) FROM {PEOPLE} GROUP BY 1"


def phases(db: Connection, moment: Moment) -> dict[Phase, int]:
    return {row[0]: row[1] for row in run(db, _PHASES, moment)}


def flow_by_arm(db: Connection, moment: Moment) -> dict[str, Counter[str]]:
    """How many are `allocated`, in each phase, and not excluded and `with a reward`."""
    flow = {arm: Counter[str]() for arm in moment.protocol.arms}
    for arm, phase, people, rewarded in run(db, _FLOW, moment) if flow else ():
        flow[arm].update({"allocated": people, phase: people, "with a reward": rewarded})
    return flow


def totals(db: Connection, moment: Moment) -> Totals:
    return Totals(*run(db, _TOTALS, moment).one())


def by_attribute(
    db: Connection, moment: Moment, name: str | None
) -> list[tuple[float | str | None, GroupCounts]]:
    """For each value as it was given; or, with None, for each arm."""
    rows = run(db, _BY_ATTRIBUTE, moment, name=name)
    return [(row[0], GroupCounts(*map(int, row[1:]))) for row in rows]
