"""How much people differ in an effect, by the data alone, with an interval.

The fitted Σu is held near its start, so it shows a spread even where there is none. Here each
posterior's shrinkage is undone, and the results are treated as the studies of a meta-analysis: the
estimate is Paule and Mandel's, and the interval is Viechtbauer's (2007) Q-profile.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from app.bandit.model import Array

_FEWEST_PEOPLE, _LEAST_INFORMATION = 3, 1e-6


class Spread(NamedTuple):
    """Standard deviations between people, with a 95% interval. `high` is None without data."""

    estimate: float = 0.0
    low: float = 0.0
    high: float | None = None


def spread_of(
    means: Array, variances: Array, centre: float, centre_variance: float, assumed: float
) -> Spread:
    """From each one's posterior of the effect, the population's, and the variance `assumed`."""
    from scipy.optimize import brentq  # 25 MB that most workers never need

    if assumed <= 0:
        return Spread()
    # A variance is assumed·w + centre_variance·w², where w is how far that person was shrunk.
    shrunk = 2 * variances / (assumed + np.sqrt(assumed**2 + 4 * centre_variance * variances))
    known = (shrunk > 0) & (shrunk < 1 - _LEAST_INFORMATION)
    if known.sum() < _FEWEST_PEOPLE:
        return Spread()
    own = 1 - shrunk[known]
    effects, noise = (means[known] - centre) / own, assumed * shrunk[known] / own

    def q(variance: float) -> float:
        weights = 1 / (noise + variance)
        return float(weights @ (effects - np.average(effects, weights=weights)) ** 2)

    def sd_where(level: float) -> float:
        if q(0) <= level:
            return 0.0
        enough = 2 * float(effects @ effects) / level
        return float(np.sqrt(brentq(lambda variance: q(variance) - level, 0, enough)))

    freedom = len(effects) - 1
    levels = freedom, chdtri(freedom, 0.025), chdtri(freedom, 0.975)
    return Spread(*(sd_where(float(level)) for level in levels))
