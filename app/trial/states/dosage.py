"""Dosage: a weighted average of the last six actions, the latest counting most."""

import math
from collections.abc import Mapping
from functools import lru_cache
from itertools import compress, product

DOSAGE_POINTS = 6

_DECAY = [(5 / 6) ** lag for lag in range(DOSAGE_POINTS)]
_WEIGHTS = [weight / math.fsum(_DECAY) for weight in _DECAY]

# By the last six actions, the latest first.
DOSAGES = {recent: math.fsum(compress(_WEIGHTS, recent)) for recent in product((0, 1), repeat=6)}


def dosage(actions: Mapping[int, int], index: int) -> float:
    """At point `index`. A point without a decision counts as no message."""
    a, t = actions.get, index
    return DOSAGES[a(t - 1, 0), a(t - 2, 0), a(t - 3, 0), a(t - 4, 0), a(t - 5, 0), a(t - 6, 0)]


@lru_cache
def future_dosage(points_left: int) -> float:
    """What one message adds to the dosages of the points after it, together."""
    return math.fsum(_WEIGHTS[:points_left])


def slow_dosage(actions: Mapping[int, int], index: int, decay: float, window: int) -> float:
    """The same over a longer `window`, for what wears off slowly."""
    recent = map(actions.get, range(index - 1, index - window - 1, -1))
    return math.fsum(compress(_slow_weights(decay, window), recent))


@lru_cache(2_048)
def future_slow_dosage(points_left: int, decay: float, window: int) -> float:
    return math.fsum(_slow_weights(decay, window)[: max(points_left, 0)])


@lru_cache
def _slow_weights(decay: float, window: int) -> list[float]:
    decayed = [decay**lag for lag in range(window)]
    return [weight / math.fsum(decayed) for weight in decayed]
