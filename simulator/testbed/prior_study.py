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
from app.tabular.reader import Stated, read_table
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
    diaries: list[Diary]  # in the order of the users' ids
    dropped_users: int
    rows_past_last_day: int


def read_prior_study(content: bytes, seed: int, stated: Stated | None = None) -> PriorStudy:
    table = read_table(content, COLUMNS, stated=stated)
    values = _checked_values(table)
    rows_of: dict[str, dict[int, int]] = defaultdict(dict)
    for position, user in enumerate(table.labels("user_id")):
        day, own = int(values[position, 0]), rows_of[user]
        first = next(iter(own.values()), position)
        if day in own:
            table.complain(position, "day", f"the user has this day in row {table.rows[own[day]]}")
        elif (np.diff(values[position, :2]) - np.diff(values[first, :2])) % 7:
            cause = f"it does not follow from the user's day and weekday in row {table.rows[first]}"
            table.complain(position, "weekday", cause)
        own[day] = position
    table.raise_problems()

    rng = np.random.default_rng(seed)
    diaries = [_diary(values[list(rows_of[user].values())], rng) for user in sorted(rows_of)]
    kept = [d for d in diaries if np.isnan(d.cannabis_grams).sum() <= MAX_UNDETERMINED_DAYS]
    if not kept:
        raise BadTable(
            f"no user is left: each has more than {MAX_UNDETERMINED_DAYS} of {DAYS} days "
            "without a known cannabis_grams"
        )
    return PriorStudy(kept, len(diaries) - len(kept), int((values[:, 0] > DAYS).sum()))


def _checked_values(table: Table) -> Array:
    """A row per record, and a column for each of COLUMNS after the id."""
    table.columns["cannabis_grams"] = [_without_unit(c) for c in table.columns["cannabis_grams"]]
    day, grams, app, survey, action = (
        np.array(table.numbers(name, ("unknown", "not sure")), dtype=np.float64)
        for name in ("day", *COLUMNS[3:])
    )
    rules = {
        "user_id": (np.array(table.labels("user_id")) != "", "must not be empty"),
        "day": ((day >= 1) & (day == np.floor(day)), "must be a whole number from 1"),
        "cannabis_grams": (~((grams < 0) | (grams > 100)), "must be 0 to 100, Unknown or Not sure"),
        "app_seconds": (app >= 0, "must be a number from 0"),
        "survey_completed": (np.isin(survey, (0, 1)), "must be 0 or 1"),
        "action": (np.isin(action, (0, 1)) | np.isnan(action), "must be 0, 1 or empty"),
    }
    for column, (valid, cause) in rules.items():
        for position in np.flatnonzero(~valid):
            table.complain(int(position), column, cause)
    weekdays = _weekdays(table)
    table.raise_problems()
    return np.column_stack([day, weekdays, grams, app, survey, action])


def _without_unit(cell: Cell) -> Cell:
    """The survey's answers read "0.5g" and "2.5g+"."""
    return re.sub(r"(?<=[0-9]) ?g?\+?$", "", cell) if isinstance(cell, str) else cell


def _weekdays(table: Table) -> Array:
    texts = {re.sub("[.,]0+$", "", text) for text in table.labels("weekday")}
    monday = 1 if "7" in texts and "0" not in texts else 0
    known = {name[:length]: n for n, name in enumerate(WEEKDAYS) for length in range(2, 10)}
    known |= {str(monday + n): n for n in range(7)}

    def read(cell: Cell) -> int:
        if (text := re.sub("[.,]0*$", "", str(cell).lower())) not in known:
            raise ValueError("is no weekday; give its name, or count from Monday as 0–6 or 1–7")
        return known[text]

    return np.array(table.convert("weekday", read), dtype=np.float64)


def _diary(rows: Array, rng: np.random.Generator) -> Diary:
    weekdays = (np.arange(1.0, DAYS + 1) + rows[0, 1] - rows[0, 0]) % 7
    by_day = np.full((DAYS, 4), np.nan)
    within = rows[rows[:, 0] <= DAYS]
    by_day[within[:, 0].astype(int) - 1] = within[:, 2:]
    grams, app, surveys, actions = by_day.T
    # The prior study had no activity question, so a finished survey earns 2 or 3 by chance.
    rewards = np.where(surveys == 1, rng.integers(2, 4, DAYS), np.sign(app))
    return Diary(weekdays, grams, np.minimum(app, MAX_APP_SECONDS), surveys, actions, rewards)
