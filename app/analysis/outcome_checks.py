"""Signs that an effect comes from how the outcome is collected, and not from the message."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtr, stdtr

from app.bandit.model import Array

_LEVEL = 0.05  # of the test that the missing shares are equal
_MOST_TIMES_AS_OFTEN, _BY_CHANCE = 20, 1e-3

NEEDS_A_MESSAGE = (
    "Without a message, the outcome is nearly always the same, or missing. If it can only happen "
    "after a message, as a reply can, then this effect is not real. Use an outcome that is "
    "measured in the same way with and without a message."
)


class Missing(NamedTuple):
    """The shares of the randomised points that have no outcome. None where there is no point."""

    with_message: float | None
    without_message: float | None
    differs: bool

    def words(self) -> str:
        shares = {"with a message": self.with_message, "without one": self.without_message}
        said = [f"{share:.0%} {where}" for where, share in shares.items() if share is not None]
        return f"Outcomes missing: {', '.join(said)}."

    def warnings(self) -> list[str]:
        if not self.differs:
            return []
        return [
            f"Outcomes are missing at {self.without_message:.0%} of the points without a message, "
            f"and at {self.with_message:.0%} of those with one. If the missing outcomes are unlike "
            "the others, that alone can make an effect, or hide one."
        ]


def tally_missing(
    people: NDArray[np.intp], rows: Array, is_missing: Array, chances: Array
) -> Array:
    """For each person: how many of these rows they have, how many miss, and both weighted.

    `rows` is 1 in the rows of one action or level, and `chances` is each row's chance of that.
    """
    weights = rows / np.where(rows > 0, chances, 1.0)
    amounts = rows, rows * is_missing, weights, weights * is_missing
    return np.column_stack([np.bincount(people, amount) for amount in amounts])


def tallies_by_action(
    people: NDArray[np.intp], outcomes: Array, actions: Array, chances: Array
) -> Array:
    """By person, and then with a message and without one. NaN is a missing outcome."""
    is_missing = np.isnan(outcomes) * 1.0
    sides = (actions, chances), (1 - actions, 1 - chances)
    return np.stack([tally_missing(people, rows, is_missing, chance) for rows, chance in sides], 1)


def missing_by_action(tallies: Array) -> Missing:
    """From everyone's `tallies_by_action`."""
    sides = tallies[:, 0], tallies[:, 1]
    with_message, without_message = map(missing_share, sides)
    return Missing(with_message, without_message, missing_shares_differ(*sides))


def missing_share(tally: Array) -> float | None:
    rows, missing, *_ = tally.sum(axis=0)
    return float(missing / rows) if rows else None


def missing_shares_differ(first: Array, second: Array, comparisons: int = 1) -> bool:
    """By a t test on the weighted shares, with errors clustered by person."""
    count = int((first[:, 0] + second[:, 0] > 0).sum())
    if count < 2 or not (first[:, 0].any() and second[:, 0].any()):
        return False
    shares, influences = [], []
    for _, _, weights, missing in (first.T, second.T):
        shares.append(missing.sum() / weights.sum())
        influences.append((missing - shares[-1] * weights) / weights.sum())
    error = np.sqrt(count / (count - 1) * np.sum((influences[0] - influences[1]) ** 2))
    t = abs(shares[0] - shares[1]) / max(error, 1e-9)
    return bool(2 * stdtr(count - 1, -t) < _LEVEL / comparisons)


class Responses(NamedTuple):
    """Of randomised points. A response is any outcome but the commonest without a message."""

    messages: int
    after_a_message: int
    without_message: int
    without_one: int

    @classmethod
    def among(cls, outcomes: Array, actions: Array) -> "Responses":
        is_sent, is_known = actions == 1, ~np.isnan(outcomes)
        values, counts = np.unique(outcomes[is_known & ~is_sent], return_counts=True)
        responds = is_known & (outcomes != (values[counts.argmax()] if len(values) else np.nan))
        sides = is_sent, is_sent & responds, ~is_sent, ~is_sent & responds
        return cls(*(int(rows.sum()) for rows in sides))

    @property
    def need_a_message(self) -> bool:
        """Whether they are far rarer without a message than any real effect would make them."""
        if not (self.messages and self.without_message):
            return False
        rate_with = self.after_a_message / self.messages
        rate_without = self.without_one / self.without_message
        share = self.without_message / (self.messages + self.without_message)
        chance = bdtr(self.without_one, self.without_one + self.after_a_message, share)
        return bool(_MOST_TIMES_AS_OFTEN * rate_without <= rate_with and chance < _BY_CHANCE)
