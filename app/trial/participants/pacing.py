"""How far a participant's day has got, for a budget.

A budget that splits the day into blocks treats each block as a day of its own.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

from typing_extensions import TypedDict

# A forecast reads the last week's days, the latest first, while they have fewer points than this.
FORECAST_DAYS = 7
FORECAST_POINTS = 300
_USUAL_PACE_WEIGHT = 2  # the earlier days' pace counts for as much as so many of today's points


class Pacing(TypedDict):
    """How much of a day's budget is spent, and how many points are left to spread the rest over."""

    spent: float  # the sum of today's earlier probabilities
    points_left: float  # today's available points after this one
    source: Literal["request", "earlier_days", "expected_points"]  # of `points_left`


class Block(NamedTuple):
    """The part of a study day between two places, without its end. By default, the whole day."""

    start: float = 0.0
    end: float = math.inf

    @classmethod
    def around(cls, place: float, splits: Sequence[float]) -> "Block":
        """Return the block that a place lies in, where the day is cut at the places `splits`."""
        return cls(
            start=max((split for split in splits if split <= place), default=0.0),
            end=min((split for split in splits if split > place), default=math.inf),
        )

    def holds(self, place: float) -> bool:
        """Whether the place lies in this block."""
        return self.start <= place < self.end


WHOLE_DAY = Block()


def pacing(
    today: Sequence[float],
    place: float,
    earlier_days: Iterable[Sequence[float]],
    expected_points: float,
    points_left: float | None,
    block: Block = WHOLE_DAY,
) -> Pacing:
    """Return the budget spent today, and a forecast of the points left after `place`.

    `today` has the block's probabilities so far, and each earlier day has all its available points'
    places. The forecast is the request's `points_left`, or else comes from the earlier days, or
    else from the block's `expected_points`.
    """
    spent = math.fsum(today)
    if points_left is not None:
        return Pacing(spent=spent, points_left=points_left, source="request")
    days = []
    point_count = 0
    for day in filter(None, earlier_days):
        point_count += len(day)
        if point_count >= FORECAST_POINTS:
            break
        days.append(sorted(filter(block.holds, day) if block != WHOLE_DAY else day))
    if not days:
        left = max(expected_points - len(today) - 1, 0.0)
        return Pacing(spent=spent, points_left=left, source="expected_points")
    return Pacing(
        spent=spent, points_left=_forecast(days, place, len(today)), source="earlier_days"
    )


def _forecast(days: Sequence[Sequence[float]], place: float, so_far: int) -> float:
    """Forecast the points left: those days' mean after this place, scaled by today's pace.

    Each day has its points' places in order, and `so_far` is how many points today has had.
    """
    mean_before = sum(bisect_left(day, place) for day in days) / len(days)
    counts = [len(day) - bisect_right(day, place) for day in days]
    mean_after = sum(counts) / len(days)
    if not mean_after:
        return 0.0
    # What a day leaves unspent is lost. So where days differ, count on up to one point fewer.
    margin = min(
        math.fsum((count - mean_after) ** 2 for count in counts) / len(days) / mean_after, 1.0
    )
    return max(
        mean_after * (so_far + _USUAL_PACE_WEIGHT) / (mean_before + _USUAL_PACE_WEIGHT) - margin,
        0.0,
    )
