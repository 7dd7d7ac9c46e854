"""Cholesky's method for matrices so small that calling LAPACK would cost more than the arithmetic."""

from __future__ import annotations

import numpy as np

from xmmda.kernels.arrays import Floats, inner


@inner
def factorise(matrix: Floats, size: int) -> None:
    """Overwrite the lower triangle of the leading block with its factor, the diagonal inverted."""
    for i in range(size):
        for j in range(i):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = total * matrix[j, j]
        total = matrix[i, i]
        for k in range(i):
            total -= matrix[i, k] ** 2
        # Rounding must not turn a tiny pivot negative.
        matrix[i, i] = 1 / np.sqrt(max(total, 1e-14 * matrix[i, i]))


@inner
def substitute(factor: Floats, vector: Floats, size: int) -> None:
    """Overwrite ``vector`` with the solution of the factorised system."""
    for i in range(size):
        total = vector[i]
        for k in range(i):
            total -= factor[i, k] * vector[k]
        vector[i] = total * factor[i, i]
    for i in range(size - 1, -1, -1):
        vector[i] *= factor[i, i]
        for k in range(i):
            vector[k] -= factor[i, k] * vector[i]


@inner
def invert(factor: Floats, inverse: Floats, size: int) -> None:
    """Write the inverse of the factorised matrix into ``inverse``, using up ``factor``."""
    for i in range(size):
        for j in range(i):
            total = 0.0
            for k in range(j, i):
                total -= factor[i, k] * factor[k, j]
            factor[i, j] = total * factor[i, i]
    for i in range(size):
        for j in range(i + 1):
            total = 0.0
            for k in range(i, size):
                total += factor[k, i] * factor[k, j]
            inverse[i, j] = inverse[j, i] = total
