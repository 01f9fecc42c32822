"""Factorisations of small symmetric matrices."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dtrtri

from app.bandit.model import Array


def lower_factor(covariance: Array) -> Array:
    """Return a lower-triangular L with LLᵀ = covariance, even if the covariance is singular."""
    try:
        return np.asarray(np.linalg.cholesky(covariance), dtype=np.float64)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
        root = vectors * np.sqrt(np.clip(values, 0.0, None))
        return np.asarray(np.linalg.qr(root.T).R.T, dtype=np.float64)


def varying(covariance: Array) -> NDArray[np.intp]:
    """Return the indices of the weights that have a variance, or all indices if none has."""
    indices = np.flatnonzero(np.diagonal(covariance))
    return indices if len(indices) else np.arange(len(covariance))


def block(matrices: Array, kept: NDArray[np.intp]) -> Array:
    """Return the `kept` rows and columns of a matrix, or of each matrix in a stack."""
    return np.ascontiguousarray(matrices[..., kept[:, np.newaxis], kept])


def thin_factor(covariance: Array) -> Array:
    """Return an L with LLᵀ = covariance that has a column only for each weight that varies."""
    kept = varying(covariance)
    factor = np.zeros((len(covariance), len(kept)))
    factor[kept] = lower_factor(block(covariance, kept))
    return factor


def inverse_roots(matrices: Array) -> tuple[Array, float]:
    """Return an R with RᵀR = M⁻¹ for each positive definite M of a stack, and the sum of log|M|."""
    roots = np.ascontiguousarray(np.linalg.cholesky(matrices), dtype=np.float64)
    # LAPACK's triangular inverse, in place, beats NumPy's batched general one. The transpose is
    # in the memory order that it takes without a copy.
    for upper in roots.mT:
        dtrtri(upper, overwrite_c=1)
    return roots, -2.0 * float(np.log(np.diagonal(roots, axis1=1, axis2=2)).sum())


def invert(matrix: Array) -> tuple[Array, float]:
    """Return the inverse and the log-determinant of one positive definite matrix."""
    (root,), log_determinant = inverse_roots(matrix[np.newaxis])
    return root.T @ root, log_determinant


def symmetric(matrices: Array) -> Array:
    """Average each matrix with its transpose, which removes the asymmetry that rounding leaves."""
    return (matrices + matrices.mT) / 2.0
