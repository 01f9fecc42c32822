"""A factor's levels in a long table, weighted so that each can be compared with the first."""

import numpy as np

from app.analysis.excursion import Kinds
from app.analysis.long_table import LongTable, Mask
from app.analysis.terms import spelling_warnings
from app.bandit.model import Array
from app.tabular.header import Column
from app.tabular.problems import BadTable, quoted

LEVEL, _CHANCE, _POSITION = "--factor", "the level's probability", "the level's position"
_PERIODS = ("protocol_version", "arm")  # between these, the levels that can be drawn may differ
_MOST_LEVELS = 100


def level_columns(factor: str) -> tuple[list[Column], list[Column | str]]:
    """Those that are required, and the others."""
    level, chance, position = (
        Column(name, f"factor_{factor}{ending}", [f"{factor}{ending}"])
        for name, ending in ((LEVEL, ""), (_CHANCE, "_probability"), (_POSITION, "_position"))
    )
    return [level, chance], [position, *_PERIODS]


def has_level(long: LongTable) -> Mask:
    return np.array([text is not None for text in long.table.categories(LEVEL)])


def levels_in(long: LongTable, usable: Mask) -> Kinds:
    """The weights make it look as if fixed shares had drawn the levels, and a coin the messages.

    Those shares are the ones seen in each period. So a retired level is compared only with the
    messages of its own time.
    """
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
    shares = _shares_by_period(long, usable, sent)
    sending = long.probabilities[usable]
    weights = (sent * shares).sum(axis=1) / chances[usable] * sending.mean() / sending
    return Kinds(names[1:], sent[:, 1:], shares.T[1:], chances[usable], names[0], weights)


def _shares_by_period(long: LongTable, usable: Mask, sent: Array) -> Array:
    marks = [long.table.labels(name) for name in _PERIODS if name in long.table.columns]
    if not marks:
        return np.broadcast_to(sent.mean(axis=0), sent.shape)
    periods = np.unique(np.array(marks).T[usable], axis=0, return_inverse=True)[1]
    sums = np.zeros((periods.max() + 1, sent.shape[1]))
    np.add.at(sums, periods, sent)
    return np.asarray(sums / sums.sum(axis=1, keepdims=True))[periods]
