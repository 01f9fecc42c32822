"""Choose σ² and Σu by minimising the penalised deviance.

The search starts from the values in force, and for many participants from the fit to every tenth of
them, if that is better. Afterwards one Fisher scoring step without the penalty estimates each
variance, to tell whether shrinkage is holding the fit far back.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from app.bandit.linalg import block, lower_factor, symmetric, thin_factor, varying
from app.bandit.model import Array, Gaussian, Hyperparameters, Statistics
from app.bandit.posterior import deviance, precisions

MIN_NOISE_VARIANCE = 1e-4
MAX_EVALUATIONS = 5_000

# The search ends when a step gains less deviance than this; in large studies, than SciPy's
# default share of it.
_SMALLEST_GAIN = 1e-4
_SMALLEST_RELATIVE_GAIN = 2.2e-9
_ACCURACY = 0.01  # how near the search comes to the optimum, in deviance
_CURVATURE_SAMPLE = 500  # the curvature is estimated from at most so many participants
_HEAD_START_FROM = 5_000  # with so many participants, every tenth is fitted first
# A variance is held back if the data ask for so many times as much, by so many standard errors.
_FAR_RATIO = 10.0
_FAR_SCORE = 5.0

Structure = Literal["full", "diagonal", "none"]


class Fit(NamedTuple):
    """The result of a search for σ² and Σu. A declined fit has the starting values and a reason."""

    hyperparameters: Hyperparameters
    objective_before: float
    objective_after: float
    evaluations: int
    converged: bool
    declined: str | None = None


class Slopes(NamedTuple):
    """A function's value, with its gradient by a matrix and by log σ²."""

    value: float
    by_matrix: Array
    by_log_noise: float


@dataclass(frozen=True)
class Objective:
    """The penalised deviance D + ν·(log|Σu| + tr(Σu0·Σu⁻¹)), which the fit minimises.

    The penalty is over the weights that have a variance in Σu0. With `target_noise`, it sees
    Σu·target_noise/σ² in place of Σu. It then holds Σu to a multiple of σ², and not to a size that
    presumes the rewards' scale.
    """

    data: Statistics
    prior: Gaussian
    structure: Structure
    shrinkage: float  # ν
    target: Array  # Σu0
    target_noise: float | None = None

    def at(self, hyperparameters: Hyperparameters) -> float:
        """Return the objective at these hyperparameters, or infinity if it cannot be computed."""
        noise, random_effects = hyperparameters
        try:
            with np.errstate(all="ignore"):
                value = self.with_gradient(thin_factor(random_effects), noise).value
        except (ValueError, ArithmeticError):  # LinAlgError is a ValueError
            return math.inf
        return value if math.isfinite(value) else math.inf

    def with_gradient(self, factor: Array, noise: float) -> Slopes:
        """Return the objective at Σu = factor·factorᵀ, with its slopes by the factor and log σ²."""
        value, by_covariance, by_noise = deviance(self.data, self.prior, factor, noise)
        penalty = self.penalty(factor, noise)
        return Slopes(
            value=value + penalty.value,
            by_matrix=2.0 * (by_covariance + penalty.by_matrix) @ factor,
            by_log_noise=by_noise * noise + penalty.by_log_noise,
        )

    def penalty(self, factor: Array, noise: float) -> Slopes:
        """Return the penalty at Σu = factor·factorᵀ, with its slopes by Σu and by log σ²."""
        slope = np.zeros_like(self.target)
        if self.shrinkage == 0 or self.structure == "none":
            return Slopes(0.0, slope, 0.0)
        kept = varying(self.target)
        growth = self.growth(noise)
        scaled_factor = factor[kept] / math.sqrt(growth)
        value, by_scaled = _unweighted_penalty(scaled_factor, block(self.target, kept))
        slope[np.ix_(kept, kept)] = self.shrinkage * by_scaled / growth
        by_growth = (
            -float(np.vdot(by_scaled @ scaled_factor, scaled_factor)) if self.target_noise else 0.0
        )
        return Slopes(self.shrinkage * value, slope, self.shrinkage * by_growth)

    def growth(self, noise: float) -> float:
        """Return the multiple of the target that Σu is held to at this σ²; 1 if that is fixed."""
        return noise / self.target_noise if self.target_noise else 1.0


