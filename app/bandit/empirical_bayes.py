"""Choose σ² and Σu by minimising the penalised deviance."""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from app.bandit.linalg import lower_factor, symmetric
from app.bandit.model import Array, Gaussian, Hyperparameters, Statistics
from app.bandit.posterior import deviance, precisions

MIN_NOISE_VARIANCE = 1e-4
MAX_EVALUATIONS = 5_000

# The search ends when a step gains less deviance than this; in large studies, than SciPy's
# default share of it.
_SMALLEST_GAIN, _SMALLEST_RELATIVE_GAIN = 1e-4, 2.2e-9
_ACCURACY = 0.01  # of the optimum that this finds, in deviance
_CURVATURE_SAMPLE = 500  # participants
_HEAD_START_FROM = 5_000  # participants

Structure = Literal["full", "diagonal", "none"]


class Fit(NamedTuple):
    """A declined fit carries the starting values, and says why."""

    hyperparameters: Hyperparameters
    objective_before: float
    objective_after: float
    evaluations: int
    converged: bool
    declined: str | None = None


@dataclass(frozen=True)
class Objective:
    """D + ν·(log|Σu| + tr(Σu0·Σu⁻¹))"""

    data: Statistics
    prior: Gaussian
    structure: Structure
    shrinkage: float  # ν
    target: Array  # Σu0

    def at(self, hyperparameters: Hyperparameters) -> float:
        """Infinite where it cannot be computed."""
        noise, random_effects = hyperparameters
        try:
            with np.errstate(all="ignore"):
                value = self.with_gradient(lower_factor(random_effects), noise)[0]
        except (ValueError, ArithmeticError):  # LinAlgError is a ValueError
            return math.inf
        return value if math.isfinite(value) else math.inf

    def with_gradient(self, factor: Array, noise: float) -> tuple[float, Array, float]:
        """At Σu = factor·factorᵀ: the value, and its slopes by the factor and by log σ²."""
        value, by_covariance, by_noise = deviance(self.data, self.prior, factor, noise)
        if self.shrinkage > 0 and self.structure != "none":
            added, slope = penalty(factor, self.target)
            value += self.shrinkage * added
            by_covariance += self.shrinkage * slope
        return value, 2.0 * by_covariance @ factor, by_noise * noise


def penalty(factor: Array, target: Array) -> tuple[float, Array]:
    """log|Σu| + tr(Σu0·Σu⁻¹) at Σu = factor·factorᵀ, and its slope by Σu."""
    root = np.linalg.inv(factor)
    inverse = root.T @ root
    value = 2.0 * np.linalg.slogdet(factor).logabsdet + np.vdot(target, inverse)
    return float(value), inverse - inverse @ target @ inverse


class Search:
    """The objective over a vector: the free entries of Σu's factor, followed by log σ².

    The factor is basis·X, with X lower triangular. The basis and each entry's unit come from the
    expected curvature at the start, so that the search is short for any number of participants.
    """

    def __init__(self, objective: Objective, start: Hyperparameters) -> None:
        self._objective = objective
        noise, random_effects = start
        size, full = len(random_effects), objective.structure == "full"
        diagonal = np.eye(size, dtype=np.bool_) & (objective.structure == "diagonal")
        self._free = np.tri(size, dtype=np.bool_) if full else diagonal
        self._basis, curvature = np.eye(size), np.ones((size, size))
        if objective.structure != "none":
            self._basis, curvature = _geometry(objective, start)
        rows = int(objective.data.counts.sum())
        self._units = 1.0 / np.sqrt(np.append(curvature[self._free], rows + 1.0))

        if objective.shrinkage == 0 and objective.structure != "none":
            # A variance that has reached zero has no slope, and could never leave it.
            random_effects = self._basis @ self._basis.T
        inverse = np.linalg.inv(self._basis)
        entries = lower_factor(symmetric(inverse @ random_effects @ inverse.T))[self._free]
        self.origin = np.append(entries, math.log(noise)) / self._units
        self.lowest_noise = math.log(MIN_NOISE_VARIANCE) / float(self._units[-1])

    def __call__(self, point: Array) -> tuple[float, Array]:
        value, by_factor, by_noise = self._objective.with_gradient(*self._unpack(point))
        return value, np.append((self._basis.T @ by_factor)[self._free], by_noise) * self._units

    def hyperparameters(self, point: Array) -> Hyperparameters:
        factor, noise = self._unpack(point)
        return Hyperparameters(max(noise, MIN_NOISE_VARIANCE), factor @ factor.T)

    def _unpack(self, point: Array) -> tuple[Array, float]:
        values = point * self._units
        entries = np.zeros_like(self._basis)
        entries[self._free] = values[:-1]
        return self._basis @ entries, float(np.exp(values[-1]))


