"""Where in the state each observation lies, as its row of H tells."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from xmmda.grids.axes import EARTH_RADIUS_KM
from xmmda.grids.space import Space
from xmmda.kernels.arrays import Floats, Integers, ratio


def heaviest_columns(operator: sparse.csr_array) -> Integers:
    """The column that weighs most in each row, or -1."""
    counts = np.diff(operator.indptr)
    largest = np.maximum.reduceat(operator.data, operator.indptr[:-1][counts > 0])
    is_largest = operator.data == largest.repeat(counts[counts > 0])
    element = np.full(len(counts), -1)
    element[np.arange(len(counts)).repeat(counts)[is_largest]] = operator.indices[is_largest]
    return element


def located(operator: sparse.csr_array, space: Space) -> tuple[Integers, Floats, float]:
    """Each row's heaviest element and its centre, and the furthest that any row reaches from its centre."""
    geometry, counts = space.geometry, np.diff(operator.indptr)
    row = np.repeat(np.arange(len(counts)), counts)
    element = heaviest_columns(operator)
    anchors, corners = (
        geometry.points[element // space.shape[1]],
        geometry.points[operator.indices // space.shape[1]],
    )
    offsets = geometry.offsets(anchors[row], corners) * operator.data[:, None]
    points = anchors + np.stack([np.bincount(row, axis, len(counts)) for axis in offsets.T], axis=1)
    if geometry.on_sphere:
        points *= ratio(EARTH_RADIUS_KM, np.linalg.norm(points, axis=1, keepdims=True))
    return element, geometry.at(points).points, float(geometry.distances(points[row], corners).max(initial=0))
