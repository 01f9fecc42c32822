"""Fit a protocol's reward model to a pilot, with the service's own mixed model."""

from typing import NamedTuple

import numpy as np

from app.analysis.long_table import Mask
from app.bandit import empirical_bayes
from app.bandit.empirical_bayes import Objective
from app.bandit.linalg import thin_factor
from app.bandit.model import Array, Gaussian, Hyperparameters, summarise
from app.bandit.posterior import posterior, precisions
from app.tabular.problems import BadTable
from app.trial.protocol.protocol import Protocol
from app.trial.protocol.tables import TermPrior
from app.trial.states.design import factors, indicator
from app.trial.states.state_rules import Category
from simulator.pilot.records import Diary, Pilot

# In the outcome's standard deviations, for a term scaled to a mean square of 1.
_OPEN_PRIOR_SD, _STARTING_VARIANCE = 100.0, 0.02
_NEGLIGIBLE = 1e-6
BLOCKS = ("baseline", "advantage")


class Weight(NamedTuple):
    block: str  # baseline, advantage or dosage
    term: str
    prior: TermPrior


class Fitted(NamedTuple):
    """The arrays are by weight, in the order of `weights_of`. An unseen weight has zeros."""

    seen: Mask  # False where the pilot cannot tell the term from those before it
    means: Array
    errors: Array
    variances: Array  # between people
    variance_errors: Array
    own: Array  # by person, then weight; shrunk towards the means
    drawn: Array  # the same, with the spread between people that shrinking takes away
    noise_variance: float
    people: int  # with usable rows


def weights_of(protocol: Protocol) -> list[Weight]:
    weights = [
        Weight(block, *entry) for block in BLOCKS for entry in protocol.priors(block).items()
    ]
    return [*weights, Weight("dosage", "dosage", protocol.dosage)]


def features(diary: Diary, protocol: Protocol) -> Array:
    """By point: g, a·f and the dosage. The dosage counts only where the protocol learns a cost."""
    baseline, advantage = _terms(diary, protocol)
    dosages = diary.dosages * protocol.learns_cost
    return np.column_stack([baseline, diary.actions[:, np.newaxis] * advantage, dosages])


def fit_pilot(pilot: Pilot, protocol: Protocol, seed: int = 0) -> Fitted:
    """By restricted maximum likelihood, with independent random effects."""
    pairs, weights = list(zip(pilot.diaries, pilot.usable, strict=True)), weights_of(protocol)
    outcomes = [diary.outcomes[rows] for diary, rows in pairs]
    usual = np.concatenate([diary.probabilities[rows] for diary, rows in pairs]).mean()
    # Where probabilities were learned, (π − its mean)·f keeps a wrong baseline out of the effect.
    designs = [
        np.hstack(
            [
                features(d, protocol),
                (d.probabilities - usual).round(9)[:, None] * _terms(d, protocol)[1],
            ]
        )[rows]
        for d, rows in pairs
    ]
    pooled, unit = np.vstack(designs), float(np.concatenate(outcomes).std())
    scales = np.sqrt((pooled**2).mean(axis=0))
    kept = _independent(pooled / np.where(scales > 0, scales, 1.0))
    people = sum(rows.any() for rows in pilot.usable)
    if unit == 0:
        raise BadTable("the outcome is the same in every usable row")
    if people < 2 or len(pooled) < len(kept) + 2 * people:
        raise BadTable(
            f"the pilot is too small for {len(kept)} weights: it has {len(pooled):,} usable rows, "
            f"of {people:,} participants"
        )
    scaled = zip(designs, outcomes, strict=True)
    data = summarise(((x[:, kept] / scales[kept], y / unit) for x, y in scaled), len(kept))
    varies = [at < len(weights) and weights[at].prior.random_effect_variance != 0 for at in kept]
    start = Hyperparameters(0.5, np.diag(varies) * _STARTING_VARIANCE)
    # Centred on least squares, so that an outcome far from 0 is not pulled towards it.
    centre = np.linalg.solve(data.gram.sum(axis=0), data.moment.sum(axis=0))
    prior = Gaussian(centre, np.eye(len(kept)) * _OPEN_PRIOR_SD**2)
    structure: empirical_bayes.Structure = "diagonal" if any(varies) else "none"
    objective = Objective(data, prior, structure, 0.0, start.random_effects_covariance)
    found = empirical_bayes.fit(objective, start).hyperparameters
    population, own, _ = posterior(data, prior, found, [0])
    between = found.random_effects_covariance
    information = precisions(data, thin_factor(between), found.noise_variance)

    def unscaled(values: Array, power: int = 1) -> Array:
        whole = np.zeros((*values.shape[:-1], len(scales)))
        whole[..., kept] = values * (unit / scales[kept]) ** power
        return whole[..., : len(weights)]

    return Fitted(
        unscaled(np.ones(len(kept))) > 0,
        unscaled(population.mean),
        unscaled(np.sqrt(np.diagonal(population.covariance))),
        unscaled(np.diagonal(between), 2),
        unscaled(_variance_errors(information, varies), 2),
        unscaled(own),
        unscaled(own + _what_is_unknown(between, information, seed)),
        found.noise_variance * unit**2,
        int(people),
    )


def _terms(diary: Diary, protocol: Protocol) -> tuple[Array, Array]:
    ones, columns = np.ones(len(diary.actions)), dict(diary.states)
    for name, rule in protocol.state.items():
        for place, value in enumerate(rule.values if isinstance(rule, Category) else ()):
            own = diary.states[name]
            columns[indicator(name, value)] = np.where(np.isnan(own), np.nan, own == place)
    baseline, advantage = (
        np.column_stack([np.prod([ones, *(columns[n] for n in factors(t))], axis=0) for t in block])
        for block in map(protocol.priors, BLOCKS)
    )
    return baseline, advantage


def _independent(design: Array) -> list[int]:
    """The columns that do not follow from those before them."""
    gram, kept = design.T @ design / len(design), list[int]()
    for column in range(len(gram)):
        across = gram[kept, column]
        if (
            gram[column, column] - across @ np.linalg.solve(gram[np.ix_(kept, kept)], across)
            > _NEGLIGIBLE
        ):
            kept.append(column)
    return kept


def _variance_errors(information: Array, varies: list[bool]) -> Array:
    """Each one's standard error by its Fisher information, as if the others were known."""
    fisher = (np.diagonal(information, axis1=1, axis2=2) ** 2).sum(axis=0) / 2.0
    return np.where(varies, fisher**-0.5, 0.0)


def _what_is_unknown(between: Array, information: Array, seed: int) -> Array:
    """For each person, a draw from the posterior of their weights, less its mean."""
    variances, axes = np.linalg.eigh(between - between @ information @ between)
    normal = np.random.default_rng(seed).normal(size=variances.shape)
    drawn = np.matvec(axes, np.sqrt(variances.clip(0)) * normal)
    return np.asarray(drawn - drawn.mean(axis=0))
