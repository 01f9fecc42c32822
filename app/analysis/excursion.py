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
    sent: Array  # by row and kind: 1 if that kind was sent, otherwise 0
    shares: Array  # by row and kind: that kind's share of the messages in the row's period
    probabilities: Array  # by row: the probability of the kind that was sent, given a message
    periods: NDArray[np.intp]  # by row: the number of its arm and protocol version
    are_levels: bool = False  # then every row has a message, and the first is the reference

    @property
    def with_effects(self) -> slice:
        """The slice of the kinds that get an effect: all but a factor's reference level."""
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

    @property
    def usual_numerator(self) -> float:
        """The weights' default numerator: the mean probability, or 1 if levels are compared."""
        return 1.0 if self.kinds and self.kinds.are_levels else float(self.probabilities.mean())

    def weights_for(self, probability: float) -> Array:
        """Return row weights that make the trial look as if randomised with this probability."""
        sent = self.actions == 1
        actual = self.probabilities
        with np.errstate(divide="ignore", invalid="ignore"):  # a level's message may be certain
            weights = np.where(sent, probability / actual, (1.0 - probability) / (1.0 - actual))
        if kinds := self.kinds:
            share_of_kind_sent = (kinds.sent * kinds.shares).sum(axis=1)
            weights[sent] *= share_of_kind_sent[sent] / kinds.probabilities[sent]
        return weights


class Excursion(NamedTuple):
    """The estimated effects of a message, and the coefficients of the controls."""

    effects: list[Coefficient]  # the intercept, then the moderators, for each kind in turn
    controls: list[Coefficient]
    effects_fit: Regression  # the effects' estimates and covariance, without the controls
    by_kind: dict[str, Regression]  # the same for each kind alone; without kinds, under ""


def excursion_effect(data: Observations, numerator: float, relative: bool = False) -> Excursion:
    """Estimate the causal excursion effect by weighted and centred least squares.

    `numerator` is the probability that the rows are weighted to. If `relative`, the effects are
    logs of relative risks.
    """
    rows, treated = _regression_rows(data, numerator)
    terms = _term_names(data)
    fitted = log_relative_risks(rows, terms, treated) if relative else regress([rows], terms)
    return _split_coefficients(fitted, data)


def excursion_effect_in_parts(parts: Iterable[Observations], numerator: float) -> Excursion:
    """Estimate the excursion effect by least squares in bounded memory, a part at a time.

    `parts` is iterated several times. There is at least one part, and each holds all the rows of
    its participants.
    """

    class Designs:
        """Each part's regression rows, built anew on every pass so that none is kept."""

        def __iter__(self) -> Iterator[Rows]:
            return (_regression_rows(part, numerator)[0] for part in parts)

    first = next(iter(parts))
    return _split_coefficients(regress(Designs(), _term_names(first)), first)


def mean_outcome_under(data: Observations, probability: float) -> Coefficient:
    """Estimate a point's mean outcome, had it alone been randomised with this probability."""
    ones = np.ones((len(data.outcomes), 1))
    weights = data.weights_for(probability)
    fitted = regress([Rows(ones, data.outcomes, weights, data.participants)], ["mean"])
    return fitted.coefficients(["mean"])[0]


def _regression_rows(data: Observations, numerator: float) -> tuple[Rows, Array]:
    """Return the weighted rows to regress, and the effects' columns before centring.

    The design is the intercept, the controls, and then the effects' columns, centred.
    """
    ones = np.ones(len(data.outcomes))
    kinds = data.kinds
    moderators = np.column_stack([ones, *data.moderators.values()])
    sent = data.actions[np.newaxis]
    shares = ones[np.newaxis]
    if kinds:
        sent = kinds.sent.T[kinds.with_effects]
        shares = kinds.shares.T[kinds.with_effects]
    treated = np.hstack([kind_sent[:, np.newaxis] * moderators for kind_sent in sent])
    centred = treated - np.hstack(
        [numerator * np.reshape(share, (-1, 1)) * moderators for share in shares]
    )
    design = np.column_stack([ones, *data.controls.values(), centred])
    return Rows(design, data.outcomes, data.weights_for(numerator), data.participants), treated


def _term_names(data: Observations) -> list[str]:
    """Return the names of the design's columns, in their order."""
    suffixes = ["", *(f" × {name}" for name in data.moderators)]
    kinds = data.kinds.names[data.kinds.with_effects] if data.kinds else ["action"]
    return ["intercept", *data.controls, *(kind + suffix for kind in kinds for suffix in suffixes)]


def _split_coefficients(fitted: Regression, data: Observations) -> Excursion:
    """Split a fit into the controls' coefficients and the effects, and those by kind."""
    controls = ["intercept", *data.controls]
    terms = ["intercept", *data.moderators]
    coefficients = fitted.coefficients(_term_names(data) if data.kinds else controls + terms)
    first_effect = len(controls)
    of_effects = fitted._replace(
        estimates=fitted.estimates[first_effect:],
        covariance=fitted.covariance[first_effect:, first_effect:],
    )
    kinds = data.kinds.names[data.kinds.with_effects] if data.kinds else [""]
    selectors = np.split(np.eye(len(of_effects.estimates)), len(kinds))
    by_kind = dict(zip(kinds, map(of_effects.combinations, selectors), strict=True))
    return Excursion(coefficients[first_effect:], coefficients[:first_effect], of_effects, by_kind)
