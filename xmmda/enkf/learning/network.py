"""The observations of some times, as those of one state whose places are repeated for each time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from xmmda.grids.geometry import Geometry
from xmmda.grids.regions import Nodes
from xmmda.inputs.observation_vector import ObservationVector, Status
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.threads import cached_property

_PATCH_SIZE = 40


@dataclass(frozen=True, eq=False)
class Extent:
    """Some sorted ``places`` of a state of ``size`` places. Those of the ``core`` are in no other tile's."""

    places: Integers
    core: slice
    size: int

    @classmethod
    def whole(cls, size: int) -> Extent:
        return cls(np.arange(size), slice(0, size), size)

    @property
    def is_whole(self) -> bool:
        return bool(self.core.stop - self.core.start == self.size)

    @cached_property
    def core_in_places(self) -> slice:
        first = int(self.places.searchsorted(self.core.start))
        return slice(first, first + self.core.stop - self.core.start)

    @cached_property
    def index(self) -> Integers | slice:
        """The places, as a slice if they are one."""
        first, last = self.places[[0, -1]].tolist()
        return slice(first, last + 1) if last + 1 - first == len(self.places) else self.places

    def positions(self, places: Integers) -> Integers:
        return (
            places - self.index.start if isinstance(self.index, slice) else self.places.searchsorted(places)
        )


@dataclass(frozen=True, eq=False)
class Cover:
    """How many observations each value (place, time, layer) of a whole state has."""

    counts: Floats
    _on_nodes: dict[int, Floats] = field(default_factory=dict)
    _patches: dict[tuple[int, int], list[Integers]] = field(default_factory=dict)

    @classmethod
    def of(cls, operator: sparse.csr_array, times: int, layers: int) -> Cover:
        counts: Any = np.bincount(operator.indices, shares_in(operator), operator.shape[1])
        return cls(counts.reshape(times, -1, layers).swapaxes(0, 1))

    @cached_property
    def totals(self) -> Floats:
        """(time, layer)."""
        return np.asarray(self.counts.sum(axis=0))

    def on(self, nodes: Nodes) -> Floats:
        if len(nodes) not in self._on_nodes:
            self._on_nodes[len(nodes)] = nodes.summed(self.counts)
        return self._on_nodes[len(nodes)]

    def patches(self, geometry: Geometry, count: int, seed: int) -> list[Integers]:
        """Up to ``count`` random sets of the elements that were observed at the last time.

        Each has two layers, and about as many places at every scale of distance from its first.
        """
        if (count, seed) not in self._patches:
            layers = self.counts.shape[-1]
            rng = np.random.default_rng(seed)
            patches: list[Integers] = []
            elements = np.flatnonzero(self.counts[:, -1] >= 1)
            for _ in range(min(count, -(-len(elements) // _PATCH_SIZE))):
                anchor, other = rng.choice(elements, 2)
                own = elements[np.isin(elements % layers, [anchor % layers, other % layers])]
                apart = geometry.distances(geometry.points[anchor // layers], geometry.points[own // layers])
                # The least of such keys are a sample with odds that fall as the volume within grows.
                keys = (apart + geometry.spacing) ** geometry.dimensions * rng.exponential(size=len(own))
                patches.append(own[np.argpartition(keys, min(_PATCH_SIZE, len(own)) - 1)[:_PATCH_SIZE]])
            self._patches[count, seed] = patches
        return self._patches[count, seed]


@dataclass(frozen=True, eq=False)
class Network:
    """The observations of a whole state with so many ``layers``, at each of some ``times``."""

    times: Sequence[ObservationVector]
    layers: int

    @cached_property
    def cover(self) -> Cover:
        """It does not depend on the forecast, so every tile has the same."""
        is_used = self._stacked.status == Status.used
        operator = self._stacked.operator if is_used.all() else self._stacked.operator[is_used]
        return Cover.of(operator, len(self.times), self.layers)

    def rows_in(self, core: slice) -> Integers:
        return np.flatnonzero((self._places >= (core.start or -1)) & (self._places < core.stop))

    def within(self, extent: Extent) -> tuple[ObservationVector, Integers]:
        """Those that lie in a tile's core, with H from its places, and the step in time of each.

        The first tile takes those that lie nowhere.
        """
        step = np.arange(len(self.times)).repeat([len(each) for each in self.times])
        if extent.is_whole:
            return self._stacked, step
        rows = self.rows_in(extent.core)
        observed, step = self._stacked.take(rows), step[rows]

        def renumbered(elements: Integers, steps: Integers) -> Integers:
            place, layer = np.divmod(elements - steps * (extent.size * self.layers), self.layers)
            return np.asarray((steps * len(extent.places) + extent.positions(place)) * self.layers + layer)

        old = observed.operator
        columns = renumbered(old.indices, step.repeat(np.diff(old.indptr)))
        shape = len(observed), len(self.times) * len(extent.places) * self.layers
        element = np.where(observed.element < 0, -1, renumbered(observed.element, step))
        operator = sparse.csr_array((old.data, columns, old.indptr), shape)
        return replace(observed, operator=operator, element=element), step

    @cached_property
    def _places(self) -> Integers:
        return np.concatenate([each.element for each in self.times]) // self.layers

    @cached_property
    def _stacked(self) -> ObservationVector:
        times = self.times
        if len(times) == 1:
            return times[0]
        size = times[0].operator.shape[1]
        entries = (
            np.concatenate([each.operator.data for each in times]),
            np.concatenate([each.operator.indices + np.int64(t * size) for t, each in enumerate(times)]),
            np.concatenate([[0], *(np.diff(each.operator.indptr) for each in times)]).cumsum(),
        )
        columns: dict[str, Any] = {
            name: np.concatenate([getattr(each, name) for each in times])
            for name in ("values", "noise", "status", "points", "rows")
        }
        elements = [np.where(each.element < 0, -1, each.element + t * size) for t, each in enumerate(times)]
        weights = None
        if width := max(0 if each.time_weights is None else each.time_weights.shape[1] for each in times):
            weights = np.concatenate(
                [
                    np.zeros((len(each), width)) if each.time_weights is None else each.time_weights
                    for each in times
                ]
            )
        operator = sparse.csr_array(entries, (len(columns["values"]), len(times) * size))
        return ObservationVector(
            operator=operator, element=np.concatenate(elements), time_weights=weights, **columns
        )


def is_on_points(operator: sparse.csr_array) -> bool:
    return bool(operator.nnz == operator.shape[0] and (operator.data == 1).all())


def shares_in(operator: sparse.csr_array) -> Floats:
    """Each entry's weight, as a share of the largest in its row."""
    if is_on_points(operator):
        return np.ones(operator.nnz)
    weights = np.abs(operator.data)
    lengths = np.diff(operator.indptr)
    largest = np.maximum.reduceat(weights, operator.indptr[:-1][lengths > 0])
    return np.asarray(weights / largest.repeat(lengths[lengths > 0]))
