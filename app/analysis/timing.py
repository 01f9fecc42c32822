"""Which decision point each row of a long table is. A row's position alone does not say."""

from collections import Counter
from collections.abc import Sequence
from datetime import date, datetime
from itertools import takewhile
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.analysis.long_table import ROW_ORDER, LongTable
from app.analysis.trial_file import STEP
from app.tabular.dates import clock_time, unix_time
from app.tabular.numbers import read_number
from app.tabular.problems import BadTable, quoted
from app.trial.schedule.points import USUAL_TIMES, Schedule

Whole = NDArray[np.intp]

_DAY, _TIME, _POINT = "--day", "--time-of-day", "--point"
_LARGEST = 1_000_000
_SECONDS_A_DAY, _MOST_POINTS_A_DAY = 86_400, 48
_ADVICE = (
    f"say which point each row is with {_DAY} and {_TIME}, or with {_POINT}; or, if no point is "
    f"missing and the rows are in order, give {_POINT} '{ROW_ORDER}'"
)


class Timing(NamedTuple):
    points: Whole
    knows_gaps: bool = True  # how many points lie between two rows
    knows_times: bool = True  # each row's day and time of day
    first_dates: dict[int, date] | None = None  # by person, where the days are dates

    def knows(self, times: bool) -> bool:
        return self.knows_times if times else self.knows_gaps

    def require(self, times: bool, purpose: str) -> None:
        if not self.knows(times):
            raise BadTable(f"the rows may skip decision points, and {purpose}: {_ADVICE}")


def timing_of(long: LongTable, schedule: Schedule | None = None) -> Timing:
    """Without a `schedule`, the times of day are those that the table has."""
    roles, columns = long.roles, long.table.columns
    if roles.point == ROW_ORDER:
        long.served["point"] = "the order of the rows"
        return Timing(_row_numbers(long))
    if STEP in columns and not (roles.point or roles.day or roles.time_of_day):
        long.served["point"] = "step"
        return Timing(_distinct(long, STEP, _whole_numbers(long, STEP)))
    is_numbered = roles.point or (schedule is None and long.table.headings.get(_POINT) == "index")
    if (roles.day or roles.time_of_day or not is_numbered) and (
        timing := _by_day_and_time(long, schedule)
    ):
        return timing
    long.served["point"] = long.table.headings.get(_POINT, "the order of the rows")
    if _POINT not in columns:
        return _by_order(long, schedule)
    if instants := _unix_times(long, _POINT):
        return _by_time(long, instants)
    points = _distinct(long, _POINT, _whole_numbers(long, _POINT))
    points += points.min() == 0
    return Timing(points) if is_numbered else _by_usual_heading(long, points, schedule)


def _by_day_and_time(long: LongTable, schedule: Schedule | None) -> Timing | None:
    """None if the columns that were not named, only found, cannot tell."""
    table, is_asked = long.table, bool(long.roles.day or long.roles.time_of_day)
    names = schedule.times_of_day if schedule else None
    needs_time = _TIME in table.columns or (len(names) > 1 if names else not is_asked)
    if _DAY not in table.columns or (needs_time and _TIME not in table.columns):
        if is_asked:
            raise BadTable(f"give both {_DAY} and {_TIME}")
        return None
    try:
        places, each = _places_in_day(long, names) if needs_time else (0, 1)
        days, first_dates = _days(long)
    except BadTable:
        if is_asked:
            raise
        table.problems.clear()
        return None
    long.served["point"] = " and ".join(table.headings[c] for c in (_DAY, _TIME)[: 1 + needs_time])
    return Timing(_distinct(long, _DAY, each * (days - 1) + places + 1), first_dates=first_dates)


def _places_in_day(long: LongTable, names: Sequence[str] | None) -> tuple[Whole, int]:
    """From 0, and how many there are."""
    typed = [text or "" for text in long.table.categories(_TIME)]
    spellings = [text.casefold() for text in typed]
    found, known = set(spellings), [name.casefold() for name in names or ()]
    if not found <= set(known):
        in_order = _in_order(found)
        if in_order and (names is None or len(in_order) == len(names)):
            known = in_order
        if known is in_order and names:
            pairs = ", ".join(f"{own} is {name}" for own, name in zip(known, names, strict=True))
            long.warnings.append(f"In {long.table.headings[_TIME]}, {pairs}.")
    if not known:
        shown = ", ".join(map(quoted, sorted(set(typed))[:10]))
        raise BadTable(f"the order of {shown} in a day is not known: number them, or give {_POINT}")
    long.insist(_TIME, np.isin(spellings, known), f"must be one of {', '.join(names or known)}")
    long.table.raise_problems()
    return np.array(list(map(known.index, spellings))), len(known)


def _in_order(times: set[str]) -> list[str] | None:
    """Numbers, clock times or usual words."""
    for key in (_number, clock_time, USUAL_TIMES.index):
        try:
            return sorted(times, key=key) if len(times) <= 24 else None
        except ValueError:
            continue
    return None


def _number(text: str) -> float:
    if (number := read_number(text, "point")) is None:
        raise ValueError
    return number


