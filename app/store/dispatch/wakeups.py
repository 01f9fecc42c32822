"""When to look at each participant next."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection, text

from app.store.participants import ParticipantKey

_OF_PARTICIPANT = "(study_id, participant_id) = (:study_id, :participant_id)"
_ADD = text("INSERT INTO wakeups SELECT :study, unnest(CAST(:ids AS text[])), :now, 0")
_WAKE = "UPDATE wakeups SET due_at = least(due_at, :now), index = 0 WHERE "
_WAKE_ONE = text(_WAKE + _OF_PARTICIPANT)
_WAKE_ALL = text(_WAKE + "study_id = :study")
_SET = text(f"UPDATE wakeups SET (due_at, index) = (:due_at, :index) WHERE {_OF_PARTICIPANT}")
# Each instance gets those of one moment in an order of its own, so that they seldom meet.
_DUE = text("""
SELECT participant_id FROM wakeups WHERE study_id = :study AND due_at <= :now
ORDER BY due_at, random() LIMIT :most
""")
# The time is compared by the caller, or the planner might take its index for the primary key.
_CLAIM = text("""
SELECT lock_gate(:study_id, false);
SELECT w.due_at, w.index, p.enrolled_at FROM participants p, wakeups w
WHERE (p.study_id, p.id) = (:study_id, :participant_id)
  AND (w.study_id, w.participant_id) = (:study_id, :participant_id)
FOR NO KEY UPDATE OF p, w SKIP LOCKED
""")


class Wakeup(NamedTuple):
    """A claimed participant's row, with the time of their enrolment."""

    due_at: datetime | None
    next_index: int  # 0 if it is not known
    enrolled_at: datetime


def add(db: Connection, study_id: str, participant_ids: Sequence[str], now: datetime) -> None:
    """Have these new participants looked at now."""
    db.execute(_ADD, {"study": study_id, "ids": list(participant_ids), "now": now})


def wake(db: Connection, key: ParticipantKey, now: datetime) -> None:
    """Have a locked participant looked at again, since a change may have moved their points."""
    db.execute(_WAKE_ONE, key._asdict() | {"now": now})


def wake_all(db: Connection, study_id: str, now: datetime) -> None:
    """Have everyone looked at again. The caller has locked the whole study."""
    db.execute(_WAKE_ALL, {"study": study_id, "now": now})


def set_next(db: Connection, key: ParticipantKey, due_at: datetime | None, index: int) -> None:
    """Say when to look at a locked participant next, and which point then comes first."""
    db.execute(_SET, key._asdict() | {"due_at": due_at, "index": index})


def due(db: Connection, study_id: str, now: datetime, most: int) -> Sequence[str]:
    """Return the ids of some who are due to be looked at, the longest overdue first."""
    return db.scalars(_DUE, {"study": study_id, "now": now, "most": most}).all()


def claim(db: Connection, key: ParticipantKey) -> Wakeup | None:
    """Lock the participant and return their row, or None if another transaction has them."""
    row = db.execute(_CLAIM, key._asdict()).first()
    return None if row is None else Wakeup(*row)
