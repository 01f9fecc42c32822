"""Which message: the probabilities of each factor's levels, and the level that is drawn."""

import math
from bisect import bisect_right
from collections.abc import Mapping
from itertools import accumulate
from typing import NamedTuple

from typing_extensions import TypedDict

from app.trial.learning.reward_model import RewardModel
from app.trial.protocol.factors import Factor

# The name under which the key `messages` is drawn as a factor. No user's name has a colon.
MESSAGE_KIND_FACTOR = ":message"


class Drawn(TypedDict):
    """One factor's draw, as it is stored. The probabilities are given that a message is sent."""

    level: str
    probability: float
    draw: float
    probabilities: Mapping[str, float]
    deviations: Mapping[str, float] | None  # the posterior means that gave them, if any did


class LevelProbabilities(NamedTuple):
    """The probability of each of one factor's levels, given that a message is sent."""

    probabilities: Mapping[str, float]  # only the levels that can be drawn
    deviations: Mapping[str, float] | None = None  # the levels' posterior means, if learned

    def draw(self, uniform: float) -> Drawn:
        """Pick the level in whose part of the interval from 0 to 1 the uniform number falls."""
        possible = [level for level, probability in self.probabilities.items() if probability > 0]
        bounds = list(accumulate(self.probabilities[level] for level in possible))
        level = possible[bisect_right(bounds[:-1], uniform)]  # the last takes whatever is left
        return {
            "level": level,
            "probability": self.probabilities[level],
            "draw": uniform,
            "probabilities": self.probabilities,
            "deviations": self.deviations,
        }


def draw_label(factor: str) -> str:
    """Return the label that is hashed for this factor's draw."""
    return "message" if factor == MESSAGE_KIND_FACTOR else f"factor:{factor}"


def by_shares(factors: Mapping[str, Factor]) -> dict[str, LevelProbabilities]:
    """Return each factor's level probabilities as the protocol's shares alone give them."""
    return {name: LevelProbabilities(factor.normalised_shares) for name, factor in factors.items()}


def as_learned(
    factors: Mapping[str, Factor],
    model: RewardModel,
    moderators: Mapping[str, list[float]],
    means: list[float],
    sigma: float,
) -> dict[str, LevelProbabilities] | None:
    """Return each factor's level probabilities, in which a learned factor favours its best level.

    `means` are the posterior means of the model's level weights, and `sigma` is the noise's
    standard deviation. The result is None if a level's deviation is not finite.
    """
    by_factor = by_shares(factors)
    for name, factor in factors.items():
        if factor.learned:
            deviations = model.levels.deviations(name, moderators[name], means)
            if not all(map(math.isfinite, deviations.values())):
                return None
            not_retired = {level: deviations[level] for level in factor.normalised_shares}
            by_factor[name] = _softmax_with_exploration(factor, not_retired, sigma)
    return by_factor


def _softmax_with_exploration(
    factor: Factor, deviations: dict[str, float], sigma: float
) -> LevelProbabilities:
    """Give the part `exploration` by the shares, and the rest by a softmax of the deviations."""
    best = max(deviations.values())
    steepness = factor.steepness / sigma
    powers = [math.exp(steepness * (deviation - best)) for deviation in deviations.values()]
    scale = (1 - factor.exploration) / math.fsum(powers)
    probabilities = {
        level: min(factor.exploration * share + scale * power, 1.0)
        for (level, share), power in zip(factor.normalised_shares.items(), powers, strict=True)
    }
    return LevelProbabilities(probabilities, deviations)
