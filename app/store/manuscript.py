"""What a trial's paper reports: each participant's course, and what the software did."""

from collections.abc import Iterator
from datetime import date, datetime
from typing import NamedTuple

from sqlalchemy import Connection, select, text

from app.store.cancelled import HAS_COME
from app.store.monitoring.count_scope import OF_PARTICIPANT, Phase
from app.store.monitoring.participation import HAS_A_REWARD
from app.store.randomised import RANDOMISED
from app.store.tables import participants
from app.trial.states.design import State

_PER_READ = 2_000
_ALWAYS_EXCLUDED = """p.excluded AND NOT EXISTS (
    SELECT FROM staff_actions WHERE (study_id, subject) = (:study, p.participant_id)
    AND before ->> 'excluded' = 'false' OFFSET 0
)"""
# Each record is looked up by its key. OFFSET 0 keeps the planner from reading a whole table for it.
_COURSES = text(f"""
SELECT p.participant_id, p.arm, p.arm_drawn, p.phase, p.start_date, p.timezone, p.day,
       p.consent_end_date, stored.log_position,
       {_ALWAYS_EXCLUDED},
       EXISTS (SELECT FROM decisions d WHERE {OF_PARTICIPANT} AND {HAS_COME} OFFSET 0),
       EXISTS (
           SELECT FROM decisions d WHERE {OF_PARTICIPANT} AND action = 1 AND {HAS_COME} OFFSET 0
       ),
       p.has_reward, coalesce(stored.stages, '{{}}'),
       ARRAY(
           SELECT stage FROM allocations
           WHERE {OF_PARTICIPANT} AND number > 0 AND basis = 'drawn_while_excluded'
       ),
       coalesce((
           SELECT jsonb_object_agg(stage, cause) FROM allocations
           WHERE {OF_PARTICIPANT} AND number > 0 AND cause IS NOT NULL
       ), '{{}}'),
       coalesce((SELECT attributes FROM attributes WHERE {OF_PARTICIPANT} AND version = 1), '{{}}'),
       stored.attributes_version > 1,
       CASE WHEN p.phase IN ('withdrawn', 'excluded') THEN (
           SELECT reason FROM staff_actions WHERE (study_id, subject) = (:study, p.participant_id)
           AND action = CASE p.phase WHEN 'withdrawn' THEN 'withdraw' ELSE 'exclude' END
           ORDER BY number DESC LIMIT 1
       ) END,
       least(CASE WHEN p.status = 'withdrawn' THEN p.status_since END, CASE WHEN p.opted_out THEN (
           SELECT changed_at FROM staff_actions
           WHERE (study_id, subject) = (:study, p.participant_id) AND action = 'opt_out'
           ORDER BY number DESC LIMIT 1
       ) END)
FROM (
    SELECT *, {HAS_A_REWARD} AS has_reward FROM audit.participants p WHERE study_id = :study
) p, LATERAL (
    SELECT * FROM participants WHERE (study_id, id) = (:study, p.participant_id) OFFSET 0
) stored
""").execution_options(yield_per=_PER_READ)
_DECISIONS = text(f"""
SELECT software_version, count(*), count(*) FILTER (WHERE {RANDOMISED}),
       count(*) FILTER (WHERE fallback)
FROM decisions d WHERE study_id = :study AND {HAS_COME}
  AND participant_id NOT IN (SELECT id FROM participants WHERE study_id = :study AND excluded)
GROUP BY 1 ORDER BY min(recorded_at), 1
""")
_UPDATES = text("""
SELECT learner, software_version, count(*), count(*) FILTER (WHERE restarted AND version > 1)
FROM policies WHERE study_id = :study AND version > 0
GROUP BY 1, 2 ORDER BY min(version)
""")
_ALWAYS_EXCLUDED_IDS = text(f"""
SELECT participant_id
FROM (SELECT id AS participant_id, excluded FROM participants WHERE study_id = :study) p
WHERE {_ALWAYS_EXCLUDED}
""")
_REWARDS = text("""
SELECT index, bool_and(reward IN (0, 1)) IS NOT FALSE, count(*) FILTER (WHERE revision = 1)
FROM rewards WHERE study_id = :study
  AND participant_id NOT IN (SELECT id FROM participants WHERE study_id = :study AND excluded)
GROUP BY index
""")
_EXCLUDED_AFTER_USE = text("""
SELECT count(*) FROM participants p WHERE study_id = :study AND excluded AND EXISTS (
    SELECT FROM reward_uses WHERE (study_id, participant_id) = (:study, p.id) OFFSET 0
)
""")


class Course(NamedTuple):
    """One participant's way through the trial so far. `phase` is the one that all reports count."""

    id: str
    arm: str | None
    arm_drawn: bool | None
    phase: Phase
    start_date: date
    timezone: str
    day: int  # today's, which goes on counting after their last
    consent_end_date: date | None
    log_position: int  # at their enrolment
    always_excluded: bool  # as a test phone is
    has_decision: bool
    has_message: bool
    has_reward: bool
    stages: dict[str, str | None]  # None where they were not drawn
    stages_drawn_while_excluded: list[str]
    stage_causes: dict[str, str]  # why they were not drawn
    attributes: State  # as they were given at enrolment
    attributes_amended: bool
    reason: str | None  # that staff gave for their withdrawal or exclusion
    left_at: datetime | None  # when they withdrew or opted out, whichever came first


class ReleaseDecisions(NamedTuple):
    """The decisions that one release made for those who are not excluded, and that stand."""

    release: str
    decisions: int
    randomised: int
    fallbacks: int


class ReleaseUpdates(NamedTuple):
    """How many versions of one learner's policy one release published."""

    learner: str
    release: str
    updates: int
    restarts: int  # of those, the ones that began afresh because someone was excluded or erased


class PointRewards(NamedTuple):
    """The rewards at one decision point, of all those who are not excluded."""

    point: int
    are_zero_or_one: bool
    corrected: int  # or retracted


def courses(db: Connection, study_id: str) -> Iterator[Course]:
    """Yield the course of everyone who is enrolled, reading a bounded number at a time."""
    with db.execute(_COURSES, {"study": study_id}) as rows:
        yield from (Course(*row) for row in rows)


def included_ids(db: Connection, study_id: str) -> list[str]:
    """Return the ids of the participants who are not excluded, in order."""
    query = select(participants.c.id).filter_by(study_id=study_id, excluded=False)
    return list(db.scalars(query.order_by(participants.c.id)))


def decisions_by_release(db: Connection, study_id: str) -> list[ReleaseDecisions]:
    """Return each release that made decisions, in the order in which they began to."""
    return [ReleaseDecisions(*row) for row in db.execute(_DECISIONS, {"study": study_id})]


def updates_by_release(db: Connection, study_id: str) -> list[ReleaseUpdates]:
    """Return how many updates of each learner each release published."""
    return [ReleaseUpdates(*row) for row in db.execute(_UPDATES, {"study": study_id})]


def always_excluded_ids(db: Connection, study_id: str) -> set[str]:
    """Return the ids that were enrolled as excluded and never included, as test phones are."""
    return set(db.scalars(_ALWAYS_EXCLUDED_IDS, {"study": study_id}))


def rewards_by_point(db: Connection, study_id: str) -> list[PointRewards]:
    """Return a summary of each decision point that has any reward."""
    return [PointRewards(*row) for row in db.execute(_REWARDS, {"study": study_id})]


def excluded_after_use(db: Connection, study_id: str) -> int:
    """Count the excluded whom some policy had learned from. The erased have no such record."""
    count: int = db.execute(_EXCLUDED_AFTER_USE, {"study": study_id}).scalar_one()
    return count
