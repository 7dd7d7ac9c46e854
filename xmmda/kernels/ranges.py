"""The range of the values that a result is made from, and members that stay within it.

As in Barth and Jespersen's limiter, a value may not pass the extremes of those in its stencil.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from xmmda.kernels.arrays import Booleans, Floats
from xmmda.kernels.bounds import within_bounds


class Range(NamedTuple):
    """Both ends are NaN where there is no value."""

    low: Floats
    high: Floats

    @classmethod
    def of(cls, members: Floats) -> Range:
        return cls(np.fmin.reduce(members, axis=-1), np.fmax.reduce(members, axis=-1))

    def __or__(self, other: Range) -> Range:
        return Range(np.fmin(self.low, other.low), np.fmax(self.high, other.high))

    @property
    def is_finite(self) -> Booleans:
        """Whether either end is."""
        return np.asarray(np.isfinite(self.low) | np.isfinite(self.high))

    def through(self, matrix: sparse.csr_array) -> Range:
        """For each row of a map, the range of all that it reads."""
        reads = np.diff(matrix.indptr) > 0
        starts = matrix.indptr[:-1][reads]
        low, high = np.full((2, len(reads)), np.nan)
        low[reads] = np.fmin.reduceat(self.low[matrix.indices], starts)
        high[reads] = np.fmax.reduceat(self.high[matrix.indices], starts)
        return Range(low, high)

    def clipped(self, members: Floats) -> Floats:
        return np.asarray(np.clip(members, self.low[..., None], self.high[..., None]))

    def holding(self, members: Floats) -> Floats:
        """The members within it, about the same mean."""
        return within_bounds(members, self.low, self.high)


def completed(members: Floats) -> Floats:
    """Absent members replaced by copies of the others, moved so that the mean and the range are kept.

    The members that are present stay as they are.
    """
    present = np.isfinite(members)
    if present.all():
        return members
    counts = present.sum(axis=-1)
    gaps = (counts > 0) & (counts < members.shape[-1])
    result = members.astype(float)
    for count in np.unique(counts[gaps]):
        rows = counts == count
        filled = result[rows]
        real = filled[present[rows]].reshape(-1, count)
        mean = real.mean(axis=-1, keepdims=True)
        copies = real[:, np.arange(members.shape[-1] - count) % count]
        copies += mean - copies.mean(axis=-1, keepdims=True)
        filled[~present[rows]] = Range.of(real).holding(copies).ravel()
        result[rows] = filled
    return result
