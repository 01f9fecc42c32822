"""Dosage: a weighted average of the last six actions, the latest counting most."""

import math
from collections.abc import Iterable, Mapping
from functools import lru_cache
from itertools import compress, product

DOSAGE_POINTS = 6

_NO_MESSAGES = (0,) * DOSAGE_POINTS
_DECAY = [(5 / 6) ** lag for lag in range(DOSAGE_POINTS)]
DOSAGE_WEIGHTS = [weight / math.fsum(_DECAY) for weight in _DECAY]

# The dosage for each pattern of the last six actions, the latest first.
DOSAGES = {
    recent: math.fsum(compress(DOSAGE_WEIGHTS, recent)) for recent in product((0, 1), repeat=6)
}


def dosage(actions: Mapping[int, int], index: int) -> float:
    """Return the dosage at the point `index`, where each point follows the last."""
    return dosage_after(actions, range(index - 1, index - 1 - DOSAGE_POINTS, -1))


def dosage_after(actions: Mapping[int, int], earlier: Iterable[int]) -> float:
    """Return the dosage after six points, the latest first. One with no decision had no message."""
    return DOSAGES[tuple(map(actions.get, earlier, _NO_MESSAGES))]


@lru_cache
def future_dosage(points_left: int) -> float:
    """Return what one message adds to the dosages of the points left after it, together."""
    return math.fsum(DOSAGE_WEIGHTS[:points_left])


def slow_dosage(
    actions: Mapping[int, int], earlier: Iterable[int], decay: float, window: int
) -> float:
    """Return a weighted average of the last `window` actions, for what wears off slowly.

    `earlier` has their points, the latest first.
    """
    return math.fsum(compress(slow_weights(decay, window), map(actions.get, earlier)))


@lru_cache(2_048)
def future_slow_dosage(points_left: int, decay: float, window: int) -> float:
    """Return what one message adds to the slow dosages of the points left after it, together."""
    return math.fsum(slow_weights(decay, window)[: max(points_left, 0)])


@lru_cache
def slow_weights(decay: float, window: int) -> list[float]:
    """Return `window` weights that sum to 1, the latest first, each `decay` times the last."""
    decayed = [decay**lag for lag in range(window)]
    return [weight / math.fsum(decayed) for weight in decayed]
