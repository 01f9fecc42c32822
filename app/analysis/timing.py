"""Which decision point each row of a long table is. A row's position alone does not say."""

from collections import Counter
from collections.abc import Sequence
from datetime import date, datetime
from itertools import takewhile
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.analysis.long_table import LongTable
from app.analysis.roles import ROW_ORDER
from app.analysis.trial_file import STEP
from app.tabular.dates import clock_time, unix_time
from app.tabular.numbers import read_number
from app.tabular.problems import BadTable, quoted
from app.trial.schedule.points import USUAL_TIMES, Schedule

Integers = NDArray[np.intp]

# The options that name these columns, which are also their names in the table.
_DAY = "--day"
_TIME = "--time-of-day"
_POINT = "--point"
_LARGEST = 1_000_000  # the highest number of a day or a point
_SECONDS_A_DAY = 86_400
_MOST_POINTS_A_DAY = 48
_ADVICE = (
    f"say which point each row is with {_DAY} and {_TIME}, or with {_POINT}; or, if no point is "
    f"missing and the rows are in order, give {_POINT} '{ROW_ORDER}'"
)


class Timing(NamedTuple):
    """Each row's decision point, and how much those numbers can be trusted to tell."""

    points: Integers  # by row, from 1 within each person
    knows_gaps: bool = True  # the numbers tell how many points lie between two rows
    knows_times: bool = True  # the numbers tell each row's day and time of day
    first_dates: dict[int, date] | None = None  # by person, where the days are dates

    def knows(self, times: bool) -> bool:
        """Whether the rows' days and times are known, if `times`; otherwise, their gaps."""
        return self.knows_times if times else self.knows_gaps

    def require(self, times: bool, purpose: str) -> None:
        """Refuse the table unless `knows(times)`. `purpose` says why that is needed."""
        if not self.knows(times):
            raise BadTable(f"the rows may skip decision points, and {purpose}: {_ADVICE}")


def timing_of(long: LongTable, schedule: Schedule | None = None) -> Timing:
    """Work out each row's decision point, from the best columns that the table has.

    Without a `schedule`, the times of day are those that the table has.
    """
    roles = long.roles
    columns = long.table.columns
    if roles.point == ROW_ORDER:
        long.columns_used["point"] = "the order of the rows"
        return Timing(_row_numbers(long))
    if STEP in columns and not (roles.point or roles.day or roles.time_of_day):
        long.columns_used["point"] = "step"
        return Timing(_refuse_repeats(long, STEP, _whole_numbers(long, STEP)))
    is_numbered = roles.point or (schedule is None and long.table.headings.get(_POINT) == "index")
    if roles.day or roles.time_of_day or not is_numbered:
        timing = _by_day_and_time(long, schedule)
        if timing:
            return timing
    long.columns_used["point"] = long.table.headings.get(_POINT, "the order of the rows")
    if _POINT not in columns:
        return _by_row_order(long, schedule)
    if instants := _unix_times(long, _POINT):
        return _by_unix_time(long, instants)
    points = _refuse_repeats(long, _POINT, _whole_numbers(long, _POINT))
    if points.min() == 0:
        points += 1
    return Timing(points) if is_numbered else _by_usual_heading(long, points, schedule)


def _by_day_and_time(long: LongTable, schedule: Schedule | None) -> Timing | None:
    """Number the points by the columns of the day and of the time of day.

    If those cannot tell, refuse where the user named one of them, and otherwise return None.
    """
    table = long.table
    is_named = bool(long.roles.day or long.roles.time_of_day)
    names = schedule.times_of_day if schedule else None
    needs_time = _TIME in table.columns or (len(names) > 1 if names else not is_named)
    if _DAY not in table.columns or (needs_time and _TIME not in table.columns):
        if is_named:
            raise BadTable(f"give both {_DAY} and {_TIME}")
        return None
    try:
        places, per_day = _places_in_day(long, names) if needs_time else (0, 1)
        days, first_dates = _day_numbers(long)
    except BadTable:
        if is_named:
            raise
        table.problems.clear()
        return None
    used = [_DAY, _TIME] if needs_time else [_DAY]
    long.columns_used["point"] = " and ".join(table.headings[column] for column in used)
    points = per_day * (days - 1) + places + 1
    return Timing(_refuse_repeats(long, _DAY, points), first_dates=first_dates)


