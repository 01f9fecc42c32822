"""What is to become of a point that was decided ahead.

Its draw is made once, as if it will be available. Its plan says whether it is, and when it falls.
"""

from collections.abc import Collection
from datetime import datetime
from typing import Literal, NamedTuple

# A plan goes through these in order. A point is `passed` once the phone has named a later one,
# whatever our clock says.
Stage = Literal["open", "passed", "reported", "asked"]
CANCELLED = "cancelled"
NEW_STAGE = "new_stage"  # why a point is cancelled that was drawn under an earlier arm's rules


class Plan(NamedTuple):
    """When a point that was decided ahead falls, and whether its draw still counts."""

    moment: datetime  # what happens before this time settles whether the point counts
    at: datetime | None = None  # the notification time, on the participant's clock
    # None where the draw stands. Otherwise `cancelled`, `requested`, or a cap that it never passed.
    unavailable_reason: str | None = None
    cause: str | None = None  # of a cancellation: a stop, a cap's key, `moved` or `new_stage`
    stage: Stage = "open"
    requested_available: bool | None = None  # in the first request
    withheld: bool = False  # the draw stands, but the phone was told to show nothing
    told_at: datetime | None = None  # when the phone asked, which may be later than planned

    @property
    def stands(self) -> bool:
        """Whether the point counts as available, so that its draw holds."""
        return self.unavailable_reason is None

    @property
    def is_cancelled(self) -> bool:
        """Whether a stop, a move or a cap cancelled the point after it was decided."""
        return self.unavailable_reason == CANCELLED

    @property
    def has_had_contact(self) -> bool:
        """Whether the phone has reported on the point, or asked for it."""
        return self.stage in ("reported", "asked")

    @property
    def shown_at(self) -> datetime:
        """The time of the point's message, as the caps count it."""
        return self.told_at or self.moment

    def is_to_come(self, now: datetime) -> bool:
        """Whether the point is still to come, so that a change can cancel or move it."""
        return self.stage == "open" and self.moment >= now

    def cancelled(self, cause: str) -> "Plan":
        """Return a copy of the plan that is cancelled for this cause."""
        return self._replace(unavailable_reason=CANCELLED, cause=cause)


class PlannedPoint(NamedTuple):
    """A point that was decided ahead: what was drawn, and its plan."""

    action: int
    available: bool  # False if nothing was drawn, as for a lost point
    protocol_version: int
    plan: Plan
    stages: Collection[str] = ()  # those in which the participant had been drawn by then


class NewPlan(NamedTuple):
    """A change to one point's plan."""

    point_index: int
    plan: Plan
    changed_at: datetime
    last_sequence: int | None = None  # by default, the sequence of the latest stored record
    caused_by: int | None = None  # the point whose message cancelled this one
