"""The learned factors' part of the model: for each level, a deviation and one for each moderator.

A message with the level l has the features (1[k = l] − 1/K) times [1, moderators], for each of the
K levels k. So the advantage's own weights describe the average level.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from app.trial.protocol.declaring import SMALL
from app.trial.protocol.factors import Factor
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.protocol.tables import TermPrior
from app.trial.states.design import factors

Mixes = Mapping[str, Mapping[str, float]]  # by factor and level: a probability, or 1 if it was sent


class Block(NamedTuple):
    """One factor's weights, by level and then by column."""

    levels: list[str]
    columns: list[str]  # the intercept and the moderators
    first: int  # its place among the weights of all factors


class LevelWeights:
    def __init__(self, keys: ResolvedKeys, learned: Mapping[str, Factor]) -> None:
        self.blocks: dict[str, Block] = {}
        self.priors: dict[str, TermPrior] = {}
        for name, factor in learned.items():
            moderators = [one for term in factor.moderators for one in keys.columns_of(term)]
            block = Block(list(factor.shares), ["intercept", *moderators], len(self.priors))
            self.blocks[name] = block
            for level in block.levels:
                for column in block.columns:
                    self.priors[f"level.{name}:{level}:{column}"] = _prior(keys, factor, column)

    def features(self, moderators: Mapping[str, list[float]], mixes: Mixes) -> list[float]:
        """0 for a factor that was not drawn, or whose level has no weights."""
        row: list[float] = []
        for name, (levels, _, _) in self.blocks.items():
            mix = mixes.get(name, {})
            parts = [mix.get(level, 0.0) for level in levels]
            average = math.fsum(parts) / len(parts)
            row += [(part - average) * value for part in parts for value in moderators[name]]
        return row

    def deviations(self, name: str, values: list[float], means: list[float]) -> dict[str, float]:
        """By level, where the moderators have these values. `means` are of all factors' weights."""
        levels, columns, first = self.blocks[name]
        places = range(first, first + len(levels) * len(columns), len(columns))
        return {
            level: sum(map(float.__mul__, values, means[at : at + len(columns)]))
            for level, at in zip(levels, places, strict=True)
        }


def _prior(keys: ResolvedKeys, factor: Factor, column: str) -> TermPrior:
    """A moderator's holds where it is largest, and is the same for everyone."""
    limits = map(keys.range_of, factors(column))
    largest = math.prod(max(-own.min, own.max, SMALL) for own in limits)
    sd, noise = factor.sd * math.sqrt(keys.noise_variance), keys.noise_variance
    variance = factor.random_effect_variance * noise * (column == "intercept")
    return TermPrior.model_construct(mean=0.0, sd=sd / largest, random_effect_variance=variance)
