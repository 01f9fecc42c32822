"""The posterior and the deviance, linear in the number of participants.

The letters are those of docs/algorithm.md. Σu is never inverted: it may be singular.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from app.bandit.linalg import inverse_roots, invert, symmetric, thin_factor
from app.bandit.model import Array, Gaussian, Hyperparameters, Statistics


class Posterior(NamedTuple):
    """The posterior of the population's weights, and that of each participant's."""

    population: Gaussian
    means: Array  # a row per participant, in the order of the statistics
    covariances: Array  # a matrix per participant, over the weights in `covariances_of`


class Deviance(NamedTuple):
    """The deviance D, which is −2 × the log marginal likelihood, and its gradient."""

    value: float
    by_covariance: Array  # ∂D/∂Σu
    by_noise_variance: float  # ∂D/∂σ²


@dataclass(frozen=True)
class Evidence:
    """What some participants tell about the population, with their own effects integrated out.

    The evidence of two groups of participants adds up to that of both.
    """

    precision: Array  # ΣW
    score: Array  # Σw
    squares: float  # Σ(c − BᵀKB)/σ²
    log_determinant: float  # Σ log|M|
    rows: int

    @classmethod
    def none(cls, size: int) -> "Evidence":
        """Return the evidence of no participants, for a model of `size` weights."""
        return cls(np.zeros((size, size)), np.zeros(size), 0.0, 0.0, 0)

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(
            precision=self.precision + other.precision,
            score=self.score + other.score,
            squares=self.squares + other.squares,
            log_determinant=self.log_determinant + other.log_determinant,
            rows=self.rows + other.rows,
        )


class _Conditionals(NamedTuple):
    """Each participant's weights, given the population's: N(pull·θ_pop + offset, spread)."""

    pull: Array  # G
    offset: Array  # KB
    spread: Array  # σ²K, for the weights that are kept


class _Chunk:
    """The per-participant terms of the posterior for some participants, with K factored as HᵀH."""

    def __init__(self, data: Statistics, factor: Array, noise: float) -> None:
        """Work out the terms at Σu = factor·factorᵀ and σ² = noise."""
        scaled = factor / math.sqrt(noise)
        transposed = np.ascontiguousarray(scaled.T)
        roots, log_determinant = inverse_roots(
            np.eye(len(transposed)) + transposed @ data.gram @ scaled
        )
        self._noise = noise
        self._half_gain = roots @ transposed  # H
        self._gram = gram = self._half_gain @ data.gram  # HA
        self._moment = moment = np.matvec(self._half_gain, data.moment)  # HB
        self.precisions = (data.gram - gram.mT @ gram) / noise  # W
        self.scores = (data.moment - np.vecmat(moment, gram)) / noise  # w
        self.evidence = Evidence(
            precision=self.precisions.sum(axis=0),
            score=self.scores.sum(axis=0),
            squares=float(data.squares.sum() - np.vdot(moment, moment)) / noise,
            log_determinant=log_determinant,
            rows=int(data.counts.sum()),
        )

    def conditionals(self, kept: Sequence[int]) -> _Conditionals:
        """Return each participant's weights given the population's, with `kept` covariances."""
        pull = np.eye(self._gram.shape[-1]) - self._half_gain.mT @ self._gram
        half_gain = self._half_gain[:, :, kept]
        offset = np.vecmat(self._moment, self._half_gain)
        return _Conditionals(pull, offset, self._noise * half_gain.mT @ half_gain)


def posterior(
    data: Statistics,
    prior: Gaussian,
    hyperparameters: Hyperparameters,
    covariances_of: Sequence[int] | None = None,
) -> Posterior:
    """Return the posterior of the population's weights and of each participant's.

    `covariances_of` names the weights whose covariance each participant gets; by default, all.
    """
    kept = list(range(len(prior.mean)) if covariances_of is None else covariances_of)
    total = Evidence.none(len(prior.mean))
    conditionals = []
    for chunk in _chunks(data, hyperparameters):
        total += chunk.evidence
        conditionals.append(chunk.conditionals(kept))
    shared = population(prior, total)
    return Posterior(shared, *_marginals(conditionals, shared, kept))


def evidence(data: Statistics, hyperparameters: Hyperparameters) -> Evidence:
    """Return what these participants' data tell about the population's weights."""
    nothing = Evidence.none(data.moment.shape[1])
    return sum((chunk.evidence for chunk in _chunks(data, hyperparameters)), nothing)


def population(prior: Gaussian, total: Evidence) -> Gaussian:
    """Return the posterior of the population's weights, from the prior and everyone's evidence."""
    prior_precision, _ = invert(prior.covariance)
    covariance, _ = invert(symmetric(prior_precision + total.precision))
    return Gaussian(covariance @ (prior_precision @ prior.mean + total.score), covariance)


def individual_posteriors(
    data: Statistics, hyperparameters: Hyperparameters, shared: Gaussian, kept: Sequence[int]
) -> Gaussian:
    """Return these participants' posteriors, given the population's posterior `shared`.

    Each has the means of all weights, and the covariance of the `kept` ones.
    """
    conditionals = (chunk.conditionals(kept) for chunk in _chunks(data, hyperparameters))
    return _marginals(conditionals, shared, kept)


def newcomer_posterior(shared: Gaussian, random_effects_covariance: Array) -> Gaussian:
    """Return the posterior of a participant who has no rows, from the population's `shared`."""
    return Gaussian(shared.mean, shared.covariance + random_effects_covariance)


