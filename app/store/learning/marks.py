"""Whether anything has come in since an update last read a study's rewards."""

from typing import NamedTuple

from sqlalchemy import Connection, select, text
from sqlalchemy.dialects.postgresql import insert

from app.store.tables import update_marks

# A count that only ever grows, unless someone is excluded or erased. A retraction takes one from
# the first sum, so corrections count twice.
_REWARDS = text("""
SELECT (SELECT coalesce(sum(reward_count), 0) FROM participants
        WHERE study_id = :study AND NOT excluded)
     + (SELECT 2 * count(*) FROM rewards WHERE study_id = :study AND revision > 0)
""")


class UpdateMark(NamedTuple):
    """A study's count of rewards, and its log's length, when an update read it."""

    rewards: int
    log_position: int


def count_rewards(db: Connection, study_id: str) -> int:
    """Return a count that grows with each of the study's rewards and corrections.

    It is quick, since it reads the participants' running counts, and not the rewards.
    """
    return int(db.scalar(_REWARDS, {"study": study_id}))


def last(db: Connection, study_id: str) -> UpdateMark | None:
    """Return the mark that the study's last update left, or None if there is none."""
    query = select(update_marks.c.rewards, update_marks.c.log_position).filter_by(study_id=study_id)
    row = db.execute(query).first()
    return UpdateMark(*row) if row else None


def put(db: Connection, study_id: str, mark: UpdateMark) -> None:
    """Store the study's mark, in place of the last one."""
    statement = insert(update_marks).values(study_id=study_id, **mark._asdict())
    db.execute(statement.on_conflict_do_update(index_elements=["study_id"], set_=mark._asdict()))
