"""A schedule in SQL. It repeats each week, so tables for one week tell which points are due.

Each expression takes another for a point's number, and needs the participant's row as `p`.
"""

from datetime import timedelta
from itertools import pairwise
from typing import Any

from app.trial.schedule.points import A_MONDAY, Schedule

_WEEKDAY = "CAST(extract(isodow FROM p.start_date) AS int)"
_SHIFT, _WEEK = f"({_WEEKDAY} - 1) * :each", "(7 * :each)"
_COUNTS = "(CAST(:counts AS int[]))"
# Each component's first point. No outcome is due there. Without any, one before day 1.
FIRSTS = f"(CAST(:firsts AS int[]))[{_WEEKDAY} : {_WEEKDAY}]"


def count_up_to(index: str) -> str:
    """How many points are scheduled."""
    at = f"({_SHIFT} + {index})"
    whole_weeks = f"{at} / {_WEEK} * {_COUNTS}[{_WEEK} + 1]"
    return f"({whole_weeks} + {_COUNTS}[{at} % {_WEEK} + 1] - {_COUNTS}[{_SHIFT} + 1])"


def following(index: str) -> str:
    """Its component's next scheduled point. NULL if it is itself not scheduled."""
    return f"({index} + (CAST(:gaps AS int[]))[({_SHIFT} + {index} - 1) % {_WEEK} + 1])"


def is_scheduled(index: str) -> str:
    return f"{following(index)} IS NOT NULL"


def parameters(schedule: Schedule) -> dict[str, Any]:
    schedule = schedule.due
    each, fortnight = schedule.each_day, 14 * schedule.each_day
    parts = schedule.components.values()
    gaps: list[int | None] = [None] * (7 * each)
    for part in parts:
        for at, following_it in pairwise(part.scheduled(range(1, fortnight + 1), A_MONDAY)):
            if at <= len(gaps):
                gaps[at - 1] = following_it - at
    starts = [A_MONDAY + timedelta(days) for days in range(7)]
    return {
        "each": each,
        "timed": sum(not slot.is_event for slot in schedule.slots),  # events' slots follow them
        "day_start": schedule.day_starts_at.isoformat(),
        "counts": schedule.counts,
        "gaps": gaps,
        "longest_gap": max(filter(None, gaps), default=0),
        "firsts": [
            [next(p.scheduled(range(1, fortnight), s)) for p in parts] or [-each] for s in starts
        ],
        "by_weekday": [sum(schedule.week[day * each : (day + 1) * each]) for day in range(7)],
    }