def _unweighted_penalty(factor: Array, target: Array) -> tuple[float, Array]:
    """Return log|Σu| + tr(Σu0·Σu⁻¹) at Σu = factor·factorᵀ, and its slope by Σu."""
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
        self._varying = varying(objective.target)
        noise, start_covariance = start
        random_effects = block(start_covariance, self._varying)
        self._start_growth = objective.growth(noise)
        size = len(random_effects)
        diagonal = np.eye(size, dtype=np.bool_) & (objective.structure == "diagonal")
        self._free = np.tri(size, dtype=np.bool_) if objective.structure == "full" else diagonal
        self._basis = np.eye(size)
        curvature = np.ones((size, size))
        if objective.structure != "none":
            self._basis, curvature = _basis_and_curvature(objective, start)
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
        """Return the objective and its gradient at a point of the search."""
        factor, noise = self._unpack(point)
        value, by_factor, by_noise = self._objective.with_gradient(factor, noise)
        if self._objective.target_noise:
            by_noise += float(np.vdot(by_factor, factor)) / 2.0
        by_entries = self._basis.T @ by_factor[self._varying] * self._stretch(noise)
        return value, np.append(by_entries[self._free], by_noise) * self._units

    def hyperparameters(self, point: Array) -> Hyperparameters:
        """Return the σ² and Σu that a point of the search stands for."""
        factor, noise = self._unpack(point)
        return Hyperparameters(max(noise, MIN_NOISE_VARIANCE), factor @ factor.T)

    def _unpack(self, point: Array) -> tuple[Array, float]:
        """Return Σu's factor and σ² at a point of the search."""
        values = point * self._units
        entries = np.zeros_like(self._basis)
        entries[self._free] = values[:-1]
        noise = float(np.exp(values[-1]))
        factor = np.zeros((len(self._objective.target), len(entries)))
        factor[self._varying] = self._basis @ entries * self._stretch(noise)
        return factor, noise

    def _stretch(self, noise: float) -> float:
        """Return how much Σu's factor is scaled at this σ², against the start.

        Where the target follows σ², so does the factor: one step then mends a wrong scale.
        """
        return math.sqrt(self._objective.growth(noise) / self._start_growth)


def fit(objective: Objective, start: Hyperparameters) -> Fit:
    """Search from `start` for the σ² and Σu that minimise the objective.

    Only a finite result that is no worse than the start is accepted.
    """
    from scipy.optimize import minimize  # 25 MB that most processes never need

    before = objective.at(start)
    if not math.isfinite(before):
        reason = "the objective is not finite at the start"
        return Fit(start, before, before, evaluations=1, converged=False, declined=reason)
    with np.errstate(all="ignore"):
        search = Search(objective, _head_start(objective, start, before))

        def guarded(point: Array) -> tuple[float, Array]:
            """Return the objective and its gradient, or a high value where they are not finite."""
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
        fitted = search.hyperparameters(result.x)
    after = objective.at(fitted)
    if after <= before:
        return Fit(fitted, before, after, result.nfev, bool(result.success))
    if after - before < _ACCURACY:  # the start was the optimum already
        return Fit(start, before, before, result.nfev, bool(result.success))
    reason = "the result is worse than the start"
    return Fit(start, before, after, result.nfev, converged=False, declined=reason)


def overshrunk_variances(objective: Objective, fitted: Hyperparameters) -> dict[int, float]:
    """Return, by weight, the variance that the data ask for where shrinkage holds it far lower.

    The estimate is one scoring step from the fit, without the penalty.
    """
    if objective.shrinkage == 0 or objective.structure == "none":
        return {}
    noise = fitted.noise_variance
    factor = thin_factor(fitted.random_effects_covariance)
    slopes = np.diagonal(deviance(objective.data, objective.prior, factor, noise).by_covariance)
    information = sum(
        (np.diagonal(precisions(chunk, factor, noise), axis1=1, axis2=2) ** 2).sum(axis=0)
        for chunk in objective.data.chunks()
    )
    variances = np.diagonal(fitted.random_effects_covariance)
    with np.errstate(all="ignore"):  # a term that is always 0 has no information
        unpenalised = variances - slopes / information
        scores = -slopes / np.sqrt(2.0 * information)
    far = (variances > 0) & (unpenalised > _FAR_RATIO * variances) & (scores > _FAR_SCORE)
    return {weight: float(unpenalised[weight]) for weight in np.flatnonzero(far).tolist()}


def _head_start(objective: Objective, start: Hyperparameters, before: float) -> Hyperparameters:
    """Return the fit to every tenth participant of a large study, if that beats `start`.

    `before` is the objective at `start`. The more participants, the more steps a search takes from
    afar, and a tenth of them lead most of the way.
    """
    if len(objective.data.counts) < _HEAD_START_FROM:
        return start
    tenth = replace(objective, data=objective.data.for_participants(slice(None, None, 10)))
    nearer = fit(tenth, start).hyperparameters
    return nearer if objective.at(nearer) < before else start


def _basis_and_curvature(objective: Objective, start: Hyperparameters) -> tuple[Array, Array]:
    """Return the basis for `Search`, and the Fisher information of each entry of its X.

    In that basis, Σu is near I and the mean of the precisions W is diagonal.
    """
    noise, random_effects = start
    participant_count = len(objective.data.counts)
    sample = objective.data.for_participants(
        slice(None, None, participant_count // _CURVATURE_SAMPLE + 1)
    )
    kept = varying(objective.target)
    target = objective.target * objective.growth(noise)
    basis = lower_factor(block(random_effects + 0.1 * target, kept))  # Σu alone may be singular
    information = (
        basis.T @ block(precisions(sample, thin_factor(random_effects), noise), kept) @ basis
    )
    if objective.structure == "full":
        # Descending, so that a well-known direction takes up its covariances with the others.
        rotation = np.linalg.eigh(information.sum(axis=0)).eigenvectors[:, ::-1]
        basis = basis @ rotation
        information = rotation.T @ information @ rotation
    diagonals = np.abs(np.diagonal(information, axis1=1, axis2=2))
    per_sample = diagonals.T @ diagonals + (information**2).sum(axis=0)
    from_data = per_sample * participant_count / max(len(sample.counts), 1)
    return basis, 2.0 * (from_data + (objective.shrinkage + 0.1) * (1.0 + np.eye(len(basis))))
