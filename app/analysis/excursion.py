"""The causal excursion effect (Boruvka et al. 2018), and the reward under a fixed probability."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.analysis.regression import Coefficient, Regression, Rows, regress
from app.analysis.relative_risk import log_relative_risks
from app.bandit.model import Array


class Kinds(NamedTuple):
    """The kinds of message, or a factor's levels, where they are compared."""

    names: list[str]
    sent: Array  # by row and kind: 0 or 1
    shares: Array  # by row and kind: of the messages in the row's period
    probabilities: Array  # by row: of the kind that was sent, given that one was
    periods: NDArray[np.intp]  # by row
    are_levels: bool = False  # then every row has a message, and the first is the reference

    @property
    def with_effects(self) -> slice:
        return slice(1 if self.are_levels else 0, None)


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
        sent, own = self.actions == 1, self.probabilities
        with np.errstate(divide="ignore", invalid="ignore"):  # a level's message may be certain
            weights = np.where(sent, probability / own, (1.0 - probability) / (1.0 - own))
        if kinds := self.kinds:
            weights[sent] *= (kinds.sent * kinds.shares).sum(axis=1)[sent] / kinds.probabilities[
                sent
            ]
        return weights


class Excursion(NamedTuple):
    effects: list[Coefficient]  # the intercept, then the moderators; so for each kind of message
    controls: list[Coefficient]
    of_effects: Regression
    by_kind: dict[str, Regression]  # each kind's part of that; without kinds, all of it under ""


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
    sent, shares = data.actions[np.newaxis], ones[np.newaxis]
    if kinds:
        sent, shares = kinds.sent.T[kinds.with_effects], kinds.shares.T[kinds.with_effects]
    treated = np.hstack([own[:, np.newaxis] * moderators for own in sent])
    centred = treated - np.hstack(
        [numerator * np.reshape(share, (-1, 1)) * moderators for share in shares]
    )
    design = np.column_stack([ones, *data.controls.values(), centred])
    return Rows(design, data.outcomes, data.weights_for(numerator), data.participants), treated


def _terms(data: Observations) -> list[str]:
    products = ["", *(f" × {name}" for name in data.moderators)]
    kinds = data.kinds.names[data.kinds.with_effects] if data.kinds else ["action"]
    return ["intercept", *data.controls, *(kind + by for kind in kinds for by in products)]


def _read(fitted: Regression, data: Observations) -> Excursion:
    controls, terms = ["intercept", *data.controls], ["intercept", *data.moderators]
    coefficients = fitted.coefficients(_terms(data) if data.kinds else controls + terms)
    first = len(controls)
    of_effects = fitted._replace(
        estimates=fitted.estimates[first:], covariance=fitted.covariance[first:, first:]
    )
    kinds = data.kinds.names[data.kinds.with_effects] if data.kinds else [""]
    picks = np.split(np.eye(len(of_effects.estimates)), len(kinds))
    by_kind = dict(zip(kinds, map(of_effects.combinations, picks), strict=True))
    return Excursion(coefficients[first:], coefficients[:first], of_effects, by_kind)
