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
        directions = [
            direction for side, direction in zip(self.sides, np.eye(2), strict=True) if side.missing
        ]
        if len(directions) == 2:
            directions.append(np.array([1.0, -1.0]))
        return list(map(self._tipping_point, directions))

    def extremes(self) -> list[Coefficient]:
        """For a yes or no, return the lowest and the highest estimate that any answers give."""
        first, second = map(self.possible_shifts, self.sides)
        return [self.at(first[0], second[1]), self.at(first[1], second[0])]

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

    def _tipping_point(self, direction: Array) -> TippingPoint:
        """Find the nearest multiple of these two shifts at which the interval ends at 0."""
        moved = [(side, sign) for side, sign in zip(self.sides, direction, strict=True) if sign]
        names = [side.name for side, _ in moved]
        along = self.fit.combinations(np.array([[1.0, 0.0, 0.0], [0.0, *direction]]))
        critical = stdtrit(along.degrees_of_freedom, 0.975)
        # At such a multiple, the squared estimate is critical² times its variance.
        form = np.outer(along.estimates, along.estimates) - critical**2 * along.covariance
        roots = np.roots([form[1, 1], 2 * form[0, 1], form[0, 0]])
        for root in sorted(roots[np.isreal(roots)].real.tolist(), key=abs):
            shifts = [float(sign * root) for _, sign in moved]
            means = [
                side.assumed_mean + shift for (side, _), shift in zip(moved, shifts, strict=True)
            ]
            if not self.is_yes_or_no or all(0 <= mean <= 1 for mean in means):
                becomes: Conclusion = "no clear difference"
                if conclusion_of(self.at(0, 0)) == becomes:
                    becomes = "higher" if along.estimates @ [1, root] > 0 else "lower"
                return TippingPoint(names, shifts, means, becomes)
        return TippingPoint(names, None, None, None)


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
