"""How much the service has to decide and to send, and when."""

from datetime import datetime
from typing import NamedTuple

from sqlalchemy import Connection, text

_DUE = "FROM {table} WHERE study_id = {study} AND due_at <= :now"
_LIVE_STUDIES = text(f"""
SELECT * FROM (
    SELECT id, EXISTS (SELECT {_DUE.format(table="wakeups", study="s.id")} OFFSET 0) AS deciding,
           EXISTS (SELECT {_DUE.format(table="outbox", study="s.id")} OFFSET 0) AS sending
    FROM studies s WHERE clock = 'live'
) work WHERE deciding OR sending ORDER BY id
""")
_BACKLOG = text(f"""
SELECT (SELECT count(*) FROM (SELECT {_DUE.format(table="wakeups", study=":study")} LIMIT :most) w),
       (SELECT count(*) FROM (SELECT {_DUE.format(table="outbox", study=":study")} LIMIT :most) o)
""")
_NEXT = text("""
SELECT least(
    (SELECT min(due_at) FROM wakeups WHERE study_id = :study),
    (SELECT min(due_at) FROM outbox WHERE study_id = :study)
)""")


class DueWork(NamedTuple):
    """A study in which something is due."""

    study_id: str
    deciding: bool
    sending: bool


def in_live_studies(db: Connection, now: datetime) -> list[DueWork]:
    """Return the live studies that have someone to look at, or something to send."""
    return [DueWork(*row) for row in db.execute(_LIVE_STUDIES, {"now": now})]


def backlog(db: Connection, study_id: str, now: datetime, most: int) -> tuple[int, int]:
    """Count the study's participants who are due, and its texts that are; each up to `most`."""
    participants, texts = db.execute(_BACKLOG, {"study": study_id, "now": now, "most": most}).one()
    return participants, texts


def next_due(db: Connection, study_id: str) -> datetime | None:
    """Return when the study's next work is due, which may be past; or None if none is left."""
    due_at: datetime | None = db.scalar(_NEXT, {"study": study_id})
    return due_at
