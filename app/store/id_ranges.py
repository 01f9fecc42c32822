"""A study's participants in ranges of ids, so that work on all of them takes bounded memory."""

from collections.abc import Iterator
from typing import NamedTuple

from sqlalchemy import Connection, select

from app.store.tables import participants

_POINTS_AT_ONCE = 10_000
_PAST_EVERY_ID = "\U0010ffff"  # not printable, so in no id


class IdRange(NamedTuple):
    """The participant ids above `after`, up to and including `last`, in one study."""

    study_id: str
    after: str
    last: str
    enrolled: list[str]  # the ids in the range that have a row in `participants`

    @property
    def bounds(self) -> dict[str, str]:
        """The parameters of `IN_RANGE`."""
        return {"study": self.study_id, "after": self.after, "last": self.last}


IN_RANGE = "study_id = :study AND participant_id > :after AND participant_id <= :last"


def id_ranges(db: Connection, study_id: str, points_each: int) -> Iterator[IdRange]:
    """Yield ranges of ids with a bounded number of points, at `points_each` a participant.

    The ranges leave no gap, so they also cover the records of someone whose enrolment is gone.
    """
    everyone = select(participants.c.id).filter_by(study_id=study_id).order_by(participants.c.id)
    after = ""
    size = _POINTS_AT_ONCE // points_each + 1
    while after != _PAST_EVERY_ID:
        ids: list[str] = list(db.scalars(everyone.where(participants.c.id > after).limit(size)))
        last = ids[-1] if len(ids) == size else _PAST_EVERY_ID
        yield IdRange(study_id, after, last, ids)
        after = last
