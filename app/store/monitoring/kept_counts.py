"""A cache of answers, as JSON, to questions that read a large study whole."""

from datetime import datetime

from sqlalchemy import Connection, Row, delete, select
from sqlalchemy.dialects.postgresql import insert

from app.store.tables import kept_counts


def find(
    db: Connection, study_id: str, question: str, since: datetime
) -> Row[str, datetime] | None:
    """Return the cached answer and when it was counted, or None unless that was after `since`."""
    query = select(kept_counts.c.answer, kept_counts.c.counted_at)
    query = query.filter_by(study_id=study_id, question=question)
    return db.execute(query.where(kept_counts.c.counted_at > since)).first()


def put(db: Connection, study_id: str, question: str, answer: str, at: datetime) -> None:
    """Cache the answer that was counted at this time, in place of any earlier one."""
    new = {"answer": answer, "counted_at": at}
    row = insert(kept_counts).values(study_id=study_id, question=question, **new)
    db.execute(row.on_conflict_do_update(constraint=kept_counts.primary_key, set_=new))


def forget(db: Connection, study_id: str) -> None:
    """Delete all of the study's cached answers."""
    db.execute(delete(kept_counts).filter_by(study_id=study_id))
