"""Which message: the probabilities of each factor's levels, and the level that is drawn."""

import math
from bisect import bisect_right
from collections.abc import Mapping
from itertools import accumulate
from typing import NamedTuple

from typing_extensions import TypedDict

from app.trial.learning.reward_model import RewardModel, Terms
from app.trial.protocol.factors import Factor

KINDS = ":message"  # the key `messages`, as a factor; no user's name has a colon


class Drawn(TypedDict):
    """As it is stored. The probabilities are given that a message is sent."""

    level: str
    probability: float
    draw: float
    probabilities: Mapping[str, float]
    deviations: Mapping[str, float] | None  # the posterior means that gave them, if any did


class Odds(NamedTuple):
    probabilities: Mapping[str, float]  # of the levels that can be drawn
    deviations: Mapping[str, float] | None = None

    def drawn(self, uniform: float) -> Drawn:
        possible = [level for level, own in self.probabilities.items() if own > 0]
        bounds = list(accumulate(map(self.probabilities.__getitem__, possible)))
        level = possible[bisect_right(bounds[:-1], uniform)]  # the last takes whatever is left
        return {
            "level": level,
            "probability": self.probabilities[level],
            "draw": uniform,
            "probabilities": self.probabilities,
            "deviations": self.deviations,
        }


def label_of(factor: str) -> str:
    """Of its draw."""
    return "message" if factor == KINDS else f"factor:{factor}"


def by_shares(factors: Mapping[str, Factor]) -> dict[str, Odds]:
    return {name: Odds(factor.chances) for name, factor in factors.items()}


def as_learned(
    factors: Mapping[str, Factor],
    model: RewardModel,
    terms: Terms,
    means: list[float],
    sigma: float,
) -> dict[str, Odds] | None:
    """`means` are of the model's level weights. None if they give no finite probabilities."""
    odds = by_shares(factors)
    for name, factor in factors.items():
        if factor.learned:
            every = model.levels.deviations(name, terms.moderators[name], means)
            if not all(map(math.isfinite, every.values())):
                return None
            odds[name] = _mixed(factor, {level: every[level] for level in factor.chances}, sigma)
    return odds


def _mixed(factor: Factor, deviations: dict[str, float], sigma: float) -> Odds:
    best, steepness = max(deviations.values()), factor.steepness / sigma
    powers = [math.exp(steepness * (own - best)) for own in deviations.values()]
    rest = (1 - factor.exploration) / math.fsum(powers)
    probabilities = {
        level: min(factor.exploration * share + rest * power, 1.0)
        for (level, share), power in zip(factor.chances.items(), powers, strict=True)
    }
    return Odds(probabilities, deviations)
