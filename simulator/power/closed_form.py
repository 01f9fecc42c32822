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
from simulator.power.chances import Chances
from simulator.power.units import Units

Shape = Literal["constant", "linear", "quadratic"]
TERMS: dict[Shape, int] = {"constant": 1, "linear": 2, "quadratic": 3}
MAX_PARTICIPANTS = 10_000_000


def power_of(signal: float, terms: int, freedom: float, alpha: float) -> float:
    """Of an F test with this non-centrality. For one term, that is the two-sided t test."""
    if signal < 1e-12:
        return alpha
    return float(ncf.sf(f.isf(alpha, terms, freedom), terms, freedom, min(signal, 1e8)))


def effects_by_day(shape: Shape, days: int, mean: float, initial: float, peak_day: int) -> Array:
    """They average `mean`. A line or parabola starts at `initial`."""
    if shape == "constant":
        return np.full(days, mean)
    before = np.arange(days, dtype=np.float64)
    rise = before if shape == "linear" else before * (2 * (peak_day - 1) - before)
    if days < TERMS[shape]:
        raise Invalid("invalid_input", f"--shape {shape} needs {TERMS[shape]} days or more")
    if abs(rise.mean()) < 1e-9:
        raise Invalid("invalid_input", "--peak-day: no such parabola has that average effect")
    return np.asarray(initial + (mean - initial) * rise / rise.mean())


class Goal(NamedTuple):
    """What is asked: the participants that reach a power, or else the power of so many."""

    power: float
    participants: int | None
    alpha: float
    control_terms: int


@dataclass(frozen=True)
class Formula:
    """For the test of `analyze`, whose weights make uneven probabilities cost power."""

    protocol: Protocol
    shape: Shape
    effects: Array  # by day, in the units of `--effect`
    units: Units
    chances: Mapping[float | None, Chances]  # by the probability that a learning policy keeps to
    goal: Goal

    @property
    def fewest(self) -> int:
        return self.goal.control_terms + TERMS[self.shape] + 1

    @cached_property
    def signals(self) -> dict[float | None, float]:
        """One participant's part of the test's non-centrality, for each of the `chances`."""
        return {learned: self._signal(own.randomised) for learned, own in self.chances.items()}

    def probabilities(self) -> tuple[float | None, float | None]:
        """The most and the least informative that a learning policy can keep to."""
        rounded = {learned: float(f"{signal:.9g}") for learned, signal in self.signals.items()}
        return max(rounded, key=rounded.__getitem__), min(rounded, key=rounded.__getitem__)

    def power(self, participants: int, learned: float | None) -> float:
        signal, freedom = participants * self.signals[learned], participants - self.fewest + 1
        return power_of(signal, TERMS[self.shape], freedom, self.goal.alpha)

    def _signal(self, chances: Chances) -> float:
        days, probabilities, weights = chances
        effects, with_message, without = (own[days] for own in self.units.contrast(self.effects))
        terms = np.vander(days / len(self.effects), TERMS[self.shape])
        noise = weights * (with_message / probabilities + without / (1 - probabilities))
        seen = (weights * effects) @ terms
        return float(seen @ np.linalg.pinv(terms.T * noise @ terms) @ seen)

    def participants(self, learned: float | None) -> int | None:
        """The fewest that give the goal's power; None if no number does."""
        sizes = range(self.fewest, MAX_PARTICIPANTS + 1)
        at = bisect_left(sizes, self.goal.power, key=lambda size: self.power(size, learned))
        return sizes[at] if at < len(sizes) else None
