"""Weighted least squares, with errors that allow for dependence within a participant."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import fdtrc, stdtr, stdtrit

from app.bandit.model import Array
from app.trial.errors import Invalid
from app.trial.wording import plain

_SMALLEST_EIGENVALUE = 1e-11  # of a cross-product matrix scaled to a unit diagonal


class Coefficient(NamedTuple):
    """One term's estimate, with its 95% interval and its two-sided p-value."""

    term: str
    estimate: float
    standard_error: float
    ci_low: float
    ci_high: float
    p_value: float


class Regression(NamedTuple):
    """A fit's estimates and their covariance, with the degrees of freedom for t tests."""

    estimates: Array
    covariance: Array
    degrees_of_freedom: float

    def combination(self, term: str, weights: Array) -> Coefficient:
        """Return a weighted sum of the coefficients, named `term`, with its 95% t interval."""
        estimate = float(weights @ self.estimates)
        error = math.sqrt(max(float(weights @ self.covariance @ weights), 0.0))
        margin = float(stdtrit(self.degrees_of_freedom, 0.975)) * error
        t = math.inf if estimate else 0.0  # its limit as the error goes to 0
        if error:
            t = abs(estimate) / error
        p_value = float(2.0 * stdtr(self.degrees_of_freedom, -t))
        return Coefficient(term, estimate, error, estimate - margin, estimate + margin, p_value)

    def combinations(self, weights: Array) -> "Regression":
        """Return several weighted sums of the coefficients, one for each row of `weights`."""
        covariance = weights @ self.covariance @ weights.T
        return Regression(weights @ self.estimates, covariance, self.degrees_of_freedom)

    def coefficients(self, terms: list[str]) -> list[Coefficient]:
        """Return each estimate with its interval, under these names in order."""
        return list(map(self.combination, terms, np.eye(len(terms))))

    def joint_p_value(self) -> float:
        """Return the p-value of Hotelling's test that all coefficients are 0; for one, a t test."""
        size = len(self.estimates)
        freedom = self.degrees_of_freedom
        wald = self.estimates @ np.linalg.pinv(self.covariance) @ self.estimates
        return float(fdtrc(size, freedom, wald * freedom / (size * (freedom + size - 1))))


class Rows(NamedTuple):
    """The data of a weighted regression. A row's cluster is its participant."""

    design: Array
    outcomes: Array
    weights: Array
    clusters: NDArray[np.intp]


def regress(parts: Iterable[Rows], terms: list[str]) -> Regression:
    """Fit weighted least squares, with a sandwich covariance clustered by participant.

    The covariance has Mancl and DeRouen's correction for few clusters. `parts` is iterated twice,
    and no part is kept. Each holds all the rows of its clusters.
    """
    factor = np.zeros((0, len(terms) + 1))  # QR's R, which has the cross products of all rows
    participants = 0
    extremes: set[float] = set()  # each part's lowest and highest outcome
    for design, outcomes, weights, clusters in parts:
        extremes.update((outcomes.min(), outcomes.max()) if len(outcomes) else ())
        weighted = np.column_stack([design, outcomes]) * np.sqrt(weights)[:, np.newaxis]
        factor = np.asarray(np.linalg.qr(np.vstack([factor, weighted]), mode="r"))
        participants += len(np.unique(clusters))
    if participants <= len(terms):
        raise Invalid(
            "not_estimable",
            f"{len(terms)} coefficients need more than {len(terms)} participants with usable rows; "
            f"there are {participants}",
        )
    if len(extremes) == 1:
        raise Invalid(
            "not_estimable", f"the outcome is {plain(min(extremes))} at every usable point"
        )
    scale = np.linalg.norm(factor[:, :-1], axis=0)
    scale[scale == 0] = 1.0
    root = factor[:, :-1] / scale
    bread = root.T @ root
    covariance = np.zeros((len(terms), len(terms)))
    _check_identified(bread, terms, "is constant, or follows from the other terms")
    estimates = np.linalg.lstsq(root, factor[:, -1])[0]
    for design, outcomes, weights, clusters in parts:
        scaled = design / scale
        members = rows_by_cluster(clusters)
        weighted = scaled * weights[:, np.newaxis]
        breads_without = bread - sums_by_cluster(weighted, scaled, members)
        weakest = breads_without[np.linalg.eigvalsh(breads_without)[:, 0].argmin()]
        _check_identified(weakest, terms, "rests on one participant alone")
        covariance += sandwich(breads_without, weighted, outcomes - scaled @ estimates, members)
    return Regression(
        estimates / scale, covariance / np.outer(scale, scale), participants - len(terms)
    )


def rows_by_cluster(clusters: NDArray[np.intp]) -> list[NDArray[np.intp]]:
    """Return the indices of each cluster's rows, in the order of the clusters' numbers."""
    order = np.argsort(clusters, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(clusters[order])) + 1) if len(order) else []


def sums_by_cluster(left: Array, right: Array, members: list[NDArray[np.intp]]) -> Array:
    """Return leftᵀ·right over each cluster's rows, whose indices are in `members`."""
    return np.array([left[rows].T @ right[rows] for rows in members])


def sandwich(
    breads_without: Array, weighted: Array, residuals: Array, members: list[NDArray[np.intp]]
) -> Array:
    """Return the sandwich covariance of the solution to weightedᵀ·residuals = 0.

    `breads_without` has, for each cluster, the bread less that cluster's part. Inflating a
    cluster's residuals by (I − H)⁻¹ is the same as leaving it out of the bread, which needs no
    matrix as large as the cluster.
    """
    scores = sums_by_cluster(weighted, residuals[:, np.newaxis], members)
    influences = np.linalg.solve(breads_without, scores)[..., 0]
    return influences.T @ influences


def _check_identified(cross_products: Array, terms: list[str], cause: str) -> None:
    """Refuse, for this cause, the first term that makes the cross-product matrix singular."""
    for size, term in enumerate(terms, start=1):
        if np.linalg.eigvalsh(cross_products[:size, :size])[0] < _SMALLEST_EIGENVALUE:
            raise Invalid("not_estimable", f"in the usable rows, the term {term!r} {cause}")
