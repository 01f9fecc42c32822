"""The kinds of message in a long table, or a factor's levels, and the periods that each was in.

A period is one pathway of arms, with one set of shares, under one protocol version. Between
periods, what can be drawn may differ.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.analysis.excursion import Kinds
from app.analysis.long_table import LongFile, LongTable, Mask
from app.analysis.regression import rows_by_cluster
from app.analysis.terms import spelling_warnings
from app.bandit.model import Array
from app.tabular.header import Column
from app.tabular.problems import BadTable, quoted

# The names under which a factor's three columns are read.
LEVEL = "--factor"
_LEVEL_PROBABILITY = "the level's probability"
_LEVEL_POSITION = "the level's position"
_MESSAGE = Column("--message", "message", ("message_type", "message_kind", "kind"))
_MESSAGE_PROBABILITY = "--message_probability"
_PERIOD_HEADINGS = ("protocol_version", "arm", "stage_arms", "shares_group")
_MOST_LEVELS = 100
_STRETCH = 0.1  # the share of each person's rows that counts as the trial's start, or its end
_SURELY_EXPECTED = 10  # a kind that is expected so often is hardly ever absent by chance


class ColumnsToRead(NamedTuple):
    """The columns that a comparison of kinds adds to those of a long table."""

    required: list[Column]
    optional: list[Column]


def message_columns(file: LongFile) -> ColumnsToRead:
    """Return the columns that are needed to compare the kinds of message."""
    return ColumnsToRead(
        required=file.design_column(_MESSAGE),
        optional=file.design_columns("message_probability", *_PERIOD_HEADINGS),
    )


def level_columns(file: LongFile, factor: str) -> ColumnsToRead:
    """Return the columns that are needed to compare this factor's levels."""
    names = LEVEL, _LEVEL_PROBABILITY, _LEVEL_POSITION
    level, probability, position = (
        Column(name, heading, other_headings=[heading.removeprefix("factor_")])
        for name, heading in zip(names, file.factor_headings(factor), strict=True)
    )
    return ColumnsToRead(
        required=[level, probability], optional=[position, *file.design_columns(*_PERIOD_HEADINGS)]
    )


def has_level(long: LongTable) -> Mask:
    """Return, by row, whether it names a level of the factor."""
    return np.array([text is not None for text in long.table.categories(LEVEL)])


def messages_in(long: LongTable, usable: Mask) -> Kinds:
    """Read which kind of message was sent in each usable row, and with what probability.

    Without a column of their probabilities, the kinds are taken to follow the shares seen.
    """
    table = long.table
    has_message = usable & (long.actions == 1)
    long.columns_used["message"] = table.headings[_MESSAGE.name]
    labels = np.array([text or "" for text in table.categories(_MESSAGE.name)], object)
    long.insist(_MESSAGE.name, ~has_message | (labels != ""), "must name the kind that was sent")
    stated = long.numbers(_MESSAGE_PROBABILITY)
    is_stated = _MESSAGE_PROBABILITY in table.columns
    if is_stated:
        is_probability = (stated > 0) & (stated <= 1)
        long.insist(_MESSAGE_PROBABILITY, ~has_message | is_probability, "must be 0 to 1")
    table.raise_problems()
    names = sorted(set(labels[has_message]))
    if not names:
        raise BadTable("no message was sent in the usable rows")
    is_kind = np.column_stack([has_message & (labels == name) for name in names])
    sent = is_kind[usable].astype(np.float64)
    periods = _period_numbers(long, usable)
    long.warnings += _unmarked_period_warnings(long, usable, names, sent)
    chances = np.nan_to_num(stated[usable])
    counts = _sums_by_period(sent, periods)
    if not is_stated:
        shares = _as_shares(counts)[periods]
        return Kinds(names, sent, shares, (sent * shares).sum(axis=1), periods)
    means = _sums_by_period(sent * chances[:, np.newaxis], periods) / np.maximum(counts, 1)
    if not np.allclose((sent * means[periods]).sum(axis=1), chances * sent.sum(axis=1)):
        long.warnings.append(
            "The kinds' shares changed during the trial, and no column `protocol_version` says "
            "when. The weights allow for that only if every kind could be sent throughout."
        )
    return Kinds(names, sent, _as_shares(means)[periods], chances, periods)


