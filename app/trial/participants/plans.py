"""What is to become of a point that was decided ahead.

Its draw is made once, as if it will be available. Its plan says whether it is, and when it falls.
"""

from datetime import datetime
from typing import Literal, NamedTuple

# In their order. A point is `passed` once the phone has named a later one, whatever our clock says.
Stage = Literal["open", "passed", "reported", "asked"]
CANCELLED = "cancelled"


class Plan(NamedTuple):
    moment: datetime  # all that happened before it settles whether the point counts
    at: datetime | None = None  # its notification time, on the participant's clock
    # None where it stands. Otherwise `cancelled`, `requested`, or the cap that it never passed.
    unavailable_reason: str | None = None
    cause: str | None = None  # of a cancellation: a stop, a cap's key or `moved`
    stage: Stage = "open"
    requested_available: bool | None = None  # in the first request
    withheld: bool = False  # it stands, but the phone was told to show nothing
    told_at: datetime | None = None  # when the phone asked, which may be later than planned

    @property
    def stands(self) -> bool:
        return self.unavailable_reason is None

    @property
    def is_cancelled(self) -> bool:
        return self.unavailable_reason == CANCELLED

    @property
    def has_had_contact(self) -> bool:
        """Whether the phone has reported on the point, or asked for it."""
        return self.stage in ("reported", "asked")

    @property
    def shown_at(self) -> datetime:
        """The time of its message, for the caps."""
        return self.told_at or self.moment

    def is_to_come(self, now: datetime) -> bool:
        """Whether a change can still cancel or move it."""
        return self.stage == "open" and self.moment >= now

    def cancelled(self, cause: str) -> "Plan":
        return self._replace(unavailable_reason=CANCELLED, cause=cause)


class PlannedPoint(NamedTuple):
    """A point that was decided ahead: what was drawn, and its plan."""

    action: int
    available: bool  # False if nothing was drawn, as for a lost point
    protocol_version: int
    plan: Plan