def deviance_from_evidence(prior: Gaussian, total: Evidence, noise: float) -> float:
    """Return the deviance alone, without its gradient, from everyone's evidence at σ² = noise."""
    return _deviance_at(prior, total, noise, population(prior, total))


def _deviance_at(prior: Gaussian, total: Evidence, noise: float, shared: Gaussian) -> float:
    """Return the deviance, where the population's posterior `shared` is already worked out."""
    mean, covariance = shared
    prior_precision, log_det_prior = invert(prior.covariance)
    shift = mean - prior.mean
    return float(
        total.rows * math.log(2.0 * math.pi * noise)
        + (total.log_determinant + log_det_prior - np.linalg.slogdet(covariance).logabsdet)
        + (_misfit(total, mean) + shift @ prior_precision @ shift)
    )


def deviance(data: Statistics, prior: Gaussian, factor: Array, noise: float) -> Deviance:
    """Return the deviance and its gradient at Σu = factor·factorᵀ and σ² = noise."""
    size = len(prior.mean)
    total = Evidence.none(size)
    precisions_and_scores = []
    for statistics in data.chunks():
        chunk = _Chunk(statistics, factor, noise)
        total += chunk.evidence
        precisions_and_scores.append((chunk.precisions, chunk.scores))
    shared = population(prior, total)
    mean, covariance = shared

    by_covariance = total.precision.copy()
    for chunk_precisions, scores in precisions_and_scores:
        residuals = scores - chunk_precisions @ mean
        by_covariance -= chunk_precisions.reshape(-1, size).T @ (
            covariance @ chunk_precisions
        ).reshape(-1, size)
        by_covariance -= residuals.T @ residuals
    # Scaling σ², Σu and Σ0 together changes D in a known way, which leaves σ²'s share.
    by_others = np.vdot(total.precision, covariance) + np.vdot(by_covariance @ factor, factor)
    by_noise = float(total.rows - _misfit(total, mean) - by_others) / noise
    return Deviance(_deviance_at(prior, total, noise, shared), symmetric(by_covariance), by_noise)


def precisions(data: Statistics, factor: Array, noise: float) -> Array:
    """Return each participant's W: how much they tell about the population's weights."""
    return _Chunk(data, factor, noise).precisions


def _chunks(data: Statistics, hyperparameters: Hyperparameters) -> Iterable[_Chunk]:
    """Yield the per-participant terms at these hyperparameters, a chunk at a time."""
    factor = thin_factor(hyperparameters.random_effects_covariance)
    return (
        _Chunk(statistics, factor, hyperparameters.noise_variance) for statistics in data.chunks()
    )


def _marginals(
    conditionals: Iterable[_Conditionals], shared: Gaussian, kept: Sequence[int]
) -> Gaussian:
    """Integrate the population's posterior `shared` out of each participant's conditional."""
    means, covariances = [], []
    for pull, offset, spread in conditionals:
        means.append(pull @ shared.mean + offset)
        rows = pull[:, kept]
        covariances.append(symmetric(spread + rows @ shared.covariance @ rows.mT))
    return Gaussian(np.concatenate(means), np.concatenate(covariances))


def _misfit(total: Evidence, mean: Array) -> float:
    """Return the residual sum of squares, weighted by precision, at these population weights."""
    return float(total.squares + mean @ (total.precision @ mean - 2.0 * total.score))