def levels_in(long: LongTable, usable: Mask) -> Kinds:
    """Read which level of the factor was sent in each usable row, and with what probability.

    The levels are in the protocol's order, where the table tells it. Their shares are those seen.
    """
    table = long.table
    chances = long.numbers(_LEVEL_PROBABILITY)
    long.columns_used["level"] = table.headings[LEVEL]
    long.insist(_LEVEL_PROBABILITY, ~usable | ((chances > 0) & (chances <= 1)), "must be 0 to 1")
    long.insist("--probability", ~usable | (long.probabilities > 0), "must be above 0")
    positions = np.nan_to_num(long.numbers(_LEVEL_POSITION))[usable].tolist()
    table.raise_problems()
    labels = np.array(table.categories(LEVEL), object)[usable]
    names = list(dict.fromkeys(name for _, name in sorted(zip(positions, labels, strict=True))))
    if not 2 <= len(names) <= _MOST_LEVELS:
        raise BadTable(f"--factor needs 2 to {_MOST_LEVELS} levels, and {len(names):,} were sent")
    sent = np.column_stack([labels == name for name in names]).astype(np.float64)
    lone = np.flatnonzero(sent.sum(axis=0) == 1)
    if len(lone):
        raise BadTable(f"the level {quoted(names[lone[0]])} is in only one row; is it misspelt?")
    long.warnings += spelling_warnings(table.headings[LEVEL], names)
    periods = _period_numbers(long, usable)
    long.warnings += _unmarked_period_warnings(long, usable, names, sent)
    shares = _as_shares(_sums_by_period(sent, periods))[periods]
    return Kinds(names, sent, shares, chances[usable], periods, are_levels=True)


def _period_numbers(long: LongTable, usable: Mask) -> NDArray[np.intp]:
    """Return each usable row's period, numbered from 0."""
    columns = (f"--{heading}" for heading in _PERIOD_HEADINGS)
    labels = [long.table.labels(column) for column in columns if column in long.table.columns]
    if not labels:
        return np.zeros(usable.sum(), np.intp)
    return np.unique(np.array(labels).T[usable], axis=0, return_inverse=True)[1]


def _unmarked_period_warnings(
    long: LongTable, usable: Mask, names: list[str], sent: Array
) -> list[str]:
    """Warn of a kind that is missing from the start or the end of a table that marks no periods.

    It goes by the order of each person's rows, which is nearly always that of time.
    """
    if "--protocol_version" in long.table.columns:
        return []
    people = long.people[usable]
    progress = np.empty(len(people))  # from 0 at a person's first usable row to 1 after their last
    for rows in rows_by_cluster(people):
        progress[np.sort(rows)] = np.arange(len(rows)) / len(rows)
    shares = sent.sum(axis=0) / sent.sum()
    for stretch in (progress < _STRETCH, progress >= 1 - _STRETCH):
        counts = sent[stretch].sum(axis=0)
        is_absent = (counts == 0) & (shares * counts.sum() >= _SURELY_EXPECTED)
        if is_absent.any():
            return [
                f"{quoted(names[is_absent.argmax()])} was sent in only a part of the trial, so a "
                "drift in the outcome would look like its effect. Add a column `protocol_version` "
                "that says which kinds could be sent when."
            ]
    return []


def _sums_by_period(values: Array, periods: NDArray[np.intp]) -> Array:
    """Sum the rows of `values` within each period."""
    sums = np.zeros((periods.max() + 1, values.shape[1]))
    np.add.at(sums, periods, values)
    return sums


def _as_shares(amounts: Array) -> Array:
    """Scale each row to sum to 1. The row of a period without a message stays 0."""
    totals = amounts.sum(axis=1, keepdims=True)
    return np.asarray(amounts / np.where(totals > 0, totals, 1.0))
