"""Superobservations (Lorenc, 1981): the mean of a set's reports in a box, and the same of the model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from xmmda.grids.axes import EARTH_RADIUS_KM
from xmmda.grids.geometry import Geometry
from xmmda.inputs.observation_vector import ObservationVector, Status
from xmmda.kernels.arrays import Floats, Integers, ratio


def numbered(*keys: np.ndarray) -> Integers:
    """The same number for rows that agree in all keys."""
    return np.asarray(pd.DataFrame(dict(enumerate(keys))).groupby(list(range(len(keys)))).ngroup())


def boxes(points: Floats, geometry: Geometry, size: float) -> Integers:
    """Each point's box, on a fixed lattice. On the sphere, each band of latitude has whole boxes."""
    if not geometry.on_sphere:
        return numbered(*np.floor((points - geometry.corner) / size).T)
    x, y, z = points.T
    band = np.floor(np.arctan2(z, np.hypot(x, y)) * EARTH_RADIUS_KM / size)
    around = 2 * np.pi * EARTH_RADIUS_KM * np.cos((band + 0.5) * size / EARTH_RADIUS_KM)
    turn = np.arctan2(y, x) / (2 * np.pi) % 1
    return numbered(band, np.floor(turn * np.maximum(np.rint(around / size), 1)))


def averaged(observed: ObservationVector, box: Integers, layers: int) -> ObservationVector:
    """The report nearest to the centre of a ``box`` and layer carries their mean. A box of -1 is none.

    Reports weigh by their precision, and their errors are taken to be independent.
    """
    rows = np.flatnonzero(observed.is_usable & (box >= 0))
    if not len(rows):
        return observed
    group = numbered(box[rows], observed.element[rows] % layers)
    noise = observed.noise[rows]
    has_exact = np.bincount(group, noise == 0)[group] > 0
    weights = np.where(has_exact, noise == 0, ratio(1.0, noise))
    weights /= np.bincount(group, weights)[group]
    centres = sparse.csr_array((weights, (group, rows)), (group.max() + 1, len(observed))) @ observed.points
    order = np.lexsort((np.linalg.norm(observed.points[rows] - centres[group], axis=1), group))
    carriers = rows[order[np.diff(group[order], prepend=-1) > 0]]

    others = np.setdiff1d(np.arange(len(observed)), carriers, assume_unique=True)
    entries = np.append(weights, np.ones(len(others)))
    mean = sparse.csr_array(
        (entries, (np.append(carriers[group], others), np.append(rows, others))), (len(observed),) * 2
    )
    status = observed.status.copy()
    status[rows] = Status.superob
    status[carriers] = Status.used
    return replace(
        observed,
        values=mean @ observed.values,
        noise=mean**2 @ observed.noise,
        status=status,
        operator=mean @ observed.operator,
        time_weights=None if observed.time_weights is None else mean @ observed.time_weights,
    )