def _days(long: LongTable) -> tuple[Whole, dict[int, date] | None]:
    """From 1. Where they are dates, a person's first is their day 1."""
    table = long.table
    dates: Sequence[date | None]
    if instants := _unix_times(long, _DAY):
        long.warnings.append(f"{table.headings[_DAY]} was read as Unix times, and as dates in UTC.")
        dates = [instant.date() for instant in instants]
    elif all(read_number(text, "point") is not None for text in table.labels(_DAY)[:1]):
        days = _whole_numbers(long, _DAY)
        return days + (days.min() == 0), None
    else:
        dates = table.dates(_DAY)
    long.insist(_DAY, np.array(list(map(bool, dates))), "must be a day's number or its date")
    table.raise_problems()
    ordinals = np.array([day.toordinal() for day in dates if day])
    firsts = np.full(long.people.max() + 1, ordinals.max())
    np.minimum.at(firsts, long.people, ordinals)
    long.warnings.append("Each participant's first date was taken for their day 1.")
    return ordinals - firsts[long.people] + 1, dict(enumerate(map(date.fromordinal, firsts)))


def _unix_times(long: LongTable, column: str) -> list[datetime]:
    """Empty unless every cell of the column is one."""
    instants = list(takewhile(bool, map(unix_time, long.table.labels(column))))
    return list(filter(None, instants)) if len(instants) == len(long.people) else []


def _by_time(long: LongTable, instants: list[datetime]) -> Timing:
    """Each person's rows in order of time. None is skipped if each comes again a day later."""
    seconds = np.array([instant.timestamp() for instant in instants])
    _distinct(long, _POINT, np.unique(seconds, return_inverse=True)[1])
    order = np.lexsort((seconds, long.people))
    people, days = long.people[order], seconds[order] / _SECONDS_A_DAY
    points = np.empty_like(order)
    points[order] = np.arange(len(order)) - np.searchsorted(people, people) + 1

    def recurs_after(rows: int) -> bool:
        gaps = (days[rows:] - days[:-rows])[people[rows:] == people[:-rows]]
        return len(gaps) > 0 and bool((abs(gaps - 1) < 1 / (2 * rows + 1)).all())

    long.warnings.append(f"{long.served['point']} was read as Unix times.")
    is_whole = any(map(recurs_after, range(1, _MOST_POINTS_A_DAY + 1)))
    return Timing(points, knows_gaps=is_whole, knows_times=is_whole and recurs_after(1))


def _by_usual_heading(long: LongTable, points: Whole, schedule: Schedule | None) -> Timing:
    """Such a column may only count the rows that there are."""
    if (agrees := _agrees_with_days(long, points, schedule)) is not None:
        return Timing(points, agrees, agrees)
    counts, each = set(np.bincount(long.people)), len(schedule.times_of_day) if schedule else 1
    has_gaps = bool((np.bincount(long.people)[long.people] < points).any())
    if has_gaps or (len(counts) == 1 and min(counts) % each == 0):
        return Timing(points)
    long.warnings.append(
        f"{long.served['point']} has no gaps, so it was taken that nobody skipped a point."
    )
    return Timing(points, knows_times=each == 1)


def _by_order(long: LongTable, schedule: Schedule | None) -> Timing:
    """It is known only where everyone has every point."""
    points, counts = _row_numbers(long), np.bincount(long.people)
    is_whole = bool((counts == (schedule.last_index if schedule else counts[0])).all())
    if (agrees := _agrees_with_days(long, points, schedule)) is not None:
        is_whole = agrees and bool(is_whole or (counts % _each_day(long, schedule) == 0).all())
    if is_whole:
        long.warnings.append("No column says which point a row is. The rows were taken in order.")
    return Timing(points, is_whole, is_whole)


def _agrees_with_days(long: LongTable, points: Whole, schedule: Schedule | None) -> bool | None:
    """None if no column numbers the days."""
    texts = long.table.labels(_DAY) if _DAY in long.table.columns else [""]
    if not all(text.isdecimal() for text in texts):
        return None
    days = np.array(list(map(float, texts)))
    return bool(((points - 1) // _each_day(long, schedule) == days - min(days.min(), 1)).all())


def _each_day(long: LongTable, schedule: Schedule | None) -> int:
    if schedule:
        return len(schedule.times_of_day)
    return max(Counter(zip(long.people.tolist(), long.table.labels(_DAY), strict=True)).values())


def _row_numbers(long: LongTable) -> Whole:
    """Within each person, from 1."""
    order = np.argsort(long.people, kind="stable")
    points = np.empty_like(order)
    points[order] = np.arange(len(order)) - np.searchsorted(long.people[order], long.people[order])
    return points + 1


def _whole_numbers(long: LongTable, column: str) -> Whole:
    values = np.array(long.table.numbers(column, coded=False), np.float64)
    whole = (values >= 0) & (values <= _LARGEST) & (values == np.floor(values))
    long.insist(column, whole, f"must be a whole number; is this the column for {column}?")
    long.table.raise_problems()
    return values.astype(np.intp)


def _distinct(long: LongTable, column: str, points: Whole) -> Whole:
    first: dict[tuple[int, int], int] = {}
    for position, place in enumerate(zip(long.people.tolist(), points.tolist(), strict=True)):
        if (earlier := first.setdefault(place, position)) != position:
            cause = f"the participant has this decision point in row {long.table.rows[earlier]}"
            long.table.complain(position, column, cause)
    long.table.raise_problems()
    return points
