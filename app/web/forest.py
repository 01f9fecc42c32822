"""How a comparison is read: a forest plot of its differences, and which option is ahead."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from app.service.results.comparisons import Comparison, Difference
from app.trial.wording import plain

_MOST_STEPS = 4  # between the ticks; more would not fit on a phone


class Axis:
    """The scale that a plot's rows share. It holds zero and every interval."""

    def __init__(self, differences: Sequence[Difference]) -> None:
        self._low = min(0.0, *(difference.ci_low for difference in differences))
        high = max(0.0, *(difference.ci_high for difference in differences))
        self._width = high - self._low or 1.0

    def at(self, value: float) -> str:
        """Return a value's place as a share of the width, so that the plot fits any screen."""
        return f"{(value - self._low) / self._width:.1%}"

    def ticks(self) -> list[tuple[str, str]]:
        """Return the place and the label of a few round values, of which zero is one."""
        rough = self._width / _MOST_STEPS
        unit = 10.0 ** math.floor(math.log10(rough))
        step = next(unit * factor for factor in (1, 2, 2.5, 5, 10) if unit * factor >= rough)
        first, last = math.ceil(self._low / step), math.floor((self._low + self._width) / step)
        values = (step * number for number in range(first, last + 1))
        return [(self.at(value), plain(value).replace("-", "−")) for value in values]


class Lead(NamedTuple):
    """The option with the highest outcome, and the others by how sure its lead over them is."""

    name: str
    clearly_above: list[str]  # the interval of the difference excludes zero
    not_clearly_above: list[str]


def lead_in(comparison: Comparison) -> Lead | None:
    """Return the option that is estimated to be above each of the others, if there is one.

    There may be none, since some pairs are never compared, or are compared in different periods.
    """
    margins: dict[str, dict[str, tuple[float, float]]] = {
        option.name: {} for option in comparison.options
    }  # by option and rival: the estimate of the lead, and the lower end of its interval
    for pair in comparison.differences:
        if pair.versus is not None:
            margins[pair.name][pair.versus] = pair.estimate, pair.ci_low
            margins[pair.versus][pair.name] = -pair.estimate, -pair.ci_high
    for name, rivals in margins.items():
        ahead_of = {rival: low for rival, (estimate, low) in rivals.items() if estimate > 0}
        if ahead_of and len(ahead_of) == len(margins) - 1:
            return Lead(
                name,
                clearly_above=[rival for rival, low in ahead_of.items() if low > 0],
                not_clearly_above=[rival for rival, low in ahead_of.items() if low <= 0],
            )
    return None
