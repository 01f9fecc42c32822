"""Read and clean a prior study's records: one row per user and day.

Day 1 is a user's first, and days past 30 are not used. A weekday is a name, or a number from
Monday. Grams may be `Unknown`, `Not sure` or empty, and the app's seconds are clipped at 700. As in
the paper's appendix A, users with more than 20 undetermined days are dropped.
"""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from app.bandit.model import Array
from app.tabular.grids import Cell
from app.tabular.problems import BadTable
from app.tabular.reader import ReadOptions, read_table
from app.tabular.table import Table
from simulator.testbed.cohort import DAYS, MAX_APP_SECONDS

COLUMNS = (
    "user_id",
    "day",
    "weekday",
    "cannabis_grams",
    "app_seconds",
    "survey_completed",
    "action",
)
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
MAX_UNDETERMINED_DAYS = 20


class Diary(NamedTuple):
    """One user's 30 days. NaN marks what is not known."""

    weekdays: Array  # 0 is Monday
    cannabis_grams: Array
    app_seconds: Array
    surveys: Array
    actions: Array
    rewards: Array


class PriorStudy(NamedTuple):
    """A prior study's cleaned diaries, and counts of what was left out."""

    diaries: list[Diary]  # in the order of the users' ids
    dropped_users: int
    rows_past_last_day: int


def read_prior_study(content: bytes, seed: int, stated: ReadOptions | None = None) -> PriorStudy:
    """Read, check and clean a prior study's table. The seed decides between rewards 2 and 3."""
    table = read_table(content, COLUMNS, stated=stated)
    values = _checked_values(table)
    days, weekdays = values[:, 0], values[:, 1]
    positions_by_user: dict[str, dict[int, int]] = defaultdict(dict)  # and then by day
    for position, user in enumerate(table.labels("user_id")):
        day = int(days[position])
        positions = positions_by_user[user]
        first = next(iter(positions.values()), position)
        weekday_drift = (weekdays[position] - days[position]) - (weekdays[first] - days[first])
        if day in positions:
            cause = f"the user has this day in row {table.rows[positions[day]]}"
            table.add_problem(position, "day", cause)
        elif weekday_drift % 7:
            cause = f"it does not follow from the user's day and weekday in row {table.rows[first]}"
            table.add_problem(position, "weekday", cause)
        positions[day] = position
    table.raise_problems()

    rng = np.random.default_rng(seed)
    diaries = [
        _make_diary(values[list(positions_by_user[user].values())], rng)
        for user in sorted(positions_by_user)
    ]
    kept = [
        diary for diary in diaries if np.isnan(diary.cannabis_grams).sum() <= MAX_UNDETERMINED_DAYS
    ]
    if not kept:
        raise BadTable(
            f"no user is left: each has more than {MAX_UNDETERMINED_DAYS} of {DAYS} days "
            "without a known cannabis_grams"
        )
    return PriorStudy(
        diaries=kept,
        dropped_users=len(diaries) - len(kept),
        rows_past_last_day=int((days > DAYS).sum()),
    )


def _checked_values(table: Table) -> Array:
    """Return the table as numbers, in the order of COLUMNS after the id. Refuse any bad cell."""

    def numbers(column: str) -> Array:
        """Return a column as numbers, with NaN where the answer is not known."""
        return np.array(table.numbers(column, ("unknown", "not sure")), dtype=np.float64)

    table.columns["cannabis_grams"] = [
        _without_unit(cell) for cell in table.columns["cannabis_grams"]
    ]
    day = numbers("day")
    grams = numbers("cannabis_grams")
    app_seconds = numbers("app_seconds")
    survey = numbers("survey_completed")
    action = numbers("action")
    rules = {
        "user_id": (np.array(table.labels("user_id")) != "", "must not be empty"),
        "day": ((day >= 1) & (day == np.floor(day)), "must be a whole number from 1"),
        "cannabis_grams": (~((grams < 0) | (grams > 100)), "must be 0 to 100, Unknown or Not sure"),
        "app_seconds": (app_seconds >= 0, "must be a number from 0"),
        "survey_completed": (np.isin(survey, (0, 1)), "must be 0 or 1"),
        "action": (np.isin(action, (0, 1)) | np.isnan(action), "must be 0, 1 or empty"),
    }
    for column, (valid, cause) in rules.items():
        for position in np.flatnonzero(~valid):
            table.add_problem(int(position), column, cause)
    weekdays = _read_weekdays(table)
    table.raise_problems()
    return np.column_stack([day, weekdays, grams, app_seconds, survey, action])


def _without_unit(cell: Cell) -> Cell:
    """Strip the unit from one of the survey's answers, such as "0.5g" or "2.5g+"."""
    return re.sub(r"(?<=[0-9]) ?g?\+?$", "", cell) if isinstance(cell, str) else cell


def _read_weekdays(table: Table) -> Array:
    """Return each row's weekday, with 0 for Monday, from names, their beginnings, or numbers.

    Numbers count from 1 if the column has a 7 and no 0, and otherwise from 0.
    """
    texts = {re.sub("[.,]0+$", "", text) for text in table.labels("weekday")}
    monday = 1 if "7" in texts and "0" not in texts else 0
    weekday_by_text = {}
    for weekday, name in enumerate(WEEKDAYS):
        weekday_by_text[str(monday + weekday)] = weekday
        for length in range(2, len(name) + 1):
            weekday_by_text[name[:length]] = weekday

    def read_weekday(cell: Cell) -> int:
        """Return the cell's weekday, with 0 for Monday. Raise ValueError if it is none."""
        text = re.sub("[.,]0*$", "", str(cell).lower())
        if text not in weekday_by_text:
            raise ValueError("is no weekday; give its name, or count from Monday as 0–6 or 1–7")
        return weekday_by_text[text]

    return np.array(table.convert("weekday", read_weekday), dtype=np.float64)


def _make_diary(rows: Array, rng: np.random.Generator) -> Diary:
    """Lay out one user's checked rows by day, and work out each day's reward."""
    first_day, first_weekday = rows[0, :2]
    by_day = np.full((DAYS, 4), np.nan)
    used_rows = rows[rows[:, 0] <= DAYS]
    by_day[used_rows[:, 0].astype(int) - 1] = used_rows[:, 2:]
    grams, app_seconds, surveys, actions = by_day.T
    # The prior study had no activity question, so a finished survey earns 2 or 3 by chance.
    rewards = np.where(surveys == 1, rng.integers(2, 4, DAYS), np.sign(app_seconds))
    return Diary(
        weekdays=(np.arange(1.0, DAYS + 1) + first_weekday - first_day) % 7,
        cannabis_grams=grams,
        app_seconds=np.minimum(app_seconds, MAX_APP_SECONDS),
        surveys=surveys,
        actions=actions,
        rewards=rewards,
    )
