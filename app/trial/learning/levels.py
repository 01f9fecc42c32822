"""The learned factors' part of the model: for each level, a deviation and one for each moderator.

A message with the level l has the features (1[k = l] − 1/K) times [1, moderators], for each of the
K levels k. So the advantage's own weights describe the average level.
"""

import math
from collections.abc import Mapping
from itertools import islice
from typing import NamedTuple

from app.bandit.model import Array
from app.trial.protocol.declaring import SMALL
from app.trial.protocol.factors import Factor
from app.trial.protocol.resolved import ResolvedKeys
from app.trial.protocol.tables import TermPrior
from app.trial.states.design import states_in_term

Mixes = Mapping[str, Mapping[str, float]]  # by factor and level: a probability, or 1 if it was sent


class Block(NamedTuple):
    """One factor's weights, by level and then by column."""

    levels: list[str]
    columns: list[str]  # the intercept and the moderators
    first: int  # the position of its first weight, among the weights of all factors


class LevelWeights:
    """The layout and the priors of all learned factors' weights."""

    def __init__(self, keys: ResolvedKeys, learned: Mapping[str, Factor]) -> None:
        """Give each learned factor a block, with a weight for each of its levels and columns."""
        self.blocks: dict[str, Block] = {}
        self.priors: dict[str, TermPrior] = {}
        for name, factor in learned.items():
            moderators = [column for term in factor.moderators for column in keys.columns_of(term)]
            block = Block(list(factor.shares), ["intercept", *moderators], len(self.priors))
            self.blocks[name] = block
            for level in block.levels:
                for column in block.columns:
                    self.priors[f"level.{name}:{level}:{column}"] = _prior(keys, factor, column)

    def by_factor(self, values: Array) -> list[dict[str, list[float]]]:
        """Split each row of all blocks' columns by factor. Without blocks, there are no rows."""
        if not self.blocks:
            return []
        return [
            {name: list(islice(row, len(block.columns))) for name, block in self.blocks.items()}
            for row in map(iter, values.tolist())
        ]

    def features(self, moderators: Mapping[str, list[float]], mixes: Mixes) -> list[float]:
        """Return the features of all the level weights, for a message with this mix of levels.

        They are 0 for a factor that was not drawn, or whose level has no weights.
        """
        row: list[float] = []
        for name, block in self.blocks.items():
            mix = mixes.get(name, {})
            shares = [mix.get(level, 0.0) for level in block.levels]
            average = math.fsum(shares) / len(shares)
            row += [(share - average) * value for share in shares for value in moderators[name]]
        return row

    def deviations(self, name: str, values: list[float], means: list[float]) -> dict[str, float]:
        """Return what each of a factor's levels adds to the reward, at these moderator values.

        `means` are the posterior means of all factors' weights.
        """
        levels, columns, first = self.blocks[name]
        starts = range(first, first + len(levels) * len(columns), len(columns))
        return {
            level: sum(map(float.__mul__, values, means[start : start + len(columns)]))
            for level, start in zip(levels, starts, strict=True)
        }


def _prior(keys: ResolvedKeys, factor: Factor, column: str) -> TermPrior:
    """Return the prior of a level's weight for the intercept or for a moderator.

    A moderator's is scaled to where the moderator is largest, and has no random effect.
    """
    ranges = map(keys.range_of, states_in_term(column))
    largest = math.prod(max(-limits.min, limits.max, SMALL) for limits in ranges)
    sd = factor.sd * math.sqrt(keys.noise_variance)
    variance = factor.random_effect_variance * keys.noise_variance if column == "intercept" else 0.0
    return TermPrior.model_construct(mean=0.0, sd=sd / largest, random_effect_variance=variance)
