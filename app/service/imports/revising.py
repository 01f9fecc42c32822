"""Whether a sum from a file is a point's first value, a correction, or nothing new."""

from collections.abc import Collection
from functools import cached_property
from typing import Literal

from sqlalchemy import Connection

from app.store.decisions import imports
from app.store.decisions.imports import DecidedPoint
from app.store.participants import ParticipantKey

Revision = Literal["new", "corrected", "unchanged", "retracted", "corrected_by_hand"]
STORED: tuple[Revision, ...] = ("new", "corrected")


class Reviser:
    """Compares sums with what one participant's points have had of an outcome, or of the reward."""

    def __init__(self, db: Connection, key: ParticipantKey, outcome: str | None) -> None:
        self._db = db
        self._key = key
        self._outcome = outcome

    def judge(self, point: DecidedPoint, total: float) -> Revision:
        """Return what this sum is to the point. No file undoes what someone did by hand."""
        if not point.revisions:
            return "new"
        *earlier, newest = point.revisions
        if newest is None:
            return "retracted"
        if total == newest:
            return "unchanged"
        if total in earlier and (point.point_index, len(earlier)) in self._corrected_by_hand:
            return "corrected_by_hand"
        return "corrected"

    @cached_property
    def _corrected_by_hand(self) -> Collection[tuple[int, int]]:
        """The index and the revision of each correction that no import made."""
        return imports.corrected_by_hand(self._db, self._key, self._outcome)
