"""The forecast's error covariance as a blend of the members' and of learned ones (Hamill and Snyder, 2000).

    P = σ σ' Σ_k G_k(d) · (a_k L + b_k E + c_k Z)

``σ`` is the members' spread, and ``G_k`` are Gaussian functions of distance. ``L`` is the errors' correlation
between layers, ``E`` the members' correlation, and ``Z`` that of past errors. So the shares ``a`` give a
static correlation, and ``b`` and ``c`` the others' weights and their tapers at once.

The shares are fitted twice, with ``Z`` and without. The first counts by how often a value was observed, so a
sparse record gives a function of distance, and a dense one real patterns.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xmmda.grids.correlations import reaches
from xmmda.grids.geometry import Geometry
from xmmda.kernels.arrays import Floats, Integers, ratio
from xmmda.kernels.hybrid import tapered_sum

PARTS = ["static", "members", "patterns"]


class Values(NamedTuple):
    """Some values of the state, or observations. Products of ``members`` give E, and of ``patterns`` Z."""

    points: Floats
    place: Integers
    layer: Integers
    members: Floats
    patterns: Floats

    @classmethod
    def of(
        cls,
        geometry: Geometry,
        points: Floats,
        element: tuple[Integers, Integers],
        anomalies: Floats,
        patterns: Floats,
    ) -> Values:
        """``element`` is each one's place and layer."""
        scale = ratio(1.0, np.sqrt(np.einsum("ij,ij->i", anomalies, anomalies)))
        points = geometry.unwrapped(points) / reaches(geometry)[-1]
        return cls(points, *element, anomalies * scale[:, None], patterns)

    def as_type(self, dtype: type[np.floating]) -> Values:
        """With E and Z in another precision."""
        return self._replace(
            members=self.members.astype(dtype, copy=False), patterns=self.patterns.astype(dtype, copy=False)
        )

    def take(self, rows: Integers) -> Values:
        return Values._make(each.take(rows, axis=0) for each in self)


class Correlation(NamedTuple):
    """``shares`` are (part, reach), without the patterns' if there are none. ``layers`` is L."""

    shares: Floats
    layers: Floats

    def between(self, rows: Values, columns: Values) -> Floats:
        """In the precision of their members."""
        matrices = _matrices(self.layers, rows, columns, len(self.shares))
        out: Floats = np.empty_like(matrices[0])
        # Counted from one of them, near points keep their distances in single precision.
        here = (rows.points - columns.points[0]).astype(out.dtype, "C")
        there = (columns.points - columns.points[0]).T.astype(out.dtype, "C")
        tapered_sum(here, there, rows.place, columns.place, self.shares.astype(out.dtype), matrices, out)
        return out

    def sample(self, values: Values, seed: int) -> Floats:
        """The members' anomalies in deviations, with the patterns mixed in at their share."""
        size = values.members.shape[1]
        share = self.shares[PARTS.index("patterns")].sum()
        draws = np.random.default_rng(seed).standard_normal((values.patterns.shape[1], size))
        draws -= draws.mean(axis=1, keepdims=True)
        mixed = (
            np.sqrt((self.shares.sum() - share) * (size - 1)) * values.members
            + np.sqrt(share) * values.patterns @ draws
        )
        return np.asarray(mixed / np.sqrt(self.diagonal(values))[:, None])

    def diagonal(self, values: Values) -> Floats:
        """It is not quite 1, because the patterns explain more in some places than in others."""
        static, members, *patterns = self.shares.sum(axis=1)
        return np.asarray(
            static + members + sum(patterns) * np.einsum("ij,ij->i", values.patterns, values.patterns)
        )


@dataclass(frozen=True, eq=False)
class Hybrid:
    """The ``plain`` correlation needs no record of a place.

    The ``patterned`` one has the ``patterns`` (value, pattern) too, and holds as far as each value was
    observed, its ``coverage``.
    """

    plain: Correlation
    patterned: Correlation | None = None
    patterns: Floats | None = None
    coverage: Floats | None = None


def terms(values: Values, layers: Floats, lengths: Floats) -> Floats:
    """What each share multiplies, among a few values: (part, reach, value, value)."""
    squares = ((values.points[:, None] - values.points) ** 2).sum(axis=-1)
    tapers = np.exp(-0.5 * np.minimum(squares * (lengths[-1] / lengths[:, None, None]) ** 2, 50))
    tapers[0] = values.place[:, None] == values.place
    return np.asarray(_matrices(layers, values, values, len(PARTS))[:, None] * tapers)


def _matrices(layers: Floats, rows: Values, columns: Values, parts: int) -> Floats:
    """L, E and Z."""
    matrices = np.empty((parts, len(rows.place), len(columns.place)), rows.members.dtype)
    matrices[0] = layers[:, columns.layer][rows.layer] if len(layers) > 1 else 1
    for matrix, own, other in zip(matrices[1:], rows[3:], columns[3:], strict=False):
        np.matmul(own, other.T, out=matrix)
    return matrices
