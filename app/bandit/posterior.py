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
    population: Gaussian
    means: Array  # a row per participant, in the order of the statistics
    covariances: Array  # of the weights that were asked for


class Deviance(NamedTuple):
    """−2 × the log marginal likelihood, and its gradient."""

    value: float
    by_covariance: Array  # ∂D/∂Σu
    by_noise_variance: float  # ∂D/∂σ²


@dataclass(frozen=True)
class Evidence:
    """What participants tell about the population, their own effects integrated out. It adds."""

    precision: Array  # ΣW
    score: Array  # Σw
    squares: float  # Σ(c − BᵀKB)/σ²
    log_determinant: float  # Σ log|M|
    rows: int

    @classmethod
    def none(cls, size: int) -> "Evidence":
        return cls(np.zeros((size, size)), np.zeros(size), 0.0, 0.0, 0)

    def __add__(self, other: "Evidence") -> "Evidence":
        return Evidence(*(mine + vars(other)[name] for name, mine in vars(self).items()))


class _Conditionals(NamedTuple):
    """Each participant's weights, given the population's: N(pull·θ_pop + own, spread)."""

    pull: Array  # G
    own: Array  # KB
    spread: Array  # σ²K, for the weights that are kept


class _Chunk:
    """Some participants, with K factored as HᵀH."""

    def __init__(self, data: Statistics, factor: Array, noise: float) -> None:
        scaled = factor / math.sqrt(noise)
        across = np.ascontiguousarray(scaled.T)
        roots, log_determinant = inverse_roots(np.eye(len(across)) + across @ data.gram @ scaled)
        self._noise, self._half_gain = noise, roots @ across
        self._gram = gram = self._half_gain @ data.gram
        self._moment = moment = np.matvec(self._half_gain, data.moment)
        self.precisions = (data.gram - gram.mT @ gram) / noise  # W
        self.scores = (data.moment - np.vecmat(moment, gram)) / noise  # w
        self.evidence = Evidence(
            self.precisions.sum(axis=0),
            self.scores.sum(axis=0),
            float(data.squares.sum() - np.vdot(moment, moment)) / noise,
            log_determinant,
            int(data.counts.sum()),
        )

    def conditionals(self, kept: Sequence[int]) -> _Conditionals:
        pull = np.eye(self._gram.shape[-1]) - self._half_gain.mT @ self._gram
        half_gain = self._half_gain[:, :, kept]
        own = np.vecmat(self._moment, self._half_gain)
        return _Conditionals(pull, own, self._noise * half_gain.mT @ half_gain)


def posterior(
    data: Statistics,
    prior: Gaussian,
    hyperparameters: Hyperparameters,
    covariances_of: Sequence[int] | None = None,
) -> Posterior:
    """`covariances_of` names the weights whose covariance each participant gets. Default: all."""
    kept = list(range(len(prior.mean)) if covariances_of is None else covariances_of)
    total, conditionals = Evidence.none(len(prior.mean)), []
    for chunk in _chunks(data, hyperparameters):
        total += chunk.evidence
        conditionals.append(chunk.conditionals(kept))
    shared = population(prior, total)
    return Posterior(shared, *_marginals(conditionals, shared, kept))


def evidence(data: Statistics, hyperparameters: Hyperparameters) -> Evidence:
    nothing = Evidence.none(data.moment.shape[1])
    return sum((chunk.evidence for chunk in _chunks(data, hyperparameters)), nothing)


def population(prior: Gaussian, total: Evidence) -> Gaussian:
    prior_precision, _ = invert(prior.covariance)
    covariance, _ = invert(symmetric(prior_precision + total.precision))
    return Gaussian(covariance @ (prior_precision @ prior.mean + total.score), covariance)


def individuals(
    data: Statistics, hyperparameters: Hyperparameters, shared: Gaussian, kept: Sequence[int]
) -> Gaussian:
    """Some participants' posteriors, given the population's: all means, the kept covariances."""
    return _marginals((c.conditionals(kept) for c in _chunks(data, hyperparameters)), shared, kept)


def newcomer(shared: Gaussian, random_effects_covariance: Array) -> Gaussian:
    """The posterior of a participant who has no rows."""
    return Gaussian(shared.mean, shared.covariance + random_effects_covariance)


def deviance_of(prior: Gaussian, total: Evidence, noise: float) -> float:
    return _deviance_at(prior, total, noise, population(prior, total))


def _deviance_at(prior: Gaussian, total: Evidence, noise: float, shared: Gaussian) -> float:
    mean, covariance = shared
    prior_precision, log_det_prior = invert(prior.covariance)
    shift = mean - prior.mean
    return float(
        total.rows * math.log(2.0 * math.pi * noise)
        + (total.log_determinant + log_det_prior - np.linalg.slogdet(covariance).logabsdet)
        + (_misfit(total, mean) + shift @ prior_precision @ shift)
    )


def deviance(data: Statistics, prior: Gaussian, factor: Array, noise: float) -> Deviance:
    """The deviance at Σu = factor·factorᵀ and σ² = noise."""
    size = len(prior.mean)
    total, parts = Evidence.none(size), []
    for chunk in (_Chunk(part, factor, noise) for part in data.chunks()):
        total += chunk.evidence
        parts.append((chunk.precisions, chunk.scores))
    mean, covariance = shared = population(prior, total)

    by_covariance = total.precision.copy()
    for own, scores in parts:
        residuals = scores - own @ mean
        by_covariance -= own.reshape(-1, size).T @ (covariance @ own).reshape(-1, size)
        by_covariance -= residuals.T @ residuals
    # Scaling σ², Σu and Σ0 together changes D in a known way, which leaves σ²'s share.
    by_others = np.vdot(total.precision, covariance) + np.vdot(by_covariance @ factor, factor)
    by_noise = float(total.rows - _misfit(total, mean) - by_others) / noise
    return Deviance(_deviance_at(prior, total, noise, shared), symmetric(by_covariance), by_noise)


def precisions(data: Statistics, factor: Array, noise: float) -> Array:
    """W: how much each participant tells about the population."""
    return _Chunk(data, factor, noise).precisions


def _chunks(data: Statistics, hyperparameters: Hyperparameters) -> Iterable[_Chunk]:
    factor = thin_factor(hyperparameters.random_effects_covariance)
    return (_Chunk(part, factor, hyperparameters.noise_variance) for part in data.chunks())


def _marginals(parts: Iterable[_Conditionals], shared: Gaussian, kept: Sequence[int]) -> Gaussian:
    means, covariances = [], []
    for pull, own, spread in parts:
        means.append(pull @ shared.mean + own)
        rows = pull[:, kept]
        covariances.append(symmetric(spread + rows @ shared.covariance @ rows.mT))
    return Gaussian(np.concatenate(means), np.concatenate(covariances))


def _misfit(total: Evidence, mean: Array) -> float:
    return float(total.squares + mean @ (total.precision @ mean - 2.0 * total.score))
