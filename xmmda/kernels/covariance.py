"""Dense covariance matrices: their repair, and the paper's estimate of Q (its appendix B)."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from xmmda.kernels.arrays import Floats, ratio


def sample_covariance(anomalies: Floats) -> Floats:
    """Of anomalies with members last; zero for a single member."""
    return np.asarray(anomalies @ anomalies.T / max(anomalies.shape[-1] - 1, 1))


def nearest_semidefinite(matrix: Floats) -> Floats:
    """The nearest positive semidefinite matrix in the Frobenius norm."""
    values, vectors = np.linalg.eigh(matrix)
    if values[0] >= 0:
        return matrix
    root = vectors * np.sqrt(np.maximum(values, 0))
    return np.asarray(root @ root.T)


def unit_diagonal(matrix: Floats) -> Floats:
    """The correlations of a covariance matrix."""
    scale = ratio(1.0, np.sqrt(np.diag(matrix)))
    return matrix * np.outer(scale, scale)


def covariance_root(matrix: Floats) -> Floats:
    """A matrix ``L`` with ``L Lᵀ = matrix``, which may be singular."""
    lower, failed = scipy.linalg.lapack.dpotrf(
        matrix + np.diag(1e-8 * matrix.diagonal() + 1e-300), lower=True
    )
    if not failed:
        return np.asarray(lower)
    return symmetric_root(matrix)


def symmetric_root(matrix: Floats) -> Floats:
    """The one root that is itself positive semidefinite."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T)


def is_covariance(matrix: Floats) -> bool:
    """Whether it is square, finite, symmetric and positive semidefinite, to the precision of float32."""
    if matrix.shape != (len(matrix),) * 2 or not np.isfinite(matrix).all():
        return False
    tolerance = 1e-6 * np.abs(matrix).max()
    return bool(np.allclose(matrix, matrix.T, atol=tolerance) and np.linalg.eigvalsh(matrix)[0] >= -tolerance)


def fit_full(excess: Floats, operator: Floats, current: Floats) -> Floats:
    """The Q nearest to ``current`` whose ``H Q Hᵀ`` best matches ``excess``; ``H⁻¹ C H⁻ᵀ`` if H inverts."""
    if operator.shape[0] == operator.shape[1] and np.array_equal(operator, np.eye(len(operator))):
        return excess
    inverse = np.linalg.pinv(operator)
    return np.asarray(current + inverse @ (excess - operator @ current @ operator.T) @ inverse.T)


def fit_diagonal(excess: Floats, operator: Floats, current: Floats) -> Floats:
    """The least-squares diagonal Q. Unobserved variances keep their current values."""
    variances = np.diag(current)
    misfit = excess - (operator * variances) @ operator.T
    projected = ((operator.T @ misfit) * operator.T).sum(axis=1)
    return np.diag(variances + _least_squares((operator.T @ operator) ** 2, projected))


def fit_basis(excess: Floats, operator: Floats, current: Floats, basis: Floats) -> Floats:
    """The least-squares ``Σ q_p Q_p``. Unobserved coefficients keep their current values."""
    flat = basis.reshape(len(basis), -1)
    seen = (operator @ basis @ operator.T).reshape(len(basis), -1)
    kept = _least_squares(flat @ flat.T, flat @ current.ravel())
    change = _least_squares(seen @ seen.T, seen @ (excess.ravel() - kept @ seen))
    return np.tensordot(kept + change, basis, axes=1)


def block_basis(size: int, block: int) -> Floats:
    """The symmetric matrices that are constant on blocks of ``block`` by ``block`` entries."""
    inside = np.arange(size) // block == np.arange(-(-size // block))[:, None]
    halves = np.array([np.outer(inside[i], inside[j]) for i in range(len(inside)) for j in range(i + 1)])
    return np.asarray(halves | halves.transpose(0, 2, 1), dtype=float)


def _least_squares(gram: Floats, projected: Floats) -> Floats:
    return np.asarray(scipy.linalg.lstsq(gram, projected, cond=1e-12, lapack_driver="gelsy")[0])
