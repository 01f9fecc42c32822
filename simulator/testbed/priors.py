"""Estimate a protocol's priors from a prior study, by the paper's GEE procedure.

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
from app.trial.states.design import states_in_term
from simulator.testbed.prior_study import Diary
from simulator.worlds.paper import miwaves_report

# A daily study says nothing about the terms with `evening`.
_OBSERVED_TERMS = ("intercept", "engaged", "no_cannabis", "engaged:no_cannabis")
_SIGNIFICANCE = 0.05
_SHRINKAGE = {0: 1, 1: 1, 2: 4, 3: 8}  # by the number of factors in a term
_SMALLEST_SD = 0.1


class Prior(NamedTuple):
    """One term's prior, with a remark on the evidence for it."""

    mean: float
    sd: float
    evidence: str


class Priors(NamedTuple):
    """Every term's prior and the noise variance, with the number of users that they rest on."""

    baseline: dict[str, Prior]
    advantage: dict[str, Prior]
    noise_variance: float
    users: int


def estimate_priors(diaries: list[Diary]) -> Priors:
    """Estimate the MiWaves design's priors from a pooled GEE and a regression for each user."""
    by_user = [(x, y) for x, y in map(_regression_data, diaries) if len(y)]
    if len(by_user) < 2:
        raise BadTable("priors need two or more users who have days with a known action")
    features = np.concatenate([x for x, _ in by_user])
    rewards = np.concatenate([y for _, y in by_user])
    if np.linalg.matrix_rank(features) < features.shape[1]:
        raise BadTable(
            "the model cannot be fitted: each combination of engaged, no_cannabis and action "
            "must occur at least once"
        )
    users = np.repeat(np.arange(len(by_user)), [len(y) for _, y in by_user])
    with warnings.catch_warnings(action="ignore"):  # statsmodels warns of a term that fits exactly
        pooled = GEE(rewards, features, users).fit()
        p_values = np.asarray(pooled.pvalues)
    # One user's GEE is least squares; the smallest solution serves where a state never occurs.
    user_weights = [np.linalg.lstsq(x, y)[0] for x, y in by_user]
    noise_variance = fmean(
        np.var(y - x @ weights) for (x, y), weights in zip(by_user, user_weights, strict=True)
    )
    sds = np.std(user_weights, axis=0, ddof=1)
    priors = []
    for mean, sd, p_value in zip(pooled.params, sds, p_values, strict=True):
        if p_value < _SIGNIFICANCE:
            priors.append(Prior(mean, sd, f"significant, p = {p_value:.2g}"))
        else:
            priors.append(Prior(0.0, sd / 2, f"not significant, p = {p_value:.2g}"))
    return Priors(
        baseline=_priors_for_all_terms(priors[: len(_OBSERVED_TERMS)]),
        advantage=_priors_for_all_terms(priors[len(_OBSERVED_TERMS) :]),
        noise_variance=max(noise_variance, MIN_NOISE_VARIANCE),
        users=len(by_user),
    )


def as_toml(priors: Priors) -> str:
    """Return the priors as a protocol file, with each term's evidence in a comment."""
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


def _regression_data(diary: Diary) -> tuple[Array, Array]:
    """Return a user's features and rewards, for days with a known action and previous reward.

    Each day's state is what the service would form from the day before.
    """
    protocol = default_protocol()
    rows = []
    rewards = []
    is_usable = ~np.isnan(diary.actions[1:]) & ~np.isnan(diary.rewards[:-1])
    for day in np.flatnonzero(is_usable) + 1:
        earlier_rewards = [float(reward) for reward in diary.rewards[:day] if not np.isnan(reward)]
        grams = diary.cannabis_grams[day - 1]
        used_cannabis = None if np.isnan(grams) else bool(grams > 0)
        report = protocol.read_report(miwaves_report(int(earlier_rewards[-1]), used_cannabis))
        state = protocol.as_numbers(report.state("morning", earlier_rewards))
        terms = np.array(
            [np.prod([state[name] for name in states_in_term(term)]) for term in _OBSERVED_TERMS]
        )
        rows.append(np.append(terms, diary.actions[day] * terms))
        rewards.append(diary.rewards[day])
    return np.array(rows), np.array(rewards)


def _priors_for_all_terms(observed: list[Prior]) -> dict[str, Prior]:
    """Extend the observed terms' priors to all the design's terms, and shrink the interactions."""
    unobserved = Prior(0.0, fmean(prior.sd for prior in observed), "not in the data")
    observed_by_term = dict(zip(_OBSERVED_TERMS, observed, strict=True))
    priors = {}
    for term in default_protocol().baseline:
        prior = observed_by_term.get(term, unobserved)
        sd = max(prior.sd / _SHRINKAGE[len(states_in_term(term))], _SMALLEST_SD)
        priors[term] = prior._replace(sd=sd)
    return priors
