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

PERIOD = "the period's mean"


class KindComparison(NamedTuple):
    excursion: Excursion
    differences: list[Coefficient]
    warnings: list[str]


def compare_kinds(data: Observations, numerator: float, relative: bool) -> KindComparison:
    """Each kind against no message, or each level against the first; and then the other pairs."""
    assert data.kinds, "the caller has asked for them"
    kinds, fits = data.kinds, _Fits(data, data.kinds, numerator, relative)
    is_possible = dict(zip(kinds.names, (kinds.shares > 0).T, strict=True))
    main = fits.on(
        is_possible[kinds.names[0]] if kinds.are_levels else np.ones_like(data.actions, bool)
    )
    contrasts, warnings = {}, []
    for first, second in combinations(kinds.names, 2):
        pair = f"{quoted(first)} and {quoted(second)}"
        if not (shared := is_possible[first] & is_possible[second]).any():
            warnings.append(
                f"{pair} were never sent in the same arm under the same protocol version. They "
                "are not compared, since any difference could be one between those periods."
            )
            continue
        try:
            contrasts[first, second] = _contrast(fits.on(shared), first, second)
        except Invalid as refusal:
            warnings.append(f"{pair} are not compared: where both were sent, {refusal.detail}.")
    terms = ["", *(f" × {name}" for name in data.moderators)]
    if kinds.are_levels:
        against_first = [pair for pair in contrasts if pair[0] == kinds.names[0]]
        by_kind = {pair[1]: contrasts.pop(pair) for pair in against_first}
        effects = [c for name, fit in by_kind.items() for c in _named(fit, name, terms)]
        main = main._replace(effects=effects, by_kind=by_kind)
    differences = [
        coefficient
        for (first, second), fit in contrasts.items()
        for coefficient in _named(fit, f"{second} against {first}", terms)
    ]
    return KindComparison(main, differences, warnings)


class _Fits:
    """The model on the rows of some periods. Most pairs share all, and so share one fit."""

    def __init__(self, data: Observations, kinds: Kinds, numerator: float, relative: bool) -> None:
        self._data, self._kinds, self._settings = data, kinds, (numerator, relative)
        self._known: dict[bytes, Excursion] = {}

    def on(self, rows: Mask) -> Excursion:
        key = np.unique(self._kinds.periods[rows]).tobytes()
        if key not in self._known:
            self._known[key] = self._fit(self._data if rows.all() else self._within(rows), rows)
        return self._known[key]

    def _fit(self, data: Observations, rows: Mask) -> Excursion:
        """One control stands for all periods, so that many amendments cost no more freedom."""
        periods = np.unique(self._kinds.periods[rows], return_inverse=True)[1]
        if periods.any():
            means = np.bincount(periods, data.outcomes) / np.bincount(periods)
            controlled = data._replace(controls=data.controls | {PERIOD: means[periods]})
            with suppress(Invalid):  # as where the user's own controls already hold the period
                return excursion_effect(controlled, *self._settings)
        return excursion_effect(data, *self._settings)

    def _within(self, rows: Mask) -> Observations:
        data, kinds = self._data, self._kinds
        kept = kinds.sent[rows].sum(axis=0) > 0
        return Observations(
            data.participants[rows],
            data.outcomes[rows],
            data.actions[rows],
            data.probabilities[rows],
            _independent({name: values[rows] for name, values in data.controls.items()}),
            {name: values[rows] for name, values in data.moderators.items()},
            Kinds(
                [name for name, is_kept in zip(kinds.names, kept, strict=True) if is_kept],
                kinds.sent[rows][:, kept],
                kinds.shares[rows][:, kept],
                kinds.probabilities[rows],
                kinds.periods[rows],
                kinds.are_levels,
            ),
        )


def _independent(controls: dict[str, Array]) -> dict[str, Array]:
    """Without those that are constant in these rows, or follow from the earlier ones."""
    kept: dict[str, Array] = {}
    for name, values in controls.items():
        design = np.column_stack([np.ones_like(values), *kept.values(), values])
        if np.linalg.matrix_rank(design) == design.shape[1]:
            kept[name] = values
    return kept


def _contrast(fit: Excursion, first: str, second: str) -> Regression:
    """The second's terms less the first's. A fit's first level has none of its own."""
    signs = [(name == second) - (name == first) for name in fit.by_kind]
    terms = len(fit.of_effects.estimates) // len(signs)
    return fit.of_effects.combinations(np.hstack([sign * np.eye(terms) for sign in signs]))


def _named(fit: Regression, name: str, terms: list[str]) -> list[Coefficient]:
    return fit.coefficients([name + term for term in terms])
