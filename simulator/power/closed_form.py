"""The power of a micro-randomised trial, by the formula of Liao et al. (2016)."""

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
from scipy.stats import f, ncf

from app.bandit.model import Array
from app.trial.errors import Invalid
from app.trial.protocol.protocol import Protocol
from simulator.power.counted import CountedArms
from simulator.power.probabilities import ExpectedPoints
from simulator.power.units import EffectUnits

Shape = Literal["constant", "linear", "quadratic"]
# By the effect's shape over the days, the number of terms in its polynomial.
TERM_COUNTS: dict[Shape, int] = {"constant": 1, "linear": 2, "quadratic": 3}
MAX_PARTICIPANTS = 10_000_000


def f_test_power(
    noncentrality: float, terms: int, degrees_of_freedom: float, alpha: float
) -> float:
    """Return the power of an F test of so many terms. For one, that is the two-sided t test."""
    if noncentrality < 1e-12:
        return alpha
    critical_value = f.isf(alpha, terms, degrees_of_freedom)
    return float(ncf.sf(critical_value, terms, degrees_of_freedom, min(noncentrality, 1e8)))


def effects_by_day(shape: Shape, days: int, mean: float, initial: float, peak_day: int) -> Array:
    """Return each day's effect, with this mean. A line or a parabola starts at `initial`."""
    if shape == "constant":
        return np.full(days, mean)
    days_before = np.arange(days, dtype=np.float64)
    rise = days_before if shape == "linear" else days_before * (2 * (peak_day - 1) - days_before)
    if days < TERM_COUNTS[shape]:
        raise Invalid("invalid_input", f"--shape {shape} needs {TERM_COUNTS[shape]} days or more")
    if abs(rise.mean()) < 1e-9:
        raise Invalid("invalid_input", "--peak-day: no such parabola has that average effect")
    return np.asarray(initial + (mean - initial) * rise / rise.mean())


class Goal(NamedTuple):
    """What is asked: the sample size that reaches `power`, or the power of given `participants`.

    Every sample size is of everyone who is enrolled, though only those in `arms` count in the test.
    """

    power: float
    participants: int | None
    alpha: float
    control_terms: int
    arms: CountedArms


@dataclass(frozen=True)
class Formula:
    """The power formula for one design and effect.

    It is for the test of `analyze`, whose weights make uneven probabilities cost power. A learned
    probability is one that a learning policy is assumed to keep to; it is None if nothing learns.
    """

    protocol: Protocol
    shape: Shape
    effects: Array  # by day, in the units of `--effect`
    units: EffectUnits
    points: Mapping[float | None, ExpectedPoints]  # by learned probability
    goal: Goal

    @property
    def fitted_terms(self) -> int:
        """The number of terms in the analysis, each of which takes a degree of freedom."""
        return self.goal.control_terms + TERM_COUNTS[self.shape]

    @property
    def min_participants(self) -> int:
        """The smallest sample that leaves the test a degree of freedom."""
        return self.goal.arms.enrolled_for(self.fitted_terms + 1)

    @cached_property
    def noncentralities(self) -> dict[float | None, float]:
        """What each counted person adds to the test's non-centrality, by learned probability."""
        return {
            learned: self._noncentrality(points.randomised)
            for learned, points in self.points.items()
        }

    def best_and_worst_probabilities(self) -> tuple[float | None, float | None]:
        """Return the learned probabilities that give the most power and the least."""
        # Rounding keeps floating-point noise from deciding a tie.
        rounded = {
            learned: float(f"{noncentrality:.9g}")
            for learned, noncentrality in self.noncentralities.items()
        }
        return max(rounded, key=rounded.__getitem__), min(rounded, key=rounded.__getitem__)

    def power(self, participants: int, learned_probability: float | None) -> float:
        """Return the power of so many participants, if the policy keeps to this probability."""
        counted = self.goal.arms.counted(participants)
        return f_test_power(
            noncentrality=counted * self.noncentralities[learned_probability],
            terms=TERM_COUNTS[self.shape],
            degrees_of_freedom=counted - self.fitted_terms,
            alpha=self.goal.alpha,
        )

    def _noncentrality(self, points: ExpectedPoints) -> float:
        """Return what one participant with these randomised points adds to the non-centrality."""
        days, probabilities, weights = points
        contrast = self.units.contrast(self.effects)
        terms = np.vander(days / len(self.effects), TERM_COUNTS[self.shape])
        variances = weights * (
            contrast.variance_with_message[days] / probabilities
            + contrast.variance_without_message[days] / (1 - probabilities)
        )
        expected_score = (weights * contrast.effects[days]) @ terms
        score_covariance = terms.T * variances @ terms
        return float(expected_score @ np.linalg.pinv(score_covariance) @ expected_score)

    def participants_needed(self, learned_probability: float | None) -> int | None:
        """Return the fewest participants who give the goal's power, or None if no number does."""
        sizes = range(self.min_participants, MAX_PARTICIPANTS + 1)
        position = bisect_left(
            sizes, self.goal.power, key=lambda size: self.power(size, learned_probability)
        )
        return sizes[position] if position < len(sizes) else None
