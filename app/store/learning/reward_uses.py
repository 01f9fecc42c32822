"""Read the rewards that an update learns from, and record which version first used each."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from sqlalchemy import Connection, text

from app.bandit.model import Array
from app.postgres.binary import ARRAY_ELEMENT, copy_rows
from app.store.cancelled import NOT_CANCELLED
from app.store.decisions.records import PointRecord
from app.store.id_ranges import IN_RANGE, IdRange
from app.store.learning.learner_key import LearnerKey
from app.trial.learning.reward_model import RewardModel

_EXCLUDED = """
SELECT id FROM participants WHERE study_id = :study AND id > :after AND id <= :last AND excluded
"""
# What a policy has used stays in use, even if the point is cancelled afterwards.
_WAS_USED = """EXISTS (
    SELECT FROM reward_uses u
    WHERE (u.study_id, u.participant_id, u.index) = (d.study_id, d.participant_id, d.index) OFFSET 0
)"""
# For each participant: how many rewards are new, and every usable reward and its features, packed.
# One statement, so the rewards claimed are the very rewards read. Each is claimed by name: a
# watermark would skip one that commits after a later one.
# A retraction is claimed too, and `string_agg` passes over its NULL.
_CLAIM_AND_READ = text(f"""
WITH usable AS MATERIALIZED (
    SELECT participant_id, index, revision, d.features || d.carryover_features AS features,
           w.engineered_reward, u.index IS NULL AS fresh
    FROM (SELECT * FROM rewards WHERE {IN_RANGE} AND participant_id NOT IN ({_EXCLUDED})) w
    JOIN (
        SELECT * FROM decisions d WHERE {IN_RANGE} AND available AND features <> '{{}}'
        AND component IS NOT DISTINCT FROM :component AND ({NOT_CANCELLED} OR {_WAS_USED})
    ) d USING (participant_id, index)
    LEFT JOIN (SELECT * FROM reward_uses WHERE {IN_RANGE}) u USING (participant_id, index, revision)
    WHERE NOT EXISTS (
        SELECT FROM (SELECT * FROM rewards WHERE {IN_RANGE} AND revision > 0) correction
        WHERE (correction.participant_id, correction.index) = (w.participant_id, w.index)
          AND correction.revision > w.revision
    )
), claimed AS (
    INSERT INTO reward_uses
        (study_id, participant_id, index, revision, first_policy_version, learner)
    SELECT :study, participant_id, index, revision, :version, :learner FROM usable WHERE fresh
    ORDER BY participant_id, index  -- so that the claims fill their index in order
)
SELECT participant_id, count(*) FILTER (WHERE fresh),
       string_agg(int4send(index) || float8send(engineered_reward) || array_send(features), '')
FROM usable GROUP BY participant_id ORDER BY participant_id
""")

_USED_AND_EXCLUDED_SINCE = text("""
SELECT EXISTS (
    SELECT FROM staff_actions c
    WHERE study_id = :study AND number > :position AND after @> '{"excluded": true}' AND (
        EXISTS (
            SELECT FROM reward_uses
            WHERE (study_id, participant_id, learner) = (:study, c.subject, :learner)
        ) OR EXISTS (  -- the uses were erased
            SELECT FROM staff_actions WHERE study_id = :study AND subject = c.subject
            AND CASE :learner WHEN '' THEN details ->> 'first_policy_version'
                              ELSE details -> 'other_first_versions' ->> :learner END IS NOT NULL
        )
    )
)
""")
_BASIS_CHANGED_SINCE = text("""
SELECT EXISTS (
    SELECT FROM staff_actions WHERE study_id = :study AND number > :position
    AND after ?| ARRAY['excluded', 'erased', 'protocol_version']
)
""")


@dataclass(frozen=True)
class RewardUse(PointRecord):
    """The record of which policy version first learned from one revision of a reward."""

    revision: int
    first_policy_version: int
    learner: str


class RewardRows(NamedTuple):
    """One participant's usable rewards, with a row of features for each."""

    participant_id: str
    fresh: int  # how many of the rewards no earlier version has used
    features: Array
    rewards: Array


def claim_and_read(
    db: Connection, ids: IdRange, learner: str, model: RewardModel, version: int
) -> Iterator[RewardRows]:
    """Yield each participant's rewards for a model, and record the new ones as used by `version`.

    Each reward has its newest value, and the order is repeatable.
    """
    size = model.width
    layout = np.dtype(
        [("index", ">i4"), ("reward", ">f8"), ("header", "V20"), ("features", ARRAY_ELEMENT, size)]
    )
    claim = {"learner": learner, "component": model.component, "version": version}
    # With a young study's stale statistics, the planner picks nested loops that are quadratic.
    db.execute(text("SET LOCAL enable_nestloop = off"))
    for participant_id, fresh, packed in copy_rows(db, _CLAIM_AND_READ, ids.bounds | claim):
        rows = np.frombuffer(packed, layout)
        order = rows["index"].argsort()  # cheaper here than as an ordered aggregate
        features = rows["features"]["value"][order]
        rewards = rows["reward"][order]
        yield RewardRows(
            participant_id=str(participant_id, "utf-8"),
            fresh=int.from_bytes(fresh, "big"),
            features=features.astype(np.float64),
            rewards=rewards.astype(np.float64),
        )


def any_excluded_since(db: Connection, key: LearnerKey, log_position: int) -> bool:
    """Return whether someone whose rewards the model has used was excluded after that entry."""
    parameters = {"study": key.study_id, "learner": key.learner, "position": log_position}
    return bool(db.scalar(_USED_AND_EXCLUDED_SINCE, parameters))


def basis_changed_since(db: Connection, study_id: str, log_position: int) -> bool:
    """Return whether a change after that entry bears on which rewards are learned from, or how."""
    return bool(db.scalar(_BASIS_CHANGED_SINCE, {"study": study_id, "position": log_position}))
