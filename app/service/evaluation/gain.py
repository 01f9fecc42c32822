"""How much more reward the learned probabilities earned than a fixed one would have.

At a point with the probability p, the action A and the reward Y, the term

    (p − q) · (A − p) / (p · (1 − p)) · (Y − m)

has the expectation (p − q) times a message's effect there, given all that came before. So the
terms' errors are martingale differences, and are uncorrelated however much pooled learning ties
people together. The centre m only takes noise away.
"""

from typing import NamedTuple

import numpy as np

from app.analysis.regression import Coefficient, Regression
from app.bandit.model import Array

# A reward may be measured over the next 24 hours, and so be changed by the next day's message.
_DAYS_BACK = 2
_OTHERS_WEIGHT = 2.0  # in a centre, other people's mean counts as so many of one's own rewards


class RewardedPoints(NamedTuple):
    """One person's points that a learning policy randomised, and that have a reward."""

    days: Array
    probabilities: Array
    actions: Array
    rewards: Array


class GainSums:
    """Running sums over people, from which the gain and its interval follow."""

    def __init__(self, fixed_probability: float) -> None:
        self._fixed_probability = fixed_probability
        self._terms = 0.0
        self._squares = 0.0
        self.participants = 0
        self.points = 0
        self.messages = 0
        self.probabilities = 0.0
        self.rewards = 0.0

    def add(self, person: RewardedPoints, others_mean: float) -> None:
        """Add one person's points. `others_mean` is the mean reward of everybody else."""
        _, probabilities, actions, rewards = person
        weights = (actions - probabilities) / (probabilities * (1 - probabilities))
        effects = weights * (rewards - _centres(person, others_mean))
        terms = (probabilities - self._fixed_probability) * effects
        self._terms += float(terms.sum())
        self._squares += float(terms @ terms)
        self.participants += 1
        self.points += len(terms)
        self.messages += int(actions.sum())
        self.probabilities += float(probabilities.sum())
        self.rewards += float(rewards.sum())

    @property
    def has_spread(self) -> bool:
        """Whether the terms differ at all, without which there is no interval."""
        return self._squares * self.points > self._terms**2 * (1 + 1e-9)

    def estimate(self) -> Coefficient:
        """Return the mean gain at a point, with its 95% interval."""
        mean = self._terms / self.points
        variance = (self._squares - self.points * mean**2) / (self.points - 1) / self.points
        fitted = Regression(np.array([mean]), np.array([[variance]]), self.points - 1)
        return fitted.combination("gain", np.ones(1))


def _centres(person: RewardedPoints, others_mean: float) -> Array:
    """Return what each reward was expected to be, from the person's days well before it."""
    order = np.argsort(person.days, kind="stable")
    sums = np.append(0.0, np.cumsum(person.rewards[order]))
    counts = np.searchsorted(person.days[order], person.days - _DAYS_BACK, side="right")
    return np.asarray((sums[counts] + _OTHERS_WEIGHT * others_mean) / (counts + _OTHERS_WEIGHT))
