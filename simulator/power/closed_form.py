"""The power of a micro-randomised trial, by the formula of Liao et al. (2016)."""

from bisect import bisect_left
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.stats import f, ncf

from app.bandit.model import Array
from app.trial.errors import Invalid
from app.trial.protocol.protocol import Protocol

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


@dataclass(frozen=True)
class Formula:
    protocol: Protocol
    shape: Shape
    effects: Array  # standardised, by day
    availability: float
    alpha: float
    control_terms: int

    @property
    def fewest(self) -> int:
        return self.control_terms + TERMS[self.shape] + 1

    def probabilities(self) -> tuple[float, float]:
        """The most and the least informative that the policy can keep to."""
        protocol = self.protocol
        if protocol.allocator == "budget" and (budget := protocol.budget):
            even = budget.messages_per_day / (len(protocol.times_of_day) * self.availability or 1)
            return (min(max(even, budget.lower), budget.upper),) * 2
        if not protocol.learns_sending:
            return protocol.fixed_probability, protocol.fixed_probability
        lower, upper = protocol.allocation.lower, protocol.allocation.upper
        return min(max(lower, 0.5), upper), max(lower, upper, key=lambda p: round(abs(p - 0.5), 9))

    def power(self, participants: int, probability: float) -> float:
        chances, warm_up = np.full(self.protocol.days, probability), self.protocol.warm_up
        if warm_up:
            chances[: warm_up.days] = warm_up.probability
        points = len(self.protocol.times_of_day) * self.availability
        signal = participants * points * float(chances * (1 - chances) @ self.effects**2)
        return power_of(signal, TERMS[self.shape], participants - self.fewest + 1, self.alpha)

    def participants(self, power: float, probability: float) -> int | None:
        """The fewest that give this power; None if no number does."""
        sizes = range(self.fewest, MAX_PARTICIPANTS + 1)
        at = bisect_left(sizes, power, key=lambda size: self.power(size, probability))
        return sizes[at] if at < len(sizes) else None
