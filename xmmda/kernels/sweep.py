"""Inverses of matrices so small that calling LAPACK would cost more than the arithmetic."""

from __future__ import annotations

import numpy as np

from xmmda.kernels.arrays import Floats, compiled


@compiled
def invert(matrices: Floats) -> None:
    """Overwrite the lower triangles of positive definite (row, column, matrix), by the sweep operator."""
    size, _, lanes = matrices.shape
    column, scaled, least = np.empty((size, lanes)), np.empty((size, lanes)), np.empty((size, lanes))
    pivot = np.empty(lanes)
    for k in range(size):
        for b in range(lanes):
            # Rounding must not turn a tiny pivot negative.
            least[k, b] = 1e-14 * matrices[k, k, b]
    for k in range(size):
        for b in range(lanes):
            pivot[b] = 1 / max(matrices[k, k, b], least[k, b])
        for i in range(size):
            high, low = max(i, k), min(i, k)
            for b in range(lanes):
                column[i, b] = matrices[high, low, b]
                scaled[i, b] = column[i, b] * pivot[b]
        for i in range(size):
            for j in range(i + 1):
                for b in range(lanes):
                    matrices[i, j, b] -= scaled[i, b] * column[j, b]
        for i in range(size):
            high, low = max(i, k), min(i, k)
            for b in range(lanes):
                matrices[high, low, b] = scaled[i, b]
        for b in range(lanes):
            matrices[k, k, b] = -pivot[b]
    for i in range(size):
        for j in range(i + 1):
            for b in range(lanes):
                matrices[i, j, b] = -matrices[i, j, b]
