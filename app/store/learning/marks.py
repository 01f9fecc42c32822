"""Whether anything has come in since an update last read a model's rewards."""

from typing import NamedTuple

from sqlalchemy import Connection, select, text
from sqlalchemy.dialects.postgresql import insert

from app.store.learning.learner_key import LearnerKey
from app.store.tables import update_marks

# A count that only ever grows, unless someone is excluded or erased. A retraction takes one from
# the first sum, so corrections count twice.
_REWARDS = text("""
SELECT (
    SELECT coalesce(sum(
        CASE :learner WHEN '' THEN reward_count
                      ELSE CAST(other_reward_sums -> :learner -> 0 AS int) END
    ), 0) FROM participants WHERE study_id = :study_id AND NOT excluded
) + (SELECT 2 * count(*) FROM rewards WHERE study_id = :study_id AND revision > 0)
""")


class UpdateMark(NamedTuple):
    """A model's count of rewards, and the log's length, when an update read them."""

    rewards: int
    log_position: int


def count_rewards(db: Connection, key: LearnerKey) -> int:
    """Return a count that grows with each of the model's rewards, and with every correction.

    It is quick, since it reads the participants' running counts, and not the rewards.
    """
    return int(db.scalar(_REWARDS, key._asdict()))


def last(db: Connection, key: LearnerKey) -> UpdateMark | None:
    """Return the mark that the model's last update left, or None if there is none."""
    query = select(update_marks.c.rewards, update_marks.c.log_position).filter_by(**key._asdict())
    row = db.execute(query).first()
    return UpdateMark(*row) if row else None


def put(db: Connection, key: LearnerKey, mark: UpdateMark) -> None:
    """Store the model's mark, in place of the last one."""
    statement = insert(update_marks).values(**key._asdict(), **mark._asdict())
    db.execute(statement.on_conflict_do_update(index_elements=key._fields, set_=mark._asdict()))
