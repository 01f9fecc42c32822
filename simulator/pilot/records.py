"""Read a pilot: each person's decision points, with the states that the service would form."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from datetime import date
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.analysis.long_table import LongFile, LongTable, Mask, Roles, usable_rows
from app.analysis.regression import rows_by_cluster
from app.analysis.timing import Timing, timing_of
from app.bandit.model import Array
from app.tabular.header import Column
from app.tabular.problems import BadTable
from app.tabular.reader import Stated
from app.trial.assignment.caps import CAPS
from app.trial.protocol.declaring import MAX_DAYS
from app.trial.protocol.protocol import Protocol
from app.trial.states.design import Range
from app.trial.states.dosage import dosage
from app.trial.states.state_rules import (
    Category,
    Facts,
    Given,
    Quantity,
    RecentMessages,
    RecentRewards,
    StateRule,
    Weekend,
)
from simulator.trial import FIRST_DAY

_IN_AN_EXPORT = ["status", "unavailable_reason", "excluded"]
_UNDECIDED = ("reported", "missed", "withdrawn", "outside_consent")
_NOT_YET = ("pending", "closed", "not_scheduled")


@dataclass
class Diary:
    """One person's points, from their first to their last. NaN marks what is not known."""

    present: Mask  # a decision was asked for
    willing: Mask  # a message could be sent, but for the pilot's own limits
    randomised: Mask
    actions: Array
    probabilities: Array
    outcomes: Array
    dosages: Array
    states: dict[str, Array]  # a category is given by its place among the values
    start_date: date | None


class Pilot(NamedTuple):
    diaries: list[Diary]
    usable: list[Mask]  # for each diary
    left_out: dict[str, int]
    served: dict[str, str]
    notes: list[str]


def read_pilot(content: bytes, protocol: Protocol, roles: Roles, stated: Stated) -> Pilot:
    file = LongFile(content, roles, stated)
    # An export calls a state `state_day` where it has a `day` of its own.
    columns = {
        name: Column(f"state {name}", f"state_{name}" if file.header.has(f"state_{name}") else name)
        for name in protocol.state
    }
    required = [
        columns[name]
        for name, rule in protocol.state.items()
        if isinstance(rule, Given) and rule.default is None
    ]
    long = file.read_long(required, [*columns.values(), *_IN_AN_EXPORT])
    table = long.table
    found = {name: column.name for name, column in columns.items() if column.name in table.columns}
    states = {name: _state(long, column, protocol.state[name]) for name, column in found.items()}
    table.raise_problems()
    long.outcomes = _within(long, "--outcome", long.outcomes, protocol.reward, "reward")
    for name, column in found.items():
        if isinstance(rule := protocol.state[name], Quantity):
            states[name] = _within(long, column, states[name], rule, f"state.{name}")
    timing = timing_of(long, protocol.schedule)
    computed = _computable(protocol, timing, found)
    diaries = list(_diaries(long, protocol, timing, states))
    if len(diaries) < 2:
        raise BadTable("a pilot needs two participants or more")
    long.warnings += _compute_states(diaries, protocol, computed)
    usable, left_out = _usable(diaries)
    return Pilot(diaries, usable, left_out, long.served, long.warnings)


def _state(long: LongTable, column: str, rule: StateRule) -> Array:
    if not isinstance(rule, Category):
        return long.measures(column) if isinstance(rule, Quantity) else long.numbers(column)
    values = long.table.choices(column, rule.spelled)
    return np.array([np.nan if value is None else rule.values.index(value) for value in values])


def _computable(protocol: Protocol, timing: Timing, with_columns: Collection[str]) -> set[str]:
    """The states that follow from what is known of the rows' times. The rest need a column."""
    if protocol.learns_cost:
        timing.require(times=False, purpose="the cost of a message depends on the points before")
    computed = set()
    for name, rule in protocol.state.items():
        if isinstance(rule, Weekend):
            computed |= {name} if timing.first_dates and name not in with_columns else set()
        elif not isinstance(rule, Given):
            needs_time = not isinstance(rule, RecentRewards | RecentMessages)
            if name not in with_columns:
                timing.require(needs_time, f"state.{name} depends on which point a row is")
            computed |= {name} if timing.knows(needs_time) else set()
    return computed


def _within(long: LongTable, column: str, values: Array, limits: Range, key: str) -> Array:
    outside, heading = (
        int(((values < limits.min) | (values > limits.max)).sum()),
        long.table.called[column],
    )
    lie = f"{outside:,} values of {heading} lie outside {limits.min:g} to {limits.max:g}"
    if 2 * outside > np.isfinite(values).sum():
        raise BadTable(
            f"{lie}, which the protocol's {key} allows; are the units the same, "
            "or is one a code for --missing?"
        )
    if outside:
        long.warnings.append(
            f'{lie}, and were clipped. The service does so only with out_of_range = "clip".'
        )
    return values.clip(limits.min, limits.max)


