"""A protocol's priors from a prior study, by the paper's GEE procedure.

A term that is significant in a pooled GEE gets that estimate as its mean, and the spread between
users as its sd. Others get 0 and half that spread. Terms with `evening` get the average sd.
Interactions are shrunk by 4, or by 8 for three factors, and no sd is below 0.1. States are formed
by the service's rule, so unknown use counts as use.
"""

import warnings
from statistics import fmean
from typing import NamedTuple

import numpy as np
from statsmodels.genmod.generalized_estimating_equations import GEE

from app.bandit.empirical_bayes import MIN_NOISE_VARIANCE
from app.bandit.model import Array
from app.tabular.problems import BadTable
from app.trial.protocol.new import default_protocol
from app.trial.states.design import factors
from simulator.testbed.prior_study import Diary
from simulator.worlds.paper import report_of

# A daily study says nothing about the terms with `evening`.
_OBSERVED = ("intercept", "engaged", "no_cannabis", "engaged:no_cannabis")
_SIGNIFICANCE = 0.05
_SHRINKAGE = {0: 1, 1: 1, 2: 4, 3: 8}  # by the number of factors in a term
_SMALLEST_SD = 0.1


class Prior(NamedTuple):
    mean: float
    sd: float
    evidence: str


class Priors(NamedTuple):
    baseline: dict[str, Prior]
    advantage: dict[str, Prior]
    noise_variance: float
    users: int


def estimate_priors(diaries: list[Diary]) -> Priors:
    sets = [rows for rows in map(_regression_rows, diaries) if len(rows[1])]
    if len(sets) < 2:
        raise BadTable("priors need two or more users who have days with a known action")
    features, rewards = map(np.concatenate, zip(*sets, strict=True))
    if np.linalg.matrix_rank(features) < features.shape[1]:
        raise BadTable(
            "the model cannot be fitted: each combination of engaged, no_cannabis and action "
            "must occur at least once"
        )
    users = np.repeat(np.arange(len(sets)), [len(own) for _, own in sets])
    with warnings.catch_warnings(action="ignore"):  # of a term that fits exactly
        pooled = GEE(rewards, features, users).fit()
        p_values = np.asarray(pooled.pvalues)
    # One user's GEE is least squares; the smallest solution serves where a state never occurs.
    own = [np.linalg.lstsq(x, y)[0] for x, y in sets]
    noise = fmean(np.var(y - x @ weights) for (x, y), weights in zip(sets, own, strict=True))
    observed = [
        Prior(mean, sd, f"significant, p = {p:.2g}")
        if p < _SIGNIFICANCE
        else Prior(0.0, sd / 2, f"not significant, p = {p:.2g}")
        for mean, sd, p in zip(pooled.params, np.std(own, axis=0, ddof=1), p_values, strict=True)
    ]
    baseline, advantage = _all_terms(observed[:4]), _all_terms(observed[4:])
    return Priors(baseline, advantage, max(noise, MIN_NOISE_VARIANCE), len(sets))


def as_toml(priors: Priors) -> str:
    lines = [
        f"# Priors from a prior study of {priors.users} users. Add any other protocol key here.",
        f"noise_variance = {priors.noise_variance:.4f}",
    ]
    for key, terms in (("baseline", priors.baseline), ("advantage", priors.advantage)):
        lines += ["", f"[{key}]"]
        lines += [
            f'"{term}" = {{ mean = {mean:.2f}, sd = {sd:.2f} }}  # {evidence}'
            for term, (mean, sd, evidence) in terms.items()
        ]
    return "\n".join(lines) + "\n"


def _regression_rows(diary: Diary) -> tuple[Array, Array]:
    """Each day's state is what the service would form from the day before."""
    protocol, rows, rewards = default_protocol(), [], []
    for day in np.flatnonzero(~np.isnan(diary.actions[1:] + diary.rewards[:-1])) + 1:
        earlier = [float(reward) for reward in diary.rewards[:day] if not np.isnan(reward)]
        grams = diary.cannabis_grams[day - 1]
        report = report_of(int(earlier[-1]), None if np.isnan(grams) else bool(grams > 0))
        state = protocol.as_numbers(protocol.read_report(report).state("morning", earlier))
        terms = np.array([np.prod([state[name] for name in factors(t)]) for t in _OBSERVED])
        rows.append(np.append(terms, diary.actions[day] * terms))
        rewards.append(diary.rewards[day])
    return np.array(rows), np.array(rewards)


def _all_terms(observed: list[Prior]) -> dict[str, Prior]:
    unobserved = Prior(0.0, fmean(prior.sd for prior in observed), "not in the data")
    known, priors = dict(zip(_OBSERVED, observed, strict=True)), {}
    for term in default_protocol().baseline:
        prior = known.get(term, unobserved)
        sd = max(prior.sd / _SHRINKAGE[len(factors(term))], _SMALLEST_SD)
        priors[term] = prior._replace(sd=sd)
    return priors
