"""The values of a model's terms, in several situations at once."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.bandit.model import Array
from app.trial.participants.situations import Situation
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.states.design import State, states_in_term


class Dosages(NamedTuple):
    """The numbers of several situations, named as in a `Situation`. What one lacks is 0."""

    dosage: Array
    future_dosage: Array
    slow_dosage: Array
    future_slow_dosage: Array
    send_rate: Array
    point: Array


class Terms(NamedTuple):
    """The values of the model's terms. Each array has a row for each situation."""

    baseline: Array  # g
    advantage: Array  # f
    net_advantage: Array  # its product with the advantage weights is a message's net effect
    known: NDArray[np.bool_]  # False where an unavailable point lacks a state that a term needs
    dosages: Dosages
    exposure: Array | None  # its product with the carryover's costs is the later effect
    # By row and learned factor, a 1 for the intercept and then its moderators' values.
    moderators: Sequence[dict[str, list[float]]]


def split_situations(situations: Sequence[Situation]) -> tuple[Sequence[State], Dosages]:
    """Return the situations' states, and their numbers as arrays."""
    states, *columns = zip(*situations, strict=True)
    numbers = np.array(columns, np.float64)
    numbers[np.isnan(numbers)] = 0.0
    return states, Dosages(*numbers)


class TermProducts:
    """Works out the values of some terms, each of which is a product of the states' columns."""

    def __init__(self, keys: ResolvedKeys, terms: Sequence[str]) -> None:
        columns_by_term = [states_in_term(term) for term in terms]
        self._indicators = keys.indicators
        self._columns = list(dict.fromkeys(name for names in columns_by_term for name in names))
        # By factor of a product and by term, a column's position from 1. Position 0 holds a 1.
        longest = max(map(len, columns_by_term), default=0)
        self._positions = np.zeros((longest, len(terms)), np.intp)
        for term, names in enumerate(columns_by_term):
            self._positions[: len(names), term] = [1 + self._columns.index(name) for name in names]

    def in_states(self, states: Sequence[State]) -> Array:
        """Return the values by state and term. A term is NaN where a state is missing."""
        columns = [[1.0] * len(states), *(self._column(name, states) for name in self._columns)]
        return np.asarray(np.array(columns, np.float64)[self._positions].prod(axis=0).T)

    def _column(self, column: str, states: Sequence[State]) -> list[float | str]:
        """Return a numeric state's value, or a category's 0 or 1, in each of these states."""
        if column not in self._indicators:
            return [state.get(column, math.nan) for state in states]
        name, value = self._indicators[column]
        return [state[name] == value if name in state else math.nan for state in states]
