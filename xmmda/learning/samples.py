"""One time's observations as samples of the state, or of a tile of it."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from xmmda.kernels.arrays import Booleans, Floats, Integers, ratio, side_by_side, zeroed
from xmmda.kernels.fitting.ridge import add_equations
from xmmda.kernels.threads import cached_property
from xmmda.learning.errors import Quantity
from xmmda.learning.pooling import Pool, Record, gathered, total
from xmmda.learning.pyramid import Nodes, Pyramid, along_places

SLOWEST_RATE = 1e-3
_SHARPENINGS = 3


class Extent(NamedTuple):
    """The ``core`` of places that is learned, and ``places``, which adds those that its samples read."""

    core: slice
    places: Integers

    @property
    def core_in_places(self) -> slice:
        first = int(self.places.searchsorted(self.core.start))
        return slice(first, first + self.core.stop - self.core.start)

    def holds(self, positions: Integers) -> Booleans:
        """Whether some of ``places``, by their positions, are in the core."""
        places = self.places[positions]
        return np.asarray((self.core.start <= places) & (places < self.core.stop))


@dataclass(eq=False)
class Attempt:
    """Where a learner puts the ``sums`` of its places, and asks for what depends on all places."""

    sums: dict[Quantity, Floats]
    pool: Pool


@dataclass(frozen=True, eq=False)
class Samples:
    """All samples that touch the core of an ``extent``. The rows of ``operator`` sum to one.

    ``numbers`` tell the samples apart across tiles. ``count`` times were learned from before, of which each
    layer saw ``worth``. The first ``own_layers`` are the state's. The weight of the newest time never falls
    below ``slowest``.
    """

    operator: sparse.csr_array
    values: Floats
    noise: Floats
    numbers: Integers
    extent: Extent
    pyramid: Pyramid
    attempt: Attempt
    count: int
    worth: Floats
    own_layers: int
    slowest: float
    _interpolations: dict[int, sparse.csr_array] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int]:
        return self.extent.core.stop - self.extent.core.start, len(self.worth)

    @cached_property
    def position(self) -> Integers:
        """Among the extent's places."""
        return self._element // self.shape[1]

    @cached_property
    def place(self) -> Integers:
        """Among all of the state's."""
        return self.extent.places[self.position]

    @cached_property
    def layer(self) -> Integers:
        return self._element % self.shape[1]

    @cached_property
    def own(self) -> Booleans | slice:
        """Those that lie in the core. The others count in another tile's totals."""
        return slice(None) if self._is_closed else self.extent.holds(self.position)

    def everywhere(self) -> Samples:
        """A sample at each value of the core, for learning from the forecasts alone."""
        size, core = self.shape[0] * self.shape[1], self.extent.core
        operator, nothing = _identity(size), np.zeros(size)
        extent = Extent(core, self.extent.places[self.extent.core_in_places])
        return replace(self, operator=operator, values=nothing, noise=nothing, extent=extent)

    def apply(self, field: Floats) -> Floats:
        """H of a field (place, layer, ...) on the extent's places."""
        flat = field.reshape(self.operator.shape[1], -1)
        found = flat[self.operator.indices] if self._are_on_points else self.operator @ flat
        return np.asarray(found).reshape(len(self.values), *field.shape[2:])

    def at_place(self, key: Hashable, field: Floats) -> Floats:
        """The value of a field (place, layer) of the core at each sample's place, even in another tile."""
        if self._is_whole:
            return field[self.place, self.layer]
        own, values = self.own, np.zeros(len(self.values))
        values[own] = field[self.place[own] - self.extent.core.start, self.layer[own]]
        is_shared = np.zeros(len(values), bool)
        is_shared[self._rows[self._elements < 0]] = True
        sent, wanted = np.flatnonzero(is_shared[own]), is_shared.copy()
        wanted[own] = False
        numbers, known = self.attempt.pool(key, _by_number, (self.numbers[own][sent], values[own][sent]))
        values[wanted] = np.append(known, 0)[numbers.searchsorted(self.numbers[wanted])]
        return values

    def on_grid(self, values: Floats) -> Floats:
        """The mean of the values (sample,) around each point (place, layer); NaN where there are none."""
        at, rows, shares = self._entries
        known, size = np.isfinite(values), self.shape[0] * self.shape[1]
        sums: Any = np.bincount(at, shares * np.where(known, values, 0)[rows], size)
        return ratio(sums, np.bincount(at, shares * known[rows], size).astype(float), np.nan).reshape(
            self.shape
        )

    def sharpened(self, key: Hashable, values: Floats) -> Floats:
        """Values (sample, target), changed so that averaging onto the grid undoes H's smoothing."""

        def part() -> tuple[Any, ...]:
            own, layers = (
                np.arange(len(values))[self.own][: 0 if self._are_on_points else None],
                self.shape[1],
            )
            entries, indices = np.isin(self._rows, own), self.operator.indices
            elements = self.extent.places[indices // layers] * layers + indices % layers
            by_entry = (each[entries] for each in (elements, self.operator.data, self._shares))
            return self.numbers[own], values[own], np.diff(self.operator.indptr)[own], *by_entry

        if self._are_on_points and self._is_whole:
            return values
        numbers, sharp = self.attempt.pool(key, _sharpened, part)
        return values if self._are_on_points else sharp[numbers.searchsorted(self.numbers)]

    def spread(self, nodes: Nodes, values: Floats) -> Floats:
        """Values (node, ...) interpolated to the core."""
        if nodes.of_place is None:
            return values[self.extent.core]
        if len(nodes) not in self._interpolations:
            self._interpolations[len(nodes)] = nodes.interpolation(self.extent.core)
        return along_places(self._interpolations[len(nodes)], values)

    def keep(self, rate: float | None) -> float:
        """The share of the sums to carry over. By default a time weighs in proportion to its number,
        which soon forgets the first forecasts, made before anything was known."""
        return 1 - (rate if rate is not None else max(1 / (self.count + 1), self.slowest))

    def add(self, quantity: Quantity, new: Floats, keep: Floats | float) -> Floats:
        """Add this tile's part to a running sum over all tiles."""
        return self.attempt.pool(quantity, Record.add, new, quantity, keep)

    def total(self, key: Hashable, part: Any) -> Any:
        """The sum over all tiles."""
        return self.attempt.pool(key, total, part)

    def by_layer(self, values: Floats) -> Floats:
        """Sum the core's own values (sample, ...) over each layer."""
        if self.shape[1] == 1:
            return values[self.own].sum(axis=0, keepdims=True)  # type: ignore[no-any-return]
        sums = np.zeros((self.shape[1], *values.shape[1:]))
        np.add.at(sums, self.layer[self.own], values[self.own])
        return sums

    def layer_mean(self, quantity: Quantity, values: Floats, keep: float) -> Floats:
        """The running mean of values (sample, ...) in each layer, passing over NaN."""
        known = np.isfinite(values)
        sums = self.add(quantity, self.by_layer(side_by_side([known, np.where(known, values, 0)])), keep)
        return ratio(sums[..., 1], sums[..., 0])

    def equations(self, features: Floats, targets: Floats) -> Floats:
        """The normal equations at each place.

        Observations of one point at one time share their forecast's error, so they count once.
        """
        elements, rows, _ = self._entries
        return _equations(elements, rows, self._counted_once, features, targets, self.shape)

    def equations_by_node(
        self, nodes: Nodes, features: Floats, targets: Floats
    ) -> tuple[Any, Floats, Floats]:
        """This tile's part of them for ``Nodes.averaged``, in which a node's observations count once."""
        if nodes.of_place is None:
            return self.extent.core, self.equations(features, targets), np.ones(self.shape)
        (elements, rows, shares), layers = self._entries, self.shape[1]
        reached, node = np.unique(nodes.of_place[self.extent.core][elements // layers], return_inverse=True)
        elements, shape = node * layers + elements % layers, (len(reached), layers)
        counts: Any = np.bincount(elements, shares, len(reached) * layers).reshape(shape)
        return reached, _equations(elements, rows, shares, features, targets, shape), counts

    @property
    def _is_whole(self) -> bool:
        return self.shape[0] == len(self.pyramid.geometry)

    @property
    def _is_closed(self) -> bool:
        return len(self.extent.places) == self.shape[0]

    @cached_property
    def _are_on_points(self) -> bool:
        return bool(self.operator.nnz == len(self.values) and (self.operator.data == 1).all())

    @cached_property
    def _rows(self) -> Integers:
        return np.arange(len(self.values)).repeat(self.operator.indptr[1:] - self.operator.indptr[:-1])

    @cached_property
    def _shares(self) -> Floats:
        if self._are_on_points:
            return np.ones(len(self.values))
        weights = np.abs(self.operator.data)
        return np.asarray(weights / np.maximum.reduceat(weights, self.operator.indptr[:-1])[self._rows])

    @cached_property
    def _elements(self) -> Integers:
        """The core's value that each entry of the operator reads, or -1."""
        elements: Integers = self.operator.indices.astype(np.int64)
        if self._is_closed:
            return elements
        elements -= self.extent.core_in_places.start * self.shape[1]
        return np.where((elements >= 0) & (elements < self.shape[0] * self.shape[1]), elements, -1)

    @cached_property
    def _entries(self) -> tuple[Integers, Integers, Floats]:
        """The element, sample and share of each entry in the core."""
        inside = slice(None) if self._is_closed else self._elements >= 0
        return self._elements[inside], self._rows[inside], self._shares[inside]

    @cached_property
    def _counted_once(self) -> Floats:
        elements, _, shares = self._entries
        return np.asarray(shares / np.maximum(np.bincount(elements, shares)[elements], 1))

    @cached_property
    def _element(self) -> Integers:
        element = np.empty(len(self.values), int)
        element[self._rows[self._shares == 1]] = self.operator.indices[self._shares == 1]
        return element


def worth_of(observations: Floats) -> Floats:
    """A field of p observations is taken as √p independent ones: the geometric mean of one and all."""
    return np.asarray(np.sqrt(observations))


@lru_cache(maxsize=1)
def _identity(size: int) -> sparse.csr_array:
    return sparse.eye_array(size, format="csr")


def _equations(
    elements: Integers,
    rows: Integers,
    shares: Floats,
    features: Floats,
    targets: Floats,
    shape: tuple[int, int],
) -> Floats:
    features, targets = np.ascontiguousarray(features, float), np.ascontiguousarray(targets, float)
    sums = np.zeros((shape[0] * shape[1], targets.shape[1], features.shape[1], features.shape[1] + 1))
    add_equations(elements, rows, shares, features, targets, sums)
    return sums.reshape(*shape, *sums.shape[1:])


def _by_number(_: Record, parts: Sequence[tuple[Integers, Floats]]) -> tuple[Integers, Floats]:
    numbers, values = gathered(parts)
    order = numbers.argsort()
    return numbers[order], values[order]


def _sharpened(record: Record, parts: Sequence[tuple[Any, ...]]) -> tuple[Integers, Floats]:
    numbers, values, lengths, elements, weights, shares = gathered(parts)
    reached, columns = np.unique(elements, return_inverse=True)
    layout, shape = (columns, np.append(0, lengths.cumsum())), (len(values), len(reached))
    forth, back = sparse.csr_array((weights, *layout), shape), sparse.csr_array((shares, *layout), shape).T
    weight, sharp = back @ np.isfinite(values), values
    for _ in range(_SHARPENINGS):
        sharp = sharp + values - forth @ ratio(back @ zeroed(sharp), weight)
    return _by_number(record, [(numbers, sharp)])
