"""Comparing arms on an outcome of yes or no: each arm's risk, and the ratios of the risks."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from app.analysis.arms import ArmsRegression, Comparison, Difference
from app.analysis.likelihood import fitted_rates
from app.analysis.people import People
from app.analysis.relative_risk import ratio_of
from app.tabular.problems import quoted

_FEW = 5  # with fewer of either answer in an arm, a large-sample interval is doubtful
_VANISHED = 1e-7  # a fitted risk below this is on its way to 0
_Z = float(ndtri(0.975))


class Risk(NamedTuple):
    """One arm's count of yeses, among the people who are analysed."""

    arm: str
    events: int
    participants: int


class RiskRatio(NamedTuple):
    """One arm's risk over another's, adjusted, with its 95% interval; or why there is none."""

    arm: str
    versus: str
    estimate: float | None = None
    se_of_log: float | None = None
    lower: float | None = None
    upper: float | None = None
    p_value: float | None = None
    why_not: str | None = None


class Risks(NamedTuple):
    """What a yes-or-no outcome adds to a comparison, whose differences are of the risks."""

    risks: list[Risk]
    ratios: list[RiskRatio]
    warnings: list[str]


def is_yes_or_no(people: People) -> bool:
    """Whether every person who has an outcome has 0 or 1."""
    return bool(np.isin(people.means[np.isfinite(people.means)], (0, 1)).all())


def compare_risks(people: People, comparison: Comparison, fits: list[ArmsRegression]) -> Risks:
    """Estimate each pair's risk ratio, from the people and the terms that gave its difference."""
    risks = {
        arm.name: Risk(arm.name, round(arm.mean * arm.participants), arm.participants)
        for arm in comparison.arms
    }
    models = {fit: _ModifiedPoisson(people, fit) for fit in dict.fromkeys(fits)}
    ratios = []
    warnings = []
    for pair, fit in zip(comparison.differences, fits, strict=True):
        ratios.append(models[fit].ratio(pair))
        warnings += _sparse_warnings(risks[pair.arm], risks[pair.versus], people.periods is None)
    return Risks(list(risks.values()), ratios, warnings)


class _ModifiedPoisson:
    """Poisson regression of a yes or no, with robust errors (Zou 2004)."""

    def __init__(self, people: People, fit: ArmsRegression) -> None:
        self._fit = fit
        outcomes = people.means[fit.used]
        self._arms_with_events = set(people.arms[fit.used][outcomes == 1])
        rates = fitted_rates(fit.design, outcomes)
        # The people of a category without events say nothing of a ratio.
        tells = rates > _VANISHED
        design = fit.design[tells]
        rates = rates[tells]
        self._information = design.T * rates @ design
        self._inverse = np.linalg.pinv(self._information, rtol=1e-12, hermitian=True)
        self._estimates = self._inverse @ (design.T @ (rates * np.log(rates)))
        self._scores = design * (outcomes[tells] - rates)[:, np.newaxis]

    def ratio(self, pair: Difference) -> RiskRatio:
        """Return the risk ratio of a pair of arms, or the reason why it has no estimate."""
        absent = RiskRatio(pair.arm, pair.versus)
        for name in (pair.arm, pair.versus):
            if name not in self._arms_with_events:
                return absent._replace(why_not=f"nobody in {quoted(name)} has a yes")
        contrast = self._fit.contrast(pair.arm, pair.versus)
        direction = self._inverse @ contrast
        if not np.allclose(self._information @ direction, contrast, atol=1e-6):
            return absent._replace(why_not="there are too few yeses for these strata and controls")
        log_ratio = float(contrast @ self._estimates)
        error = float(np.linalg.norm(self._scores @ direction))
        if error < _VANISHED:
            return absent._replace(why_not="the arms and the terms leave no outcome to chance")
        return absent._replace(
            estimate=math.exp(log_ratio),
            se_of_log=error,
            lower=math.exp(log_ratio - _Z * error),
            upper=ratio_of(log_ratio + _Z * error),
            p_value=float(2 * ndtr(-abs(log_ratio) / error)),
        )


def _sparse_warnings(first: Risk, second: Risk, are_concurrent: bool) -> list[str]:
    """Warn if an arm has few of one answer, and give the unadjusted figures that hold even then."""
    table = np.array([[risk.events, risk.participants - risk.events] for risk in (first, second)])
    if np.min(table) >= _FEW:
        return []
    warning = (
        f"{quoted(first.arm)} or {quoted(second.arm)} has fewer than {_FEW} of one answer, so "
        "their intervals may be too narrow."
    )
    if not are_concurrent:
        return [warning]
    from scipy.stats import binomtest, fisher_exact  # slow to load

    one, other = (binomtest(risk.events, risk.participants) for risk in (first, second))
    low, high = one.proportion_ci(method="wilson")
    other_low, other_high = other.proportion_ci(method="wilson")
    difference = one.statistic - other.statistic
    lower = difference - math.hypot(one.statistic - low, other_high - other.statistic)
    upper = difference + math.hypot(high - one.statistic, other.statistic - other_low)
    return [
        f"{warning} Without adjustment, Newcombe's interval for the risk difference is {lower:.3f} "
        f"to {upper:.3f}, and Fisher's exact test gives p = {fisher_exact(table).pvalue:.2g}."
    ]
