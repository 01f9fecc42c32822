"""Weighted least squares, with errors that allow for dependence within a participant."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import fdtrc, stdtr, stdtrit

from app.bandit.model import Array
from app.trial.errors import Invalid

_SMALLEST_EIGENVALUE = 1e-11  # of a cross-product matrix scaled to a unit diagonal


class Coefficient(NamedTuple):
    term: str
    estimate: float
    standard_error: float
    ci_low: float
    ci_high: float
    p_value: float


class Regression(NamedTuple):
    estimates: Array
    covariance: Array
    degrees_of_freedom: float

    def combination(self, term: str, weights: Array) -> Coefficient:
        """A weighted sum of the coefficients, with its 95% t interval."""
        estimate = float(weights @ self.estimates)
        error = math.sqrt(max(float(weights @ self.covariance @ weights), 0.0))
        margin = float(stdtrit(self.degrees_of_freedom, 0.975)) * error
        t = abs(estimate) / error if error else np.inf if estimate else 0.0
        p_value = float(2.0 * stdtr(self.degrees_of_freedom, -t))
        return Coefficient(term, estimate, error, estimate - margin, estimate + margin, p_value)

    def combinations(self, weights: Array) -> "Regression":
        """Several weighted sums of the coefficients, one for each row of `weights`."""
        covariance = weights @ self.covariance @ weights.T
        return Regression(weights @ self.estimates, covariance, self.degrees_of_freedom)

    def coefficients(self, terms: list[str]) -> list[Coefficient]:
        return list(map(self.combination, terms, np.eye(len(terms))))

    def joint_p_value(self) -> float:
        """Of Hotelling's test that all these coefficients are 0. For one, it is the t test."""
        size, freedom = len(self.estimates), self.degrees_of_freedom
        wald = self.estimates @ np.linalg.pinv(self.covariance) @ self.estimates
        return float(fdtrc(size, freedom, wald * freedom / (size * (freedom + size - 1))))


class Rows(NamedTuple):
    design: Array
    outcomes: Array
    weights: Array
    clusters: NDArray[np.intp]


def regress(parts: Iterable[Rows], terms: list[str]) -> Regression:
    """The sandwich covariance, with Mancl and DeRouen's correction for few clusters.

    It goes through the parts twice, and keeps none. Each holds all the rows of its clusters.
    """
    factor, count = np.zeros((0, len(terms) + 1)), 0  # it has the cross products of all the rows
    for design, outcomes, weights, clusters in parts:
        weighted = np.column_stack([design, outcomes]) * np.sqrt(weights)[:, np.newaxis]
        factor = np.asarray(np.linalg.qr(np.vstack([factor, weighted]), mode="r"))
        count += len(np.unique(clusters))
    if count <= len(terms):
        raise Invalid(
            "not_estimable",
            f"{len(terms)} coefficients need more than {len(terms)} participants with usable rows; "
            f"there are {count}",
        )
    scale = np.linalg.norm(factor[:, :-1], axis=0)
    scale[scale == 0] = 1.0
    root = factor[:, :-1] / scale
    total, covariance = root.T @ root, np.zeros((len(terms), len(terms)))
    _check_identified(total, terms, "is constant, or follows from the other terms")
    estimates = np.linalg.lstsq(root, factor[:, -1])[0]
    for design, outcomes, weights, clusters in parts:
        scaled, members = design / scale, rows_by_cluster(clusters)
        weighted = scaled * weights[:, np.newaxis]
        without = total - sums_by_cluster(weighted, scaled, members)
        weakest = without[np.linalg.eigvalsh(without)[:, 0].argmin()]
        _check_identified(weakest, terms, "rests on one participant alone")
        covariance += sandwich(without, weighted, outcomes - scaled @ estimates, members)
    return Regression(estimates / scale, covariance / np.outer(scale, scale), count - len(terms))


def rows_by_cluster(clusters: NDArray[np.intp]) -> list[NDArray[np.intp]]:
    order = np.argsort(clusters, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(clusters[order])) + 1) if len(order) else []


def sums_by_cluster(left: Array, right: Array, members: list[NDArray[np.intp]]) -> Array:
    return np.array([left[rows].T @ right[rows] for rows in members])


def sandwich(
    without: Array, weighted: Array, residuals: Array, members: list[NDArray[np.intp]]
) -> Array:
    """For the equations weightedᵀ·residuals = 0. `without` is the bread less each cluster's part.

    Inflating a cluster's residuals by (I − H)⁻¹ is the same as leaving it out of the bread, which
    needs no matrix as large as the cluster.
    """
    scores = sums_by_cluster(weighted, residuals[:, np.newaxis], members)
    influences = np.linalg.solve(without, scores)[..., 0]
    return influences.T @ influences


def _check_identified(cross_products: Array, terms: list[str], cause: str) -> None:
    for size, term in enumerate(terms, start=1):
        if np.linalg.eigvalsh(cross_products[:size, :size])[0] < _SMALLEST_EIGENVALUE:
            raise Invalid("not_estimable", f"in the usable rows, the term {term!r} {cause}")
