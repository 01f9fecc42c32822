"""Read a pilot: each person's decision points, with the states that the service would form."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from datetime import date
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.analysis.long_table import LongTable, Mask, usable_rows
from app.analysis.regression import rows_by_cluster
from app.analysis.roles import Roles
from app.analysis.timing import Timing, timing_of
from app.bandit.model import Array
from app.tabular.header import Column
from app.tabular.problems import BadTable
from app.tabular.reader import ReadOptions
from app.trial.assignment.caps import CAPS
from app.trial.protocol.declaring import MAX_DAYS
from app.trial.protocol.protocol import Protocol
from app.trial.states.design import Range
from app.trial.states.dosage import dosage
from app.trial.states.state_rules import (
    Category,
    Facts,
    Quantity,
    RecentMessages,
    RecentRewards,
    StateRule,
    SuppliedState,
    Weekend,
)
from simulator.pilot.no_messages import check_no_messages, open_pilot
from simulator.trial import FIRST_DAY

_EXPORT_COLUMNS = ["status", "unavailable_reason", "excluded"]  # read if the table has them
# An export's statuses of points that passed without a decision, and of points that never came.
_UNDECIDED_STATUSES = ("reported", "missed", "withdrawn", "outside_consent")
_UNREACHED_STATUSES = ("pending", "closed", "not_scheduled")


@dataclass
class Diary:
    """One person's points, from their first to their last. NaN marks what is not known."""

    present: Mask  # a decision was asked for
    willing: Mask  # a message could have been sent, but for the pilot's own caps
    randomised: Mask
    actions: Array
    probabilities: Array
    outcomes: Array
    dosages: Array
    states: dict[str, Array]  # a category is given by its position among the values
    start_date: date | None


class Pilot(NamedTuple):
    """A pilot's diaries, with an account of how its table was read."""

    diaries: list[Diary]
    usable: list[Mask]  # by diary: the points that the model can be fitted to
    left_out: dict[str, int]  # the number of other points, by cause
    columns_by_role: dict[str, str]
    notes: list[str]
    has_messages: bool  # False for a diary study, or any other pilot in which nobody got one


def read_pilot(
    content: bytes,
    protocol: Protocol,
    needed_states: Collection[str],
    roles: Roles,
    stated: ReadOptions,
    no_messages: bool,
) -> Pilot:
    """Read a long table or an export into diaries that have every state of the protocol.

    Only the `needed_states` must be known at a point for it to be usable. `no_messages` is the
    user's word that nobody got one, which settles a doubtful table.
    """
    file = open_pilot(content, roles, stated, no_messages)
    # An export calls a state `state_day` where it has a `day` of its own.
    columns = {
        name: Column(f"state {name}", f"state_{name}" if file.header.has(f"state_{name}") else name)
        for name in protocol.state
    }
    required = [
        columns[name]
        for name, rule in protocol.state.items()
        if name in needed_states and isinstance(rule, SuppliedState) and rule.default is None
    ]
    long = file.read_long(required, [*columns.values(), *_EXPORT_COLUMNS])
    column_by_state = {
        name: column.name for name, column in columns.items() if column.name in long.table.columns
    }
    states = {
        name: _read_state(long, column, protocol.state[name])
        for name, column in column_by_state.items()
    }
    long.table.raise_problems()
    if not file.randomised:
        check_no_messages(content, file, long, stated, is_confirmed=no_messages)
    has_messages = bool((long.actions == 1).any())
    long.outcomes = _clip_to_range(long, "--outcome", long.outcomes, protocol.reward, "reward")
    for name, column in column_by_state.items():
        rule = protocol.state[name]
        if isinstance(rule, Quantity):
            states[name] = _clip_to_range(long, column, states[name], rule, f"state.{name}")
    timing = timing_of(long, protocol.schedule)
    if protocol.learns_cost and has_messages:
        timing.require(times=False, purpose="the cost of a message depends on the points before")
    computable = _computable_states(protocol, needed_states, timing, column_by_state, has_messages)
    long.warnings.extend(
        f"state.{name} needs each row's date. If a column has it, name that with --day."
        for name, rule in protocol.state.items()
        if isinstance(rule, Weekend) and name not in {*computable, *column_by_state}
    )
    if not timing.knows_gaps:
        long.warnings.append(
            "It is not clear which point each row is, so they were taken to follow with no gaps. "
            "Simulated people will then miss too few points; give --day and --time-of-day."
        )
    diaries = list(_split_into_diaries(long, protocol, timing, states))
    if len(diaries) < 2:
        raise BadTable("a pilot needs two participants or more")
    long.warnings += _complete_states(diaries, protocol, needed_states, computable)
    usable, left_out = _usable_points(diaries, needed_states)
    return Pilot(
        diaries=diaries,
        usable=usable,
        left_out=left_out,
        columns_by_role=long.columns_used,
        notes=long.warnings,
        has_messages=has_messages,
    )


