"""How different the missing outcomes would have to be, to change a comparison's conclusion.

The main analysis takes a missing outcome to be like the known ones of its side, given the controls.
If a side's missing outcomes are higher than that by a shift δ, its mean is higher by δ times its
share of missing outcomes. The interval allows for the error of that share too.
"""

from typing import Literal, NamedTuple

import numpy as np
from scipy.special import stdtrit

from app.analysis.regression import Coefficient, Regression
from app.bandit.model import Array

Conclusion = Literal["higher", "no clear difference", "lower"]


class Side(NamedTuple):
    """One of the two sides that are compared: an arm, or the points with a message or without."""

    name: str
    missing: int
    total: int
    assumed_mean: float  # of its missing outcomes, in the main analysis


class TippingPoint(NamedTuple):
    """The smallest shift of some missing outcomes at which the conclusion changes."""

    shifted: list[str]  # the names of the sides whose missing outcomes are shifted
    shifts: list[float] | None  # of each of those sides; None if no possible shift would do
    missing_means: list[float] | None  # what their missing outcomes would then average
    becomes: Conclusion | None
    # Where only the interval's widening keeps it from tipping: what would, at its present width.
    shifts_at_fixed_width: list[float] | None = None


class Sensitivity(NamedTuple):
    """An estimate of the first side less the second, as it depends on their missing outcomes."""

    sides: tuple[Side, Side]
    fit: Regression  # the main estimate, and then its change for a shift of 1 on each side
    outcome_sd: float
    is_yes_or_no: bool

    def at(self, first_shift: float, second_shift: float) -> Coefficient:
        """Return the estimate and its interval, if each side's missing outcomes are so shifted."""
        return self.fit.combination("", np.array([1.0, first_shift, second_shift]))

    def possible_shifts(self, side: Side) -> tuple[float, float]:
        """Return a side's lowest and highest shift. Only a share of yeses has any limits."""
        if self.is_yes_or_no:
            return -side.assumed_mean, 1.0 - side.assumed_mean
        return -np.inf, np.inf

    def tipping_points(self) -> list[TippingPoint]:
        """Shift each side that has missing outcomes alone, and then both in opposite directions."""
        alone = [[number] for number, side in enumerate(self.sides) if side.missing]
        return list(map(self._tipping_point, [*alone, [0, 1]] if len(alone) == 2 else alone))

    def extremes(self) -> list[Coefficient]:
        """For a yes or no, return the lowest and the highest estimate that any answers give."""
        return [self.at(*shifts) for shifts in self._directions()]

    def shifts_to_show(self, count: int) -> tuple[Array, Array]:
        """Return a grid of shifts for each side: all that are possible, or past those that tip."""
        tipping = [abs(point.shifts[0]) for point in self.tipping_points() if point.shifts]
        reach = np.clip(1.25 * max(tipping, default=0.0), self.outcome_sd, 5 * self.outcome_sd)
        first, second = (
            np.linspace(*self.possible_shifts(side), count)
            if self.is_yes_or_no
            else np.linspace(-reach, reach, count)
            for side in self.sides
        )
        return first, second

    def _directions(self) -> Array:
        """Return the two sides' shifts that lower the estimate, and then those that raise it.

        For a yes or no, they are the largest that are possible. Otherwise they are of 1.
        """
        if not self.is_yes_or_no:
            return np.array([[-1.0, 1.0], [1.0, -1.0]])
        first, second = map(self.possible_shifts, self.sides)
        return np.array([[first[0], second[1]], [first[1], second[0]]])

    def _tipping_point(self, moved: list[int]) -> TippingPoint:
        """Find the smallest shifts of the sides with these numbers that change the conclusion."""
        names = [self.sides[number].name for number in moved]
        crossings = [
            multiple * direction
            for direction in self._directions() * np.isin([0, 1], moved)
            for multiple in self._multiples_at_zero(direction)
            if multiple > 0 and (multiple <= 1 or not self.is_yes_or_no)
        ]
        if not crossings:
            at_fixed_width = None if self.is_yes_or_no else self._shifts_at_fixed_width(moved)
            return TippingPoint(names, None, None, None, at_fixed_width)
        shifts = min(crossings, key=lambda crossing: np.abs(crossing).sum())
        becomes: Conclusion = "no clear difference"
        if conclusion_of(self.at(0, 0)) == becomes:
            becomes = "higher" if self.at(*shifts).estimate > 0 else "lower"
        means = shifts + [side.assumed_mean for side in self.sides]
        return TippingPoint(names, shifts[moved].tolist(), means[moved].tolist(), becomes)

    def _shifts_at_fixed_width(self, moved: list[int]) -> list[float]:
        """Return the shifts of these sides that would move the interval's nearer end to 0."""
        main = self.at(0, 0)
        nearer_end = min(main.ci_low, main.ci_high, key=abs)
        raising = self._directions()[1][moved]
        slope = self.fit.estimates[1:][moved] @ raising
        return [float(shift) for shift in -nearer_end / slope * raising]

    def _multiples_at_zero(self, shifts: Array) -> Array:
        """Return the multiples of these two shifts at which the interval ends at 0."""
        along = self.fit.combinations(np.array([[1.0, 0.0, 0.0], [0.0, *shifts]]))
        critical = stdtrit(along.degrees_of_freedom, 0.975)
        # There, the squared estimate is critical² times its variance.
        form = np.outer(along.estimates, along.estimates) - critical**2 * along.covariance
        roots = np.roots([form[1, 1], 2 * form[0, 1], form[0, 0]])
        return np.asarray(roots[np.isreal(roots)].real, np.float64)


def conclusion_of(difference: Coefficient) -> Conclusion:
    """Say on which side of 0 a difference's 95% interval lies, if on either."""
    if difference.ci_low > 0:
        return "higher"
    return "lower" if difference.ci_high < 0 else "no clear difference"


def sensitivity_of(
    sides: tuple[Side, Side],
    estimates: Array,
    influences: Array,
    degrees_of_freedom: float,
    known_outcomes: Array,
) -> Sensitivity:
    """Build a sensitivity from the main estimate and the two sides' shares of missing outcomes.

    `influences` has each person's part in the errors of those three `estimates`.
    """
    signs = np.diag([1.0, 1.0, -1.0])
    fit = Regression(estimates, influences.T @ influences, degrees_of_freedom).combinations(signs)
    is_yes_or_no = bool(np.isin(known_outcomes, (0, 1)).all())
    if is_yes_or_no:  # a linear model may predict a share beyond its limits
        first, second = (
            side._replace(assumed_mean=float(np.clip(side.assumed_mean, 0, 1))) for side in sides
        )
        sides = first, second
    return Sensitivity(sides, fit, float(known_outcomes.std(ddof=1)), is_yes_or_no)
