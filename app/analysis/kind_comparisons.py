"""Compare kinds of message, or a factor's levels, only where both could have been drawn."""

from contextlib import suppress
from itertools import combinations
from typing import NamedTuple

import numpy as np

from app.analysis.excursion import Excursion, Kinds, Observations, excursion_effect
from app.analysis.long_table import Mask
from app.analysis.regression import Coefficient, Regression
from app.bandit.model import Array
from app.tabular.problems import quoted
from app.trial.errors import Invalid

PERIOD = "the period's mean"  # the name of the control that stands for all periods


class KindComparison(NamedTuple):
    """Each kind's or level's effect, and the differences between pairs of them."""

    excursion: Excursion
    differences: list[Coefficient]
    warnings: list[str]
    pairs: dict[tuple[str, str], Regression]  # the fits of `differences`: the second less the first


def compare_kinds(data: Observations, numerator: float, relative: bool) -> KindComparison:
    """Compare each kind with no message, or each level with the first; then the other pairs."""
    assert data.kinds, "the caller has asked for them"
    kinds = data.kinds
    fits = _PeriodFits(data, kinds, numerator, relative)
    is_possible = dict(zip(kinds.names, (kinds.shares > 0).T, strict=True))
    main = fits.on(_main_rows(kinds))
    contrasts = {}
    warnings = []
    for first, second in combinations(kinds.names, 2):
        pair = f"{quoted(first)} and {quoted(second)}"
        both_possible = is_possible[first] & is_possible[second]
        if not both_possible.any():
            warnings.append(
                f"{pair} were never sent in the same arm under the same protocol version. They "
                "are not compared, since any difference could be one between those periods."
            )
            continue
        try:
            contrasts[first, second] = _contrast(fits.on(both_possible), first, second)
        except Invalid as refusal:
            warnings.append(f"{pair} are not compared: where both were sent, {refusal.detail}.")
    suffixes = ["", *(f" × {name}" for name in data.moderators)]
    if kinds.are_levels:
        against_first = [pair for pair in contrasts if pair[0] == kinds.names[0]]
        by_kind = {pair[1]: contrasts.pop(pair) for pair in against_first}
        effects = [
            effect
            for name, fit in by_kind.items()
            for effect in _named_coefficients(fit, name, suffixes)
        ]
        main = main._replace(effects=effects, by_kind=by_kind)
    differences = [
        coefficient
        for (first, second), fit in contrasts.items()
        for coefficient in _named_coefficients(fit, f"{second} against {first}", suffixes)
    ]
    return KindComparison(main, differences, warnings, contrasts)


def _main_rows(kinds: Kinds) -> Mask:
    """Return the rows of the main fit: all, or the periods of the first level that had a rival."""
    is_possible = kinds.shares > 0
    if not kinds.are_levels:
        return np.ones(len(is_possible), bool)
    has_rival = is_possible.sum(axis=1) > 1
    for rows in is_possible.T:
        if (rows & has_rival).any():
            return np.asarray(rows)
    raise Invalid(
        "not_estimable", "no two levels were sent in the same arm under the same protocol version"
    )


class _PeriodFits:
    """A cache of the model's fits to sets of periods. Most pairs share all, and so one fit."""

    def __init__(self, data: Observations, kinds: Kinds, numerator: float, relative: bool) -> None:
        self._data = data
        self._kinds = kinds
        self._numerator = numerator
        self._relative = relative
        self._by_periods: dict[bytes, Excursion] = {}

    def on(self, rows: Mask) -> Excursion:
        """Return the fit to these rows, which must make up whole periods."""
        key = np.unique(self._kinds.periods[rows]).tobytes()
        if key not in self._by_periods:
            data = self._data if rows.all() else self._subset(rows)
            self._by_periods[key] = self._fit_with_period_control(data, rows)
        return self._by_periods[key]

    def _fit_with_period_control(self, data: Observations, rows: Mask) -> Excursion:
        """Fit `data`, which holds these `rows`, controlling for each period's mean outcome.

        One control stands for all periods, so that many amendments cost no more degrees of freedom.
        """
        periods = np.unique(self._kinds.periods[rows], return_inverse=True)[1]
        if periods.any():
            means = np.bincount(periods, data.outcomes) / np.bincount(periods)
            controlled = data._replace(controls=data.controls | {PERIOD: means[periods]})
            with suppress(Invalid):  # as where the user's own controls already hold the period
                return excursion_effect(controlled, self._numerator, self._relative)
        return excursion_effect(data, self._numerator, self._relative)

    def _subset(self, rows: Mask) -> Observations:
        """Return the observations in these rows, less the kinds and controls that say nothing."""
        data = self._data
        kinds = self._kinds
        kept = kinds.sent[rows].sum(axis=0) > 0
        controls = {name: values[rows] for name, values in data.controls.items()}
        return Observations(
            participants=data.participants[rows],
            outcomes=data.outcomes[rows],
            actions=data.actions[rows],
            probabilities=data.probabilities[rows],
            controls=_independent_controls(controls),
            moderators={name: values[rows] for name, values in data.moderators.items()},
            kinds=Kinds(
                names=[name for name, is_kept in zip(kinds.names, kept, strict=True) if is_kept],
                sent=kinds.sent[rows][:, kept],
                shares=kinds.shares[rows][:, kept],
                probabilities=kinds.probabilities[rows],
                periods=kinds.periods[rows],
                are_levels=kinds.are_levels,
            ),
        )


def _independent_controls(controls: dict[str, Array]) -> dict[str, Array]:
    """Drop the controls that are constant, or that follow from the earlier ones."""
    kept: dict[str, Array] = {}
    for name, values in controls.items():
        design = np.column_stack([np.ones_like(values), *kept.values(), values])
        if np.linalg.matrix_rank(design) == design.shape[1]:
            kept[name] = values
    return kept


def _contrast(fit: Excursion, first: str, second: str) -> Regression:
    """Return the second kind's effects less the first's. A reference level's effects are 0."""
    signs = [(name == second) - (name == first) for name in fit.by_kind]
    terms_per_kind = len(fit.effects_fit.estimates) // len(signs)
    return fit.effects_fit.combinations(
        np.hstack([sign * np.eye(terms_per_kind) for sign in signs])
    )


def _named_coefficients(fit: Regression, name: str, suffixes: list[str]) -> list[Coefficient]:
    """Return the fit's coefficients, each called `name` followed by its suffix."""
    return fit.coefficients([name + suffix for suffix in suffixes])