def _read_state(long: LongTable, column: str, rule: StateRule) -> Array:
    """Return a state's column as numbers. A category's are positions in its list of values."""
    if isinstance(rule, Quantity):
        return long.numbers_with_code_warning(column)
    if not isinstance(rule, Category):
        return long.numbers(column)
    values = long.table.choices(column, rule.spelled)
    return np.array([np.nan if value is None else rule.values.index(value) for value in values])


def _computable_states(
    protocol: Protocol,
    needed_states: Collection[str],
    timing: Timing,
    states_with_columns: Collection[str],
    has_messages: bool,
) -> set[str]:
    """Return the derived states that can be computed from what is known of the rows' times.

    The table is refused if any other derived state that is needed, except a weekend, has no column.
    """
    computable = set()
    for name, rule in protocol.state.items():
        if isinstance(rule, Weekend):
            if timing.first_dates and name not in states_with_columns:
                computable.add(name)
        elif isinstance(rule, RecentMessages) and not has_messages:
            computable.add(name)  # it is 0, whichever point a row is
        elif not isinstance(rule, SuppliedState):
            needs_time = not isinstance(rule, RecentRewards | RecentMessages)
            if name in needed_states and name not in states_with_columns:
                timing.require(needs_time, f"state.{name} depends on which point a row is")
            if timing.knows(needs_time):
                computable.add(name)
    return computable


def _clip_to_range(
    long: LongTable, column: str, values: Array, limits: Range, protocol_key: str
) -> Array:
    """Clip a column's values to their range, with a warning. Refuse them if most lie outside."""
    outside = int(((values < limits.min) | (values > limits.max)).sum())
    heading = long.table.display_names[column]
    finding = f"{outside:,} values of {heading} lie outside {limits.min:g} to {limits.max:g}"
    if 2 * outside > np.isfinite(values).sum():
        raise BadTable(
            f"{finding}, which the protocol's {protocol_key} allows; are the units the same, "
            "or is one a code for --missing?"
        )
    if outside:
        long.warnings.append(
            f'{finding}, and were clipped. The service does so only with out_of_range = "clip".'
        )
    return values.clip(limits.min, limits.max)


def _optional_labels(long: LongTable, column: str) -> NDArray[np.str_]:
    """Return a column's texts, or empty ones if the table does not have it."""
    has_column = column in long.table.columns
    return np.array(long.table.labels(column) if has_column else [""] * len(long.people))


def _split_into_diaries(
    long: LongTable, protocol: Protocol, timing: Timing, states: dict[str, Array]
) -> Iterator[Diary]:
    """Yield each person's diary, in which a point without a row is one without a decision."""
    points = timing.points
    statuses = _optional_labels(long, "status")
    if points.max() > (MAX_DAYS + 1) * len(protocol.times_of_day):
        raise BadTable(
            f"the decision points run past {MAX_DAYS} days; is --point the right column?"
        )
    excluded = _optional_labels(long, "excluded") == "1"
    if excluded.any():
        long.warnings.append(f"{excluded.sum():,} rows with excluded = 1 were not used.")
    kept = np.flatnonzero(~np.isin(statuses, _UNREACHED_STATUSES) & ~excluded)
    rows_by_person = [kept[rows] for rows in rows_by_cluster(long.people[kept])]
    present = ~np.isin(statuses, _UNDECIDED_STATUSES)
    capped = np.isin(_optional_labels(long, "unavailable_reason"), list(CAPS))
    willing = long.available | capped
    last_points = [int(points[rows].max()) for rows in rows_by_person]
    # An export has a row for a missed point. Elsewhere, those who end early have dropped out.
    is_export = "decided" in statuses
    shortest_length = 0 if is_export or not last_points else int(np.median(last_points))
    for rows, last_point in zip(rows_by_person, last_points, strict=True):
        by_point = partial(_arrange_by_point, rows, points, max(last_point, shortest_length))
        actions = by_point(np.where(long.available, long.actions, 0.0), gap=0.0)
        action_by_index = dict(enumerate(actions.astype(int).tolist(), start=1))
        yield Diary(
            present=by_point(present) == 1,
            willing=by_point(willing) == 1,
            randomised=by_point(long.available) == 1,
            actions=actions,
            probabilities=by_point(long.probabilities),
            outcomes=by_point(long.outcomes),
            dosages=np.array([dosage(action_by_index, index) for index in action_by_index]),
            states={name: by_point(values) for name, values in states.items()},
            start_date=(timing.first_dates or {}).get(int(long.people[rows[0]])),
        )


