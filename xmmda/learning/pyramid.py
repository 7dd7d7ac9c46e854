"""Regressions at every point of a grid, solved from coarse to fine.

A point's own record is short. So a regression is solved for the whole domain, then for smaller and smaller
regions, then for the point, each level fitting what the coarser ones left. How much a level is shrunk is
decided by how its candidates predicted each new time before they saw it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from xmmda.grids.geometry import Geometry, Pairs
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.fitting.penalties import PENALTIES, chosen, residual_equations, ridge_path, trial
from xmmda.kernels.threads import cached_property

# An expected penalty may well be wrong by a factor of eight.
_DOUBT = np.log(8)
_LEVEL_RATIO = 4
# A region reaches this many times the distance between regions.
_OVERLAP = 1.75

# The weights (place, region) and their transpose, or None for the points themselves.
Level = tuple[sparse.csr_array, sparse.csr_array] | None


class Shrinkage(NamedTuple):
    """The penalties expected before there is evidence, for the whole domain and for the finer levels.

    A constant's may be 0, for a diffuse prior.
    """

    domain: float
    local: float


@dataclass(frozen=True, eq=False)
class Nodes:
    """What stands for the places of a large ``grid``: the centres of boxes, within ``reach`` of each place.

    On a small grid they are the places themselves, and ``of_place`` is None.
    """

    pyramid: Pyramid
    grid: Geometry
    of_place: Integers | None = None
    reach: float = 0.0
    _whole: list[sparse.csr_array] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.pyramid.geometry)

    def part(self, core: slice, values: Floats, counted: Floats) -> tuple[Any, Floats, Floats]:
        """Some places' nodes, and the sums there of ``values`` (place, layer, ...) and of ``counted``."""
        if self.of_place is None:
            return core, values, counted
        reached, node = np.unique(self.of_place[core], return_inverse=True)
        gather = sparse.csc_array((np.ones(len(node)), node, np.arange(len(node) + 1)))
        return reached, along_places(gather, values), along_places(gather, counted)

    def averaged(self, parts: Sequence[tuple[Any, Floats, Floats]]) -> Floats:
        """At each node, the sum of the parts' values over that of their counts, if that is above one."""
        if self.of_place is None:
            return parts[0][1] if len(parts) == 1 else np.concatenate([values for _, values, _ in parts])
        totals, counts = (np.zeros((len(self), *each.shape[1:])) for each in parts[0][1:])
        for reached, values, counted in parts:
            totals[reached] += values
            counts[reached] += counted
        totals /= np.maximum(counts, 1).reshape(*counts.shape, *[1] * (totals.ndim - counts.ndim))
        return totals

    def interpolation(self, core: slice) -> sparse.csr_array:
        """From the nodes to some places. It is kept for a whole state; for every tile it is too much."""
        points = self.grid.points[core]
        if self._whole and len(points) == len(self.grid):
            return self._whole[0]
        matrix = self.grid.at(points).interpolation_from(self.pyramid.geometry, self.reach)
        # In half the memory.
        matrix.data = matrix.data.astype(np.float32)
        matrix.indices, matrix.indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
        if len(points) == len(self.grid):
            self._whole.append(matrix)
        return matrix


class Probes(NamedTuple):
    """The places that correlations are sampled at, ``pairs`` (2, pair) among them, and each pair's lag."""

    places: Integers
    pairs: Integers
    lag: Integers


class Pyramid:
    """The regions over which a grid's statistics are pooled."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self._nodes: dict[int, Nodes] = {}
        self._latest_pairs: tuple[Integers, Pairs] | None = None

    @cached_property
    def levels(self) -> list[Level]:
        """From the whole domain down to the points."""
        geometry, regions = self.geometry, []
        spacing = _LEVEL_RATIO * geometry.spacing
        while spacing < geometry.extent / 2:
            regions.append(geometry.interpolation_from(geometry.thinned(spacing)[0], _OVERLAP * spacing))
            spacing *= _LEVEL_RATIO
        regions.append(sparse.csr_array(np.ones((len(geometry), 1))))
        return [*((level, level.T.tocsr()) for level in reversed(regions) if len(geometry) > 1), None]

    def nodes(self, most: int) -> Nodes:
        """At ``most`` so many."""
        if most not in self._nodes and len(self.geometry) <= most:
            self._nodes[most] = Nodes(self, self.geometry)
        elif most not in self._nodes:
            spacing = 2 * self.geometry.spacing
            while len((thinned := self.geometry.thinned(spacing))[0]) > most:
                spacing *= 2
            boxes = thinned[1].astype(np.int32)
            self._nodes[most] = Nodes(Pyramid(thinned[0]), self.geometry, boxes, _OVERLAP * spacing)
        return self._nodes[most]

    @cached_property
    def probes(self) -> Probes:
        first, second, lag = self.geometry.pairs(np.arange(len(self.geometry)))
        places, pairs = np.unique([first, second], return_inverse=True)
        return Probes(places, pairs.reshape(2, -1), lag)

    def pairs(self, among: Integers) -> Pairs:
        latest = self._latest_pairs
        if latest is None or not np.array_equal(latest[0], among):
            latest = self._latest_pairs = among, self.geometry.pairs(among)
        return latest[1]


@cache
def prior_odds(expected: Shrinkage, n_levels: int) -> Floats:
    """The prior (level, penalty): log-normal about the expected penalties."""
    ladder = np.log(np.minimum(PENALTIES, 4 * PENALTIES[-2]))
    odds = [
        np.isinf(PENALTIES)
        if centre in (0, np.inf)
        else np.exp(-0.5 * ((ladder - np.log(centre)) / _DOUBT) ** 2)
        for centre in (expected.domain, *[expected.local] * (n_levels - 1))
    ]
    return np.array(odds, float)


def descend(
    sums: Floats, levels: Sequence[Level], choice: Floats, start: Floats | float, new: Floats | None = None
) -> tuple[Floats, list[Floats]]:
    """The coefficients: ``start`` plus, at each level, the ``choice`` (level, layer, penalty) of corrections.

    With them come the trials of each level's candidates on the equations of a ``new`` time, if there is one.
    """
    total, trials = np.zeros(sums.shape[:-1]) + start, []
    observed = (sums.trace(axis1=3, axis2=4) > 0) * 1.0 if levels[0] else None
    for level, weights in zip(levels, choice, strict=True):
        left = residual_equations(sums, total) if total.any() else sums
        if level is not None and observed is not None:
            # Averages, not sums: neighbours' errors are too alike to count as more samples.
            left = along_places(level[1], left)
            left /= np.maximum(along_places(level[1], observed), 1)[..., None, None]
        candidates = ridge_path(left)
        if new is not None:
            trials.append(trial(new, total, along_places(level[0], candidates) if level else candidates))
        correction = chosen(candidates, weights)
        total += along_places(level[0], correction) if level else correction
    return total, trials


def along_places(matrix: sparse.sparray | Floats, array: Floats) -> Floats:
    """A matrix applied to the first axis."""
    return np.asarray((matrix @ array.reshape(len(array), -1)).reshape(-1, *array.shape[1:]))
