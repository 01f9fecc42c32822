"""What an import of outcomes reads of each point, and its values on their way to being stored."""

from collections.abc import Collection, Sequence
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection, delete, insert, select, text

from app.store.participants import ParticipantKey
from app.store.tables import imported_values, participants

IMPORTED = {"imported": True}  # among the details of a correction that an import has logged

_OF_POINT = "(study_id, participant_id, index) = (d.study_id, d.participant_id, d.index)"
_POINTS = f"""
SELECT index, component, origin,
       CASE WHEN origin = 'ahead' THEN coalesce(plan.at, plan.told_at) ELSE d.at END,
       CASE WHEN origin = 'ahead' THEN plan.utc_offset ELSE d.utc_offset END,
       CASE WHEN plan.unavailable_reason IS NULL THEN action ELSE 0 END,
       decided_at, ARRAY({{revisions}} ORDER BY revision)
FROM decisions d LEFT JOIN LATERAL (
    SELECT at, utc_offset, told_at, unavailable_reason FROM plans
    WHERE d.origin = 'ahead' AND {_OF_POINT} ORDER BY number DESC LIMIT 1
) plan ON true
WHERE (study_id, participant_id) = (:study_id, :participant_id)
  AND index BETWEEN :first AND :last AND plan.unavailable_reason IS DISTINCT FROM 'cancelled'
ORDER BY index
"""
_REWARDS = f"SELECT coalesce(reward_sent, reward) FROM rewards WHERE {_OF_POINT}"
_OUTCOMES = f"SELECT coalesce(value_sent, value) FROM outcomes WHERE {_OF_POINT} AND name = :name"
_POINTS_WITH_REWARDS = text(_POINTS.format(revisions=_REWARDS))
_POINTS_WITH_OUTCOMES = text(_POINTS.format(revisions=_OUTCOMES))
_CORRECTED_BY_HAND = text("""
SELECT (details->>'index')::integer, (details->>'revision')::integer FROM staff_actions
WHERE (study_id, subject) = (:study_id, :participant_id)
  AND action IN ('correct_reward', 'correct_outcome')
  AND details->>'name' IS NOT DISTINCT FROM :name AND details->>'imported' IS NULL
""")
_LAST_INDEX = 2**31 - 1


class DecidedPoint(NamedTuple):
    """A point that was decided and not cancelled, with the values that it has had so far."""

    point_index: int
    component: str | None
    origin: str
    at: datetime | None
    utc_offset: int | None
    action: int  # 0 where a point that was decided ahead does not stand
    decided_at: datetime
    revisions: list[float | None]  # as they were sent, oldest first; None is a retraction


class Batch(NamedTuple):
    """Some of one participant's values from an accepted import, in the order of their points."""

    study_id: str
    participant_id: str
    outcome: str | None
    indices: list[int]
    sums: list[float]
    key_id: int | None
    actor: str
    reason: str


def takers_of_data(db: Connection, study_id: str) -> dict[str, bool]:
    """Return, for each id in the study, whether that person's earlier points still take data."""
    columns = participants.c
    takes_data = (columns.status != "withdrawn") | columns.accept_late_data
    query = select(columns.id, takes_data).where(columns.study_id == study_id).order_by(columns.id)
    return {row[0]: row[1] for row in db.execute(query)}


def points_of(
    db: Connection,
    key: ParticipantKey,
    outcome: str | None,
    first: int = 0,
    last: int = _LAST_INDEX,
) -> list[DecidedPoint]:
    """Return a participant's points in order, with this outcome's values, or else the reward's."""
    query = _POINTS_WITH_OUTCOMES if outcome else _POINTS_WITH_REWARDS
    rows = db.execute(query, key._asdict() | {"name": outcome, "first": first, "last": last})
    return list(map(DecidedPoint._make, rows))


def corrected_by_hand(
    db: Connection, key: ParticipantKey, outcome: str | None
) -> Collection[tuple[int, int]]:
    """Return the index and revision of each of the participant's corrections, except imports'."""
    rows = db.execute(_CORRECTED_BY_HAND, key._asdict() | {"name": outcome})
    return {(row[0], row[1]) for row in rows}


def queue(db: Connection, batches: Sequence[Batch]) -> None:
    """Add these batches to those that wait to be stored."""
    if batches:
        db.execute(insert(imported_values), [batch._asdict() for batch in batches])


def waiting(db: Connection, study_id: str, limit: int) -> list[tuple[int, str]]:
    """Return the id and the participant of the study's oldest batches that wait."""
    query = select(*imported_values.c["id", "participant_id"]).filter_by(study_id=study_id)
    rows = db.execute(query.order_by(imported_values.c.id).limit(limit))
    return [(row[0], row[1]) for row in rows]


def take(db: Connection, batch_id: int) -> Batch | None:
    """Remove a batch from those that wait and return it, or None if it has gone."""
    removal = delete(imported_values).filter_by(id=batch_id)
    row = db.execute(removal.returning(*imported_values.c[Batch._fields])).one_or_none()
    return Batch._make(row) if row else None


def erase(db: Connection, key: ParticipantKey) -> None:
    """Delete the participant's batches that wait."""
    db.execute(delete(imported_values).filter_by(**key._asdict()))


def studies_with_any(db: Connection) -> list[str]:
    """Return the ids of the studies in which a batch waits."""
    return list(db.scalars(select(imported_values.c.study_id).distinct()))