def _arrange_by_point(
    rows: NDArray[np.intp],
    points: NDArray[np.intp],
    length: int,
    values: Array | Mask,
    gap: float = np.nan,
) -> Array:
    """Return these rows' values in an array by point, with `gap` at points without a row.

    `points` and `values` cover the whole table.
    """
    by_point = np.full(length, gap)
    by_point[points[rows] - 1] = values[rows]
    return by_point


def _complete_states(
    diaries: list[Diary], protocol: Protocol, needed_states: Collection[str], computable: set[str]
) -> list[str]:
    """Give the diaries every state of the protocol, and return warnings about the derived ones."""
    unknown = set()
    differing = set()
    for diary in diaries:
        facts = list(_facts_by_point(diary, protocol))
        for name, rule in protocol.state.items():
            recorded = diary.states.get(name, np.full(len(facts), np.nan))
            if isinstance(rule, SuppliedState):
                if rule.source and np.isfinite(recorded).any():  # one row may give an attribute
                    recorded = np.full(len(facts), recorded[np.isfinite(recorded)][0])
                diary.states[name] = np.where(np.isnan(recorded), _default_number(rule), recorded)
            elif name in computable:
                diary.states[name] = np.array([rule.value(point) for point in facts], np.float64)
                if (np.abs(recorded - diary.states[name]) > 0.01).any():
                    differing.add(name)
            elif name not in diary.states:
                diary.states[name] = np.zeros(len(facts))
                unknown.add(name)
    warnings = [
        f"There is no column {name}, and --day gives no dates, so its effect is not estimated."
        for name in sorted(unknown.intersection(needed_states))
    ]
    warnings += [
        f"{name} was computed by the protocol's rule. The pilot's column of that name differs."
        for name in sorted(differing.intersection(needed_states))
    ]
    return warnings


def _default_number(rule: SuppliedState) -> float:
    """Return a state's default as a diary stores it, or NaN if it has none."""
    if rule.default is None:
        return np.nan
    return rule.values.index(rule.default) if isinstance(rule, Category) else rule.default


def _facts_by_point(diary: Diary, protocol: Protocol) -> Iterator[Facts]:
    """Yield what derived states are computed from, at each of the diary's points.

    The rules look only backwards, so every point can be given the whole diary.
    """
    actions = dict(enumerate(diary.actions.astype(int).tolist(), start=1))
    rewards = {
        index: outcome
        for index, outcome in enumerate(diary.outcomes.tolist(), start=1)
        if not np.isnan(outcome)
    }
    start_date = diary.start_date or FIRST_DAY
    for index in actions:
        point = protocol.schedule.point(index)
        yield Facts(point.day, point.time_of_day, index, start_date, actions, rewards)


def _usable_points(
    diaries: list[Diary], needed_states: Collection[str]
) -> tuple[list[Mask], dict[str, int]]:
    """Return each diary's points that the model can be fitted to, and count the rest by cause."""
    causes_by_diary = [
        {
            "without a decision": ~diary.present,
            "not available": ~diary.randomised,
            "no outcome": np.isnan(diary.outcomes),
            **{f"no {name}": np.isnan(diary.states[name]) for name in needed_states},
        }
        for diary in diaries
    ]
    pooled_causes = {
        cause: np.concatenate([causes[cause] for causes in causes_by_diary])
        for cause in causes_by_diary[0]
    }
    usable, left_out = usable_rows(pooled_causes)
    diary_ends = np.cumsum([len(diary.actions) for diary in diaries[:-1]])
    return np.split(usable, diary_ends), left_out
