"""How much people differ in an effect, by the data alone, with an interval.

The fitted Σu is held near its start, so it shows a spread even where there is none. Here each
posterior's shrinkage is undone, and the results are treated as the studies of a meta-analysis: the
estimate is Paule and Mandel's, and the interval is Viechtbauer's (2007) Q-profile.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from app.bandit.model import Array

_FEWEST_PEOPLE = 3
_LEAST_INFORMATION = 1e-6  # the least weight that a person's own data must have in their posterior


class Spread(NamedTuple):
    """Standard deviations between people, with a 95% interval. `high` is None without data."""

    estimate: float = 0.0
    low: float = 0.0
    high: float | None = None


def spread_of(
    means: Array, variances: Array, centre: float, centre_variance: float, assumed: float
) -> Spread:
    """Estimate the standard deviation of an effect between people, with its interval.

    `means` and `variances` are each person's posterior of the effect, `centre` and
    `centre_variance` are the population's, and `assumed` is the variance between people that the
    model used.
    """
    from scipy.optimize import brentq  # 25 MB that most workers never need

    if assumed <= 0:
        return Spread()
    # A variance is assumed·w + centre_variance·w², where w is how far that person was shrunk.
    shrunk = 2 * variances / (assumed + np.sqrt(assumed**2 + 4 * centre_variance * variances))
    has_data = (shrunk > 0) & (shrunk < 1 - _LEAST_INFORMATION)
    if has_data.sum() < _FEWEST_PEOPLE:
        return Spread()
    data_weight = 1 - shrunk[has_data]
    effects = (means[has_data] - centre) / data_weight
    noise = assumed * shrunk[has_data] / data_weight

    def cochrans_q(variance: float) -> float:
        """Return the heterogeneity statistic Q, if this is the variance between people."""
        weights = 1 / (noise + variance)
        return float(weights @ (effects - np.average(effects, weights=weights)) ** 2)

    def sd_where_q_is(level: float) -> float:
        """Return the standard deviation between people at which Q falls to this level."""
        if cochrans_q(0) <= level:
            return 0.0
        upper_bound = 2 * float(effects @ effects) / level
        return float(np.sqrt(brentq(lambda variance: cochrans_q(variance) - level, 0, upper_bound)))

    freedom = len(effects) - 1
    levels = freedom, chdtri(freedom, 0.025), chdtri(freedom, 0.975)
    return Spread(*(sd_where_q_is(float(level)) for level in levels))