def _places_in_day(long: LongTable, names: Sequence[str] | None) -> tuple[Integers, int]:
    """Return each row's place within its day, from 0, and the number of places in a day.

    `names` are the protocol's times of day. Other spellings are matched to them by their order.
    """
    typed = [text or "" for text in long.table.categories(_TIME)]
    spellings = [text.casefold() for text in typed]
    distinct = set(spellings)
    ordered = [name.casefold() for name in names or ()]
    if not distinct <= set(ordered):
        sorted_times = _sort_times(distinct)
        if sorted_times and (names is None or len(sorted_times) == len(names)):
            ordered = sorted_times
        if ordered is sorted_times and names:
            pairs = ", ".join(
                f"{spelling} is {name}" for spelling, name in zip(ordered, names, strict=True)
            )
            long.warnings.append(f"In {long.table.headings[_TIME]}, {pairs}.")
    if not ordered:
        shown = ", ".join(map(quoted, sorted(set(typed))[:10]))
        raise BadTable(f"the order of {shown} in a day is not known: number them, or give {_POINT}")
    long.insist(_TIME, np.isin(spellings, ordered), f"must be one of {', '.join(names or ordered)}")
    long.table.raise_problems()
    return np.array(list(map(ordered.index, spellings))), len(ordered)


def _sort_times(times: set[str]) -> list[str] | None:
    """Sort up to 24 times of day that are all numbers, clock times or usual words; or give None."""
    for key in (_parse_number, clock_time, USUAL_TIMES.index):
        try:
            return sorted(times, key=key) if len(times) <= 24 else None
        except ValueError:
            continue
    return None


def _parse_number(text: str) -> float:
    """Read a number with a decimal point, or raise ValueError."""
    if (number := read_number(text, "point")) is None:
        raise ValueError
    return number


def _day_numbers(long: LongTable) -> tuple[Integers, dict[int, date] | None]:
    """Return each row's day from 1, and each person's first date if the column holds dates.

    A person's first date is their day 1.
    """
    table = long.table
    dates: Sequence[date | None]
    if instants := _unix_times(long, _DAY):
        long.warnings.append(f"{table.headings[_DAY]} was read as Unix times, and as dates in UTC.")
        dates = [instant.date() for instant in instants]
    elif all(read_number(text, "point") is not None for text in table.labels(_DAY)[:1]):
        days = _whole_numbers(long, _DAY)
        return (days + 1 if days.min() == 0 else days), None
    else:
        dates = table.dates(_DAY)
    long.insist(_DAY, np.array(list(map(bool, dates))), "must be a day's number or its date")
    table.raise_problems()
    ordinals = np.array([day.toordinal() for day in dates if day])
    first_ordinals = np.full(long.people.max() + 1, ordinals.max())
    np.minimum.at(first_ordinals, long.people, ordinals)
    long.warnings.append("Each participant's first date was taken for their day 1.")
    return ordinals - first_ordinals[long.people] + 1, dict(
        enumerate(map(date.fromordinal, first_ordinals))
    )


def _unix_times(long: LongTable, column: str) -> list[datetime]:
    """Return the column as instants if every cell is a Unix time, and otherwise an empty list."""
    instants = list(takewhile(bool, map(unix_time, long.table.labels(column))))
    return list(filter(None, instants)) if len(instants) == len(long.people) else []


def _by_unix_time(long: LongTable, instants: list[datetime]) -> Timing:
    """Number each person's rows in order of time.

    No point counts as skipped if each comes again a day later, after a fixed number of rows.
    """
    seconds = np.array([instant.timestamp() for instant in instants])
    _refuse_repeats(long, _POINT, np.unique(seconds, return_inverse=True)[1])
    order = np.lexsort((seconds, long.people))
    people = long.people[order]
    days = seconds[order] / _SECONDS_A_DAY
    points = np.empty_like(order)
    points[order] = np.arange(len(order)) - np.searchsorted(people, people) + 1

    def recurs_after(rows: int) -> bool:
        """Whether about a day passes between any row and the person's row so many later."""
        gaps = (days[rows:] - days[:-rows])[people[rows:] == people[:-rows]]
        return len(gaps) > 0 and bool((abs(gaps - 1) < 1 / (2 * rows + 1)).all())

    long.warnings.append(f"{long.columns_used['point']} was read as Unix times.")
    is_complete = any(map(recurs_after, range(1, _MOST_POINTS_A_DAY + 1)))
    return Timing(points, knows_gaps=is_complete, knows_times=is_complete and recurs_after(1))