def _labels(long: LongTable, column: str) -> NDArray[np.str_]:
    present = column in long.table.columns
    return np.array(long.table.labels(column) if present else [""] * len(long.people))


def _diaries(
    long: LongTable, protocol: Protocol, timing: Timing, states: dict[str, Array]
) -> Iterator[Diary]:
    points, status = timing.points, _labels(long, "status")
    if points.max() > (MAX_DAYS + 1) * len(protocol.times_of_day):
        raise BadTable(
            f"the decision points run past {MAX_DAYS} days; is --point the right column?"
        )
    excluded, present = _labels(long, "excluded") == "1", ~np.isin(status, _UNDECIDED)
    if excluded.any():
        long.warnings.append(f"{excluded.sum():,} rows with excluded = 1 were not used.")
    kept = np.flatnonzero(~np.isin(status, _NOT_YET) & ~excluded)
    everyone = [kept[rows] for rows in rows_by_cluster(long.people[kept])]
    willing = long.available | np.isin(_labels(long, "unavailable_reason"), list(CAPS))
    # An export has a row for a missed point. Elsewhere, those who end early have dropped out.
    lasts = [int(points[rows].max()) for rows in everyone]
    usual = 0 if "decided" in status or not lasts else int(np.median(lasts))
    for rows, last in zip(everyone, lasts, strict=True):
        spread = partial(_by_point, rows, points, max(last, usual))
        actions = spread(np.where(long.available, long.actions, 0.0), 0.0)
        sent = dict(enumerate(actions.astype(int).tolist(), start=1))
        yield Diary(
            spread(present) == 1,
            spread(willing) == 1,
            spread(long.available) == 1,
            actions,
            spread(long.probabilities),
            spread(long.outcomes),
            np.array([dosage(sent, index) for index in sent]),
            {name: spread(values) for name, values in states.items()},
            (timing.first_dates or {}).get(int(long.people[rows[0]])),
        )


def _by_point(
    rows: NDArray[np.intp],
    points: NDArray[np.intp],
    length: int,
    values: Array | Mask,
    gap: float = np.nan,
) -> Array:
    spread = np.full(length, gap)
    spread[points[rows] - 1] = values[rows]
    return spread


def _compute_states(diaries: list[Diary], protocol: Protocol, computed: set[str]) -> list[str]:
    """Give the diaries every state of the protocol. The result is notes."""
    unknown, differing = set(), set()
    for diary in diaries:
        facts = list(_facts(diary, protocol))
        for name, rule in protocol.state.items():
            given = diary.states.get(name, np.full(len(facts), np.nan))
            if isinstance(rule, Given):
                if rule.source and np.isfinite(given).any():  # one row may give an attribute
                    given = np.full(len(facts), given[np.isfinite(given)][0])
                diary.states[name] = np.where(np.isnan(given), _default(rule), given)
            elif name in computed:
                diary.states[name] = np.array([rule.value(own) for own in facts], np.float64)
                if (np.abs(given - diary.states[name]) > 0.01).any():
                    differing.add(name)
            elif name not in diary.states:
                diary.states[name] = np.zeros(len(facts))
                unknown.add(name)
    return [
        f"There is no column {name}, and --day gives no dates, so its effect is not estimated."
        for name in sorted(unknown)
    ] + [
        f"{name} was computed by the protocol's rule. The pilot's column of that name differs."
        for name in sorted(differing)
    ]


def _default(rule: Given) -> float:
    if rule.default is None:
        return np.nan
    return rule.values.index(rule.default) if isinstance(rule, Category) else rule.default


def _facts(diary: Diary, protocol: Protocol) -> Iterator[Facts]:
    """The rules look only backwards, so every point can be given the whole diary."""
    actions = dict(enumerate(diary.actions.astype(int).tolist(), start=1))
    rewards = {at: y for at, y in enumerate(diary.outcomes.tolist(), start=1) if not np.isnan(y)}
    start = diary.start_date or FIRST_DAY
    for index in actions:
        point = protocol.schedule.point(index)
        yield Facts(point.day, point.time_of_day, index, start, actions, rewards)


def _usable(diaries: list[Diary]) -> tuple[list[Mask], dict[str, int]]:
    causes = [
        {
            "without a decision": ~diary.present,
            "not available": ~diary.randomised,
            "no outcome": np.isnan(diary.outcomes),
            **{f"no {name}": np.isnan(values) for name, values in diary.states.items()},
        }
        for diary in diaries
    ]
    usable, left_out = usable_rows(
        {c: np.concatenate([own[c] for own in causes]) for c in causes[0]}
    )
    return np.split(usable, np.cumsum([len(diary.actions) for diary in diaries[:-1]])), left_out
