"""Weighted least squares, with errors that allow for dependence within a participant."""

import math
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
    degrees_of_freedom: int

    def combination(self, term: str, weights: Array) -> Coefficient:
        """A weighted sum of the coefficients, with its 95% t interval."""
        estimate = float(weights @ self.estimates)
        error = math.sqrt(max(float(weights @ self.covariance @ weights), 0.0))
        margin = float(stdtrit(self.degrees_of_freedom, 0.975)) * error
        t = abs(estimate) / error if error else np.inf if estimate else 0.0
        p_value = float(2.0 * stdtr(self.degrees_of_freedom, -t))
        return Coefficient(term, estimate, error, estimate - margin, estimate + margin, p_value)

    def coefficients(self, terms: list[str]) -> list[Coefficient]:
        return list(map(self.combination, terms, np.eye(len(terms))))

    def joint_p_value(self) -> float:
        """Of Hotelling's test that all these coefficients are 0. For one, it is the t test."""
        size, freedom = len(self.estimates), self.degrees_of_freedom
        wald = self.estimates @ np.linalg.pinv(self.covariance) @ self.estimates
        return float(fdtrc(size, freedom, wald * freedom / (size * (freedom + size - 1))))


def regress(
    design: Array, outcomes: Array, weights: Array, clusters: NDArray[np.intp], terms: list[str]
) -> Regression:
    """The sandwich covariance, with Mancl and DeRouen's correction for few clusters."""
    members, scale = checked_design(design, weights, clusters, terms)
    scaled, root = design / scale, np.sqrt(weights)
    estimates = np.linalg.lstsq(scaled * root[:, np.newaxis], outcomes * root)[0]
    weighted = scaled * weights[:, np.newaxis]
    residuals = outcomes - scaled @ estimates
    covariance = sandwich(weighted.T @ scaled, weighted, scaled, residuals, members)
    return Regression(
        estimates / scale, covariance / np.outer(scale, scale), len(members) - len(terms)
    )


def rows_by_cluster(clusters: NDArray[np.intp]) -> list[NDArray[np.intp]]:
    order = np.argsort(clusters, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(clusters[order])) + 1) if len(order) else []


def condensed(rows: Array, clusters: NDArray[np.intp]) -> Array:
    """For each cluster, a square of rows with the same cross products, which is all that counts."""
    members, size = rows_by_cluster(clusters), rows.shape[1]
    squares = np.zeros((len(members), size, size))
    for square, own in zip(squares, members, strict=True):
        square[: len(own)] = np.linalg.qr(rows[own], mode="r")
    return squares


def checked_design(
    design: Array, weights: Array, clusters: NDArray[np.intp], terms: list[str]
) -> tuple[list[NDArray[np.intp]], Array]:
    """Each cluster's rows and each column's scale, if the terms can be estimated."""
    members = rows_by_cluster(clusters)
    if len(members) <= len(terms):
        raise Invalid(
            "not_estimable",
            f"{len(terms)} coefficients need more than {len(terms)} participants with usable rows; "
            f"there are {len(members)}",
        )
    scale = np.sqrt(weights @ design**2)
    scale[scale == 0] = 1.0
    scaled = design / scale * np.sqrt(weights)[:, np.newaxis]
    total = scaled.T @ scaled
    _check_identified(total, terms, "is constant, or follows from the other terms")
    without = total - np.array([scaled[rows].T @ scaled[rows] for rows in members])
    weakest = without[np.linalg.eigvalsh(without)[:, 0].argmin()]
    _check_identified(weakest, terms, "rests on one participant alone")
    return members, scale


def sandwich(
    bread: Array, weighted: Array, slopes: Array, residuals: Array, members: list[NDArray[np.intp]]
) -> Array:
    """For the equations weightedᵀ·residuals = 0, where `slopes` are the fitted values'."""
    # Inflating a cluster's residuals by (I − H)⁻¹ is the same as leaving it out of the bread,
    # which needs no matrix as large as the cluster.
    without = bread - np.array([weighted[rows].T @ slopes[rows] for rows in members])
    scores = np.array([weighted[rows].T @ residuals[rows] for rows in members])
    influences = np.linalg.solve(without, scores[..., np.newaxis])[..., 0]
    return influences.T @ influences


def _check_identified(cross_products: Array, terms: list[str], cause: str) -> None:
    for size, term in enumerate(terms, start=1):
        if np.linalg.eigvalsh(cross_products[:size, :size])[0] < _SMALLEST_EIGENVALUE:
            raise Invalid("not_estimable", f"in the usable rows, the term {term!r} {cause}")
