"""The causal excursion effect (Boruvka et al. 2018), and the reward under a fixed probability."""

from collections.abc import Iterable, Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.analysis.regression import Coefficient, Regression, Rows, regress
from app.analysis.relative_risk import log_relative_risks
from app.bandit.model import Array


class Kinds(NamedTuple):
    """The kinds of message, where they are compared."""

    names: list[str]
    sent: Array  # by row and kind: 0 or 1
    shares: Array  # by kind, over the whole trial; for levels, by kind and row
    probabilities: Array  # by row: of the kind that was sent, given that one was
    # Only for a factor's levels. Every row then has a message, and the first level is no kind.
    first_level: str | None = None
    weights: Array | None = None


class Observations(NamedTuple):
    """The randomised points that have an outcome."""

    participants: NDArray[np.intp]
    outcomes: Array
    actions: Array
    probabilities: Array
    controls: dict[str, Array]
    moderators: dict[str, Array]
    kinds: Kinds | None = None

    def weights_for(self, probability: float) -> Array:
        """They make the trial look as if it had been randomised with this probability."""
        if self.kinds and self.kinds.weights is not None:
            return self.kinds.weights
        sent, own = self.actions == 1, self.probabilities
        weights = np.where(sent, probability / own, (1.0 - probability) / (1.0 - own))
        if self.kinds:
            weights[sent] *= (self.kinds.sent @ self.kinds.shares)[sent]
            weights[sent] /= self.kinds.probabilities[sent]
        return weights


class Excursion(NamedTuple):
    effects: list[Coefficient]  # the intercept, then the moderators; so for each kind of message
    controls: list[Coefficient]
    of_effects: Regression
    differences: list[Coefficient]  # between each two kinds


def excursion_effect(data: Observations, numerator: float, relative: bool = False) -> Excursion:
    """By weighted and centred least squares; or, if `relative`, as logs of relative risks."""
    (rows, treated), terms = _rows(data, numerator), _terms(data)
    fitted = log_relative_risks(rows, terms, treated) if relative else regress([rows], terms)
    return _read(fitted, data)


def excursion_effect_in_parts(parts: Iterable[Observations], numerator: float) -> Excursion:
    """The same least squares in bounded memory, from parts that can be gone through repeatedly.

    There is at least one, and each holds all the rows of its participants.
    """

    class Designs:
        def __iter__(self) -> Iterator[Rows]:
            return (_rows(part, numerator)[0] for part in parts)

    first = next(iter(parts))
    return _read(regress(Designs(), _terms(first)), first)


def value_under(data: Observations, probability: float) -> Coefficient:
    """The mean outcome of a point, had it alone been randomised with this probability."""
    ones, weights = np.ones((len(data.outcomes), 1)), data.weights_for(probability)
    fitted = regress([Rows(ones, data.outcomes, weights, data.participants)], ["mean"])
    return fitted.coefficients(["mean"])[0]


def _rows(data: Observations, numerator: float) -> tuple[Rows, Array]:
    """With the controls and the centred effects as the design; and those effects uncentred."""
    ones, kinds = np.ones(len(data.outcomes)), data.kinds
    moderators = np.column_stack([ones, *data.moderators.values()])
    sent, shares = (kinds.sent.T, kinds.shares) if kinds else ([data.actions], np.ones(1))
    treated = np.hstack([own[:, np.newaxis] * moderators for own in sent])
    centred = treated - np.hstack(
        [numerator * np.reshape(share, (-1, 1)) * moderators for share in shares]
    )
    design = np.column_stack([ones, *data.controls.values(), centred])
    return Rows(design, data.outcomes, data.weights_for(numerator), data.participants), treated


def _terms(data: Observations) -> list[str]:
    products = ["", *(f" × {name}" for name in data.moderators)]
    kinds = data.kinds.names if data.kinds else ["action"]
    return ["intercept", *data.controls, *(kind + by for kind in kinds for by in products)]


def _read(fitted: Regression, data: Observations) -> Excursion:
    controls, terms = ["intercept", *data.controls], ["intercept", *data.moderators]
    coefficients = fitted.coefficients(_terms(data) if data.kinds else controls + terms)
    first = len(controls)
    of_effects = fitted._replace(
        estimates=fitted.estimates[first:], covariance=fitted.covariance[first:, first:]
    )
    differences = _differences(of_effects, data.kinds.names, terms) if data.kinds else []
    return Excursion(coefficients[first:], coefficients[:first], of_effects, differences)


def _differences(of_effects: Regression, kinds: list[str], terms: list[str]) -> list[Coefficient]:
    picks = np.eye(len(of_effects.estimates)).reshape(len(kinds), len(terms), -1)
    return [
        of_effects.combination(
            f"{kinds[second]} against {kinds[first]}" + (f" × {term}" if at else ""),
            picks[second, at] - picks[first, at],
        )
        for first, second in combinations(range(len(kinds)), 2)
        for at, term in enumerate(terms)
    ]
