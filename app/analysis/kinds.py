"""The kinds of message in a long table, or a factor's levels, and the periods that each was in.

A period is one arm under one protocol version. Between periods, what can be drawn may differ.
"""

import numpy as np
from numpy.typing import NDArray

from app.analysis.excursion import Kinds
from app.analysis.long_table import LongFile, LongTable, Mask
from app.analysis.terms import spelling_warnings
from app.bandit.model import Array
from app.tabular.header import Column
from app.tabular.problems import BadTable, quoted

LEVEL, _CHANCE, _POSITION = "--factor", "the level's probability", "the level's position"
_MESSAGE = Column("--message", "message", ("message_type", "message_kind", "kind"))
_MESSAGE_CHANCE = "--message_probability"
_PERIODS = ("protocol_version", "arm")
_MOST_LEVELS = 100

Wanted = tuple[list[Column], list[Column]]  # the required columns, and the optional ones


def message_columns(file: LongFile) -> Wanted:
    return file.design_column(_MESSAGE), file.design_columns("message_probability", *_PERIODS)


def level_columns(file: LongFile, factor: str) -> Wanted:
    level, chance, position = (
        Column(name, heading, [heading.removeprefix("factor_")])
        for name, heading in zip(
            (LEVEL, _CHANCE, _POSITION), file.factor_headings(factor), strict=True
        )
    )
    return [level, chance], [position, *file.design_columns(*_PERIODS)]


def has_level(long: LongTable) -> Mask:
    return np.array([text is not None for text in long.table.categories(LEVEL)])


def messages_in(long: LongTable, usable: Mask) -> Kinds:
    """Without a column of their probabilities, the kinds are taken to follow the shares seen."""
    table, has_message = long.table, usable & (long.actions == 1)
    long.served["message"] = table.headings[_MESSAGE.name]
    labels = np.array([text or "" for text in table.categories(_MESSAGE.name)], object)
    long.insist(_MESSAGE.name, ~has_message | (labels != ""), "must name the kind that was sent")
    stated = long.numbers(_MESSAGE_CHANCE)
    if is_stated := _MESSAGE_CHANCE in table.columns:
        is_probability = (stated > 0) & (stated <= 1)
        long.insist(_MESSAGE_CHANCE, ~has_message | is_probability, "must be 0 to 1")
    table.raise_problems()
    if not (names := sorted(set(labels[has_message]))):
        raise BadTable("no message was sent in the usable rows")
    sent = np.column_stack([has_message & (labels == name) for name in names])[usable] * 1.0
    periods, chances = _periods(long, usable), np.nan_to_num(stated[usable])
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
    """In the protocol's order, where the table tells it. Their shares are those that are seen."""
    table, chances = long.table, long.numbers(_CHANCE)
    long.served["level"] = table.headings[LEVEL]
    long.insist(_CHANCE, ~usable | ((chances > 0) & (chances <= 1)), "must be 0 to 1")
    long.insist("--probability", ~usable | (long.probabilities > 0), "must be above 0")
    positions = np.nan_to_num(long.numbers(_POSITION))[usable].tolist()
    table.raise_problems()
    labels = np.array(table.categories(LEVEL), object)[usable]
    names = list(dict.fromkeys(name for _, name in sorted(zip(positions, labels, strict=True))))
    if not 2 <= len(names) <= _MOST_LEVELS:
        raise BadTable(f"--factor needs 2 to {_MOST_LEVELS} levels, and {len(names):,} were sent")
    sent = np.column_stack([labels == name for name in names]).astype(np.float64)
    if len(lone := np.flatnonzero(sent.sum(axis=0) == 1)):
        raise BadTable(f"the level {quoted(names[lone[0]])} is in only one row; is it misspelt?")
    long.warnings += spelling_warnings(table.headings[LEVEL], names)
    periods = _periods(long, usable)
    shares = _as_shares(_sums_by_period(sent, periods))[periods]
    return Kinds(names, sent, shares, chances[usable], periods, are_levels=True)


def _periods(long: LongTable, usable: Mask) -> NDArray[np.intp]:
    """Each usable row's period, numbered from 0."""
    columns = (f"--{heading}" for heading in _PERIODS)
    marks = [long.table.labels(column) for column in columns if column in long.table.columns]
    if not marks:
        return np.zeros(usable.sum(), np.intp)
    return np.unique(np.array(marks).T[usable], axis=0, return_inverse=True)[1]


def _sums_by_period(values: Array, periods: NDArray[np.intp]) -> Array:
    sums = np.zeros((periods.max() + 1, values.shape[1]))
    np.add.at(sums, periods, values)
    return sums


def _as_shares(amounts: Array) -> Array:
    """Each row sums to 1, but for that of a period without a message."""
    totals = amounts.sum(axis=1, keepdims=True)
    return np.asarray(amounts / np.where(totals > 0, totals, 1.0))
