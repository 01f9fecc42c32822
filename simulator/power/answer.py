"""The answer that `rebandit-sim power` gives, however it was worked out."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Proportion(NamedTuple):
    """A share of simulated trials, with its margin of error."""

    value: float
    margin: float  # half the width of the 95% interval, by Agresti and Coull's rule

    @classmethod
    def of(cls, count: int, trials: int) -> "Proportion":
        """Return the share that so many of so many trials are."""
        adjusted_trials = trials + 4
        adjusted_share = (count + 2) / adjusted_trials
        margin = 1.96 * math.sqrt(adjusted_share * (1 - adjusted_share) / adjusted_trials)
        return cls(count / trials, margin)

    def __str__(self) -> str:
        if self.margin > min(self.value, 1 - self.value):
            low, high = max(self.value - self.margin, 0), min(self.value + self.margin, 1)
            return f"{self.value:.1%} (about {low:.1%} to {high:.1%})"
        return f"{self.value:.1%} ± {self.margin:.1%}"


@dataclass
class PowerAnswer:
    """A sample size and its power, as figures for `--json` and as sentences for a person."""

    figures: dict[str, Any]
    sentences: list[str]
    sizes: list[int] = field(default_factory=list)  # the sample sizes on a power curve
    curve: dict[int, Proportion] = field(default_factory=dict)  # simulated power, by sample size