def fit(objective: Objective, start: Hyperparameters) -> Fit:
    """Search from `start`. Only a finite result that is no worse than the start is accepted."""
    from scipy.optimize import minimize  # 25 MB that most processes never need

    before = objective.at(start)
    if not math.isfinite(before):
        return Fit(start, before, before, 1, False, "the objective is not finite at the start")
    with np.errstate(all="ignore"):
        search = Search(objective, _head_start(objective, start, before))

        def guarded(point: Array) -> tuple[float, Array]:
            try:
                value, gradient = search(point)
                if math.isfinite(value) and np.isfinite(gradient).all():
                    return value, gradient
            except (ValueError, ArithmeticError):
                pass
            # An infinite value would end the line search; a high one makes it step back.
            return before + abs(before) + 1.0, np.zeros_like(point)

        gain = max(_SMALLEST_GAIN / max(abs(before), 1.0), _SMALLEST_RELATIVE_GAIN)
        result = minimize(
            guarded,
            search.origin,
            jac=True,
            method="L-BFGS-B",
            bounds=[(None, None)] * (len(search.origin) - 1) + [(search.lowest_noise, None)],
            options={"maxfun": MAX_EVALUATIONS, "maxcor": 20, "ftol": gain},
        )
        found = search.hyperparameters(result.x)
    after = objective.at(found)
    if after <= before:
        return Fit(found, before, after, result.nfev, bool(result.success))
    if after - before < _ACCURACY:  # the start was the optimum already
        return Fit(start, before, before, result.nfev, bool(result.success))
    return Fit(start, before, after, result.nfev, False, "the result is worse than the start")


def _head_start(objective: Objective, start: Hyperparameters, before: float) -> Hyperparameters:
    """The more participants, the more steps from afar. A tenth of them lead most of the way."""
    if len(objective.data.counts) < _HEAD_START_FROM:
        return start
    tenth = replace(objective, data=objective.data.rows(slice(None, None, 10)))
    nearer = fit(tenth, start).hyperparameters
    return nearer if objective.at(nearer) < before else start


def _geometry(objective: Objective, start: Hyperparameters) -> tuple[Array, Array]:
    """A basis in which Σu is near I and the mean W diagonal; and the Fisher information of X."""
    noise, random_effects = start
    everyone = len(objective.data.counts)
    sample = objective.data.rows(slice(None, None, everyone // _CURVATURE_SAMPLE + 1))
    basis = lower_factor(random_effects + 0.1 * objective.target)  # Σu alone may be singular
    information = basis.T @ precisions(sample, lower_factor(random_effects), noise) @ basis
    if objective.structure == "full":
        # Descending, so that a well-known direction takes up its covariances with the others.
        rotation = np.linalg.eigh(information.sum(axis=0)).eigenvectors[:, ::-1]
        basis, information = basis @ rotation, rotation.T @ information @ rotation
    own = np.abs(np.diagonal(information, axis1=1, axis2=2))
    per_sample = own.T @ own + (information**2).sum(axis=0)
    from_data = per_sample * everyone / max(len(sample.counts), 1)
    return basis, 2.0 * (from_data + (objective.shrinkage + 0.1) * (1.0 + np.eye(len(basis))))
