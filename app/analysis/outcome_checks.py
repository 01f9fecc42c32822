"""Signs that an effect comes from how the outcome is collected, and not from the message."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtr, stdtr

from app.bandit.model import Array

_SIGNIFICANCE = 0.05  # of the test that the missing shares are equal
_MOST_TIMES_AS_OFTEN = 20  # no real effect makes a response so many times as common
_BY_CHANCE = 1e-3  # the p-value below which so few responses without a message are no accident

NEEDS_A_MESSAGE = (
    "Without a message, the outcome is nearly always the same, or missing. If it can only happen "
    "after a message, as a reply can, then this effect is not real. Use an outcome that is "
    "measured in the same way with and without a message."
)


class Missing(NamedTuple):
    """The shares of the randomised points that have no outcome. None where there is no point."""

    with_message: float | None
    without_message: float | None
    differs: bool  # by more than chance explains

    def words(self) -> str:
        """Return a sentence that gives the two shares."""
        shares = {"with a message": self.with_message, "without one": self.without_message}
        phrases = [f"{share:.0%} {where}" for where, share in shares.items() if share is not None]
        return f"Outcomes missing: {', '.join(phrases)}."

    def warnings(self) -> list[str]:
        """Warn if the shares missing with and without a message differ by more than chance."""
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
    """Return a row for each person: their rows, their missing outcomes, and both weighted.

    Only the rows of one action or level count, and `rows` is 1 in those. Each is weighted by the
    inverse of `chances`, its chance of that action or level.
    """
    weights = rows / np.where(rows > 0, chances, 1.0)
    amounts = rows, rows * is_missing, weights, weights * is_missing
    return np.column_stack([np.bincount(people, amount) for amount in amounts])


def tallies_by_action(
    people: NDArray[np.intp], outcomes: Array, actions: Array, chances: Array
) -> Array:
    """Return each person's `tally_missing` with a message and without one, on the second axis.

    NaN is a missing outcome.
    """
    is_missing = np.isnan(outcomes).astype(np.float64)
    with_message = tally_missing(people, actions, is_missing, chances)
    without_message = tally_missing(people, 1 - actions, is_missing, 1 - chances)
    return np.stack([with_message, without_message], axis=1)


def missing_by_action(tallies: Array) -> Missing:
    """Compare the missing shares with and without a message, from `tallies_by_action`."""
    sides = tallies[:, 0], tallies[:, 1]
    with_message, without_message = map(missing_share, sides)
    return Missing(with_message, without_message, missing_shares_differ(*sides))


def missing_share(tally: Array) -> float | None:
    """Return the share of a tally's rows that have no outcome, or None if it has no rows."""
    rows, missing, *_ = tally.sum(axis=0)
    return float(missing / rows) if rows else None


def missing_shares_differ(first: Array, second: Array, comparisons: int = 1) -> bool:
    """Whether two tallies' missing shares differ by more than chance explains.

    It is a t test on the weighted shares, with errors clustered by person, and Bonferroni's
    correction for so many `comparisons`.
    """
    people = int((first[:, 0] + second[:, 0] > 0).sum())
    if people < 2 or not (first[:, 0].any() and second[:, 0].any()):
        return False
    shares = []
    influences = []
    for _, _, weights, missing in (first.T, second.T):
        shares.append(missing.sum() / weights.sum())
        influences.append((missing - shares[-1] * weights) / weights.sum())
    error = np.sqrt(people / (people - 1) * np.sum((influences[0] - influences[1]) ** 2))
    t = abs(shares[0] - shares[1]) / max(error, 1e-9)
    return bool(2 * stdtr(people - 1, -t) < _SIGNIFICANCE / comparisons)


class Responses(NamedTuple):
    """Counts of randomised points and of their responses, with and without a message.

    A response is any outcome but the one that is commonest without a message.
    """

    points_with_message: int
    responses_with_message: int
    points_without_message: int
    responses_without_message: int

    @classmethod
    def among(cls, outcomes: Array, actions: Array) -> "Responses":
        """Count the points and the responses in these rows. NaN is a missing outcome."""
        is_sent = actions == 1
        is_known = ~np.isnan(outcomes)
        values, counts = np.unique(outcomes[is_known & ~is_sent], return_counts=True)
        commonest = values[counts.argmax()] if len(values) else np.nan
        responds = is_known & (outcomes != commonest)
        return cls(
            points_with_message=int(is_sent.sum()),
            responses_with_message=int((is_sent & responds).sum()),
            points_without_message=int((~is_sent).sum()),
            responses_without_message=int((~is_sent & responds).sum()),
        )

    @property
    def need_a_message(self) -> bool:
        """Whether responses are far rarer without a message than a real effect would explain."""
        if not (self.points_with_message and self.points_without_message):
            return False
        rate_with = self.responses_with_message / self.points_with_message
        rate_without = self.responses_without_message / self.points_without_message
        points = self.points_with_message + self.points_without_message
        responses = self.responses_with_message + self.responses_without_message
        share_without = self.points_without_message / points
        p_value = bdtr(self.responses_without_message, responses, share_without)
        return bool(_MOST_TIMES_AS_OFTEN * rate_without <= rate_with and p_value < _BY_CHANCE)
