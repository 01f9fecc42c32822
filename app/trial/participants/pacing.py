"""How far a participant's day has got, for a budget."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from typing import Literal

from typing_extensions import TypedDict

# A forecast reads the last week's days, the latest first, while they have fewer points than this.
FORECAST_DAYS, FORECAST_POINTS = 7, 300
_USUAL_PACE = 2  # it counts for so many of today's points


class Pacing(TypedDict):
    spent: float  # the sum of today's earlier probabilities
    points_left: float  # after this one
    source: Literal["request", "earlier_days", "expected_points"]


def pacing(
    today: Sequence[float],
    place: float,
    earlier_days: Iterable[Sequence[float]],
    expected_points: float,
    points_left: float | None,
) -> Pacing:
    """`today` has the probabilities so far. Each earlier day has its available points' places."""
    spent = math.fsum(today)
    if points_left is not None:
        return Pacing(spent=spent, points_left=points_left, source="request")
    days, points = [], 0
    for day in filter(None, earlier_days):
        if (points := points + len(day)) >= FORECAST_POINTS:
            break
        days.append(sorted(day))
    if not days:
        left = max(expected_points - len(today) - 1, 0.0)
        return Pacing(spent=spent, points_left=left, source="expected_points")
    return Pacing(
        spent=spent, points_left=_forecast(days, place, len(today)), source="earlier_days"
    )


def _forecast(days: Sequence[Sequence[float]], place: float, so_far: int) -> float:
    """As many as those days had after this place, times today's pace against theirs."""
    before = sum(bisect_left(day, place) for day in days) / len(days)
    counts = [len(day) - bisect_right(day, place) for day in days]
    if not (after := sum(counts) / len(days)):
        return 0.0
    # What a day leaves unspent is lost. So where days differ, count on up to one point fewer.
    doubt = min(math.fsum((count - after) ** 2 for count in counts) / len(days) / after, 1.0)
    return max(after * (so_far + _USUAL_PACE) / (before + _USUAL_PACE) - doubt, 0.0)