def _by_usual_heading(long: LongTable, points: Integers, schedule: Schedule | None) -> Timing:
    """Judge how far to trust point numbers from a column that the user did not name.

    Such a column may only count the rows that there are.
    """
    if (agrees := _agrees_with_days(long, points, schedule)) is not None:
        return Timing(points, knows_gaps=agrees, knows_times=agrees)
    row_counts = set(np.bincount(long.people))
    per_day = len(schedule.times_of_day) if schedule else 1
    has_gaps = bool((np.bincount(long.people)[long.people] < points).any())
    if has_gaps or (len(row_counts) == 1 and min(row_counts) % per_day == 0):
        return Timing(points)
    long.warnings.append(
        f"{long.columns_used['point']} has no gaps, so it was taken that nobody skipped a point."
    )
    return Timing(points, knows_times=per_day == 1)


def _by_row_order(long: LongTable, schedule: Schedule | None) -> Timing:
    """Number each person's rows in their order, and trust that only if no point seems skipped."""
    points = _row_numbers(long)
    row_counts = np.bincount(long.people)
    is_complete = bool((row_counts == (schedule.last_index if schedule else row_counts[0])).all())
    if (agrees := _agrees_with_days(long, points, schedule)) is not None:
        is_complete = agrees and bool(
            is_complete or (row_counts % _points_per_day(long, schedule) == 0).all()
        )
    if is_complete:
        long.warnings.append("No column says which point a row is. The rows were taken in order.")
    return Timing(points, knows_gaps=is_complete, knows_times=is_complete)


def _agrees_with_days(long: LongTable, points: Integers, schedule: Schedule | None) -> bool | None:
    """Whether each point falls on its row's day. None if no column numbers the days."""
    texts = long.table.labels(_DAY) if _DAY in long.table.columns else [""]
    if not all(text.isdecimal() for text in texts):
        return None
    days = np.array(list(map(float, texts)))
    days_by_points = (points - 1) // _points_per_day(long, schedule)
    return bool((days_by_points == days - min(days.min(), 1)).all())


def _points_per_day(long: LongTable, schedule: Schedule | None) -> int:
    """Return the schedule's points in a day, or else the most rows that anyone has in one."""
    if schedule:
        return len(schedule.times_of_day)
    return max(Counter(zip(long.people.tolist(), long.table.labels(_DAY), strict=True)).values())


def _row_numbers(long: LongTable) -> Integers:
    """Number each person's rows from 1, in the order of the table."""
    order = np.argsort(long.people, kind="stable")
    points = np.empty_like(order)
    points[order] = np.arange(len(order)) - np.searchsorted(long.people[order], long.people[order])
    return points + 1


def _whole_numbers(long: LongTable, column: str) -> Integers:
    """Return a column as integers. Refuse a cell that is not a whole number up to a million."""
    values = np.array(long.table.numbers(column, coded=False), np.float64)
    whole = (values >= 0) & (values <= _LARGEST) & (values == np.floor(values))
    long.insist(column, whole, f"must be a whole number; is this the column for {column}?")
    long.table.raise_problems()
    return values.astype(np.intp)


def _refuse_repeats(long: LongTable, column: str, points: Integers) -> Integers:
    """Refuse the table if a person has the same point in two rows. Otherwise return `points`."""
    first_positions: dict[tuple[int, int], int] = {}
    for position, place in enumerate(zip(long.people.tolist(), points.tolist(), strict=True)):
        earlier = first_positions.setdefault(place, position)
        if earlier != position:
            cause = f"the participant has this decision point in row {long.table.rows[earlier]}"
            long.table.add_problem(position, column, cause)
    long.table.raise_problems()
    return points
