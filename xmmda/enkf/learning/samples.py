"""The observations of some times as samples of a tile's state. Fields are (..., time, place, layer)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xmmda.enkf.learning.network import Cover, Extent, is_on_points, shares_in
from xmmda.exceptions import InputError
from xmmda.grids.regions import Nodes
from xmmda.inputs.observation_vector import ObservationVector
from xmmda.kernels.arrays import Booleans, Floats, Integers, narrow
from xmmda.kernels.fitting.ridge import add_equations
from xmmda.kernels.threads import cached_property
from xmmda.state.errors import EXPERIENCE, Errors
from xmmda.state.setting import Setting

_LONGEST_MEMORY = 1000


@dataclass(frozen=True, eq=False)
class Rows:
    """A tile's part of a sum: some ``rows`` of an array that has ``size`` of them."""

    rows: Integers | slice
    values: Floats
    size: int

    def __sizeof__(self) -> int:
        return self.values.nbytes


class Innovations(NamedTuple):
    """``operator`` is H about the forecast, and ``targets`` are what that matrix should have given.

    ``variance`` is the uninflated forecast's.
    """

    observed: ObservationVector
    operator: sparse.csr_array
    targets: Floats
    values: Floats
    variance: Floats


@dataclass(frozen=True, eq=False)
class Samples:
    """Each observation comes once for each scale of its layer. The rows of ``operator`` sum to one.

    ``values`` and ``noise`` are on that scale, and ``reported`` as observed. ``reports`` number them among
    the network's points. The last of the ``times`` may be one that ``closes`` a block.
    """

    setting: Setting
    extent: Extent
    times: int
    closes: bool
    cover: Cover
    innovations: Innovations
    operator: sparse.csr_array
    values: Floats
    noise: Floats
    reported: Floats
    reports: Integers

    @classmethod
    def of(
        cls, innovations: Innovations, setting: Setting, extent: Extent, cover: Cover | None, *, closes: bool
    ) -> Samples:
        """Without a ``cover``, these are all the observations that there are."""
        observed, operator, values = innovations[:3]
        noise, reports, scales = observed.noise, observed.rows, setting.scales
        if observed.function is not None:
            # An observation of a difference is no sample of the state.
            total = operator.sum(axis=1)
            kept = np.flatnonzero(np.abs(total) > abs(operator).sum(axis=1) / 2)
            operator = sparse.csr_array(sparse.diags_array(1 / total[kept]) @ operator[kept])
            values = values[kept] / total[kept]
            noise = noise[kept] / total[kept] ** 2
            reports = reports[kept]
        times = operator.shape[1] // (len(extent.places) * scales.own)
        shared = setting, extent, times, closes, cover or Cover.of(operator, times, scales.own), innovations
        if not scales.extra:
            return cls(*shared, operator, values, noise, values, reports)
        operator, rows, layer = scales.extended(operator)
        reported, deviation = values[rows], np.sqrt(noise[rows])
        values, below, above = (scales.forward(reported + k * deviation, layer) for k in (0, -1, 1))
        if np.isinf(values).any():
            raise InputError(
                "transform='log' cannot take an observation at a bound; use 'fourth_root' or 'auto'"
            )
        noise = np.where(layer < scales.own, noise[rows], np.minimum(above - values, values - below) ** 2)
        return cls(*shared, operator, values, noise, reported, reports[rows])

    def __len__(self) -> int:
        return len(self.values)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.times, len(self.extent.places), len(self.setting.scales)

    @cached_property
    def step(self) -> Integers:
        """Each one's time."""
        return self._entries[0][self._heaviest]

    @cached_property
    def place(self) -> Integers:
        """Among all of the state's."""
        return self.extent.places[self._entries[1][self._heaviest]]

    @cached_property
    def layer(self) -> Integers:
        return self._entries[2][self._heaviest]

    @property
    def elements(self) -> Integers:
        """The value of the whole state that each entry of the operator reads."""
        return self.extent.places[self._entries[1]] * self.shape[2] + self._entries[2]

    @cached_property
    def are_on_points(self) -> bool:
        return is_on_points(self.operator)

    def everywhere(self) -> Samples:
        """A sample at each value of the core, for learning from the forecasts alone."""
        elements = np.arange(np.prod(self.shape)).reshape(self.shape)[:, self.extent.core_in_places].ravel()
        ones = np.ones(len(elements))
        operator = sparse.csr_array(
            (ones, elements, np.arange(len(ones) + 1)), (len(ones), np.prod(self.shape))
        )
        cover = Cover(np.broadcast_to(1.0, self.cover.counts.shape))
        return replace(self, operator=operator, values=ones, cover=cover)

    def apply(self, field: Floats) -> Floats:
        """H of a field: (..., sample)."""
        found: Floats = field.reshape(*field.shape[:-3], -1).take(self.operator.indices, axis=-1)
        if self.are_on_points:
            return found
        return np.add.reduceat(found * self.operator.data, self.operator.indptr[:-1], axis=-1)

    def mean_of(self, fields: Floats, rows: Integers) -> Floats:
        """H of fields (time, place, column) that are the same in every layer, for some samples."""
        operator = self.operator[rows]
        entries = operator.data, operator.indices // self.shape[2], operator.indptr
        flat = fields.reshape(-1, fields.shape[-1])
        return np.asarray(sparse.csr_array(entries, (len(rows), len(flat))) @ flat)

    @property
    def weights(self) -> Floats:
        """How much of a sample each value (place, time, layer) has, as ``equations`` counts them."""
        times, places, layers = self.shape
        rows, shares = self._cells(None)[1:]
        position, layer = np.divmod(rows, layers)
        cells = (position * times + self._entries[0]) * layers + layer
        return _summed(cells, shares, places * times * layers).reshape(places, times, layers)

    def nearest(self, field: Floats) -> Floats:
        """The value that weighs most in each sample."""
        return np.asarray(field.reshape(*field.shape[:-3], -1)[..., self.operator.indices[self._heaviest]])

    def all_of(self, field: Booleans) -> Booleans:
        """Whether something holds at all the values that each sample reads."""
        return np.ones(len(self), bool) if field.all() else self.apply(~field * 1.0) == 0

    def by_layer(self, values: Floats | Booleans) -> Floats:
        """The sums (layer, ...) of values (..., sample)."""
        if self.shape[2] == 1:
            return np.asarray(values.sum(axis=-1, dtype=float))[None]
        return _summed(self.layer, values, self.shape[2])

    def by_time(self, values: Floats | Booleans) -> Floats:
        """The same for each time: (time, layer, ...)."""
        times, _, layers = self.shape
        sums = _summed(self.step * layers + self.layer, values, times * layers)
        return sums.reshape(times, layers, *sums.shape[1:])

    def known_by_layer(self, values: Floats) -> Floats:
        """The number of finite values, and their sum: (layer, ..., 2)."""
        is_known = np.isfinite(values)
        return self.by_layer(np.stack([is_known, np.where(is_known, values, 0)], axis=-2))

    def on_grid(self, values: Floats) -> Rows | Floats:
        """The weight and the weighted sum (place, time, layer, 2) of the finite values around each point."""
        times, places, layers = self.shape
        step, position, layer = self._entries
        is_known = np.isfinite(values)
        both = np.stack([is_known, np.where(is_known, values, 0)])[:, self._rows] * self._shares
        sums = _summed((position * times + step) * layers + layer, both, places * times * layers)
        return self.part(sums.reshape(places, times, layers, 2))

    def part(self, values: Floats) -> Rows | Floats:
        """Values (place, ...) of the tile, as its part of a sum over the state."""
        values = narrow(values) if self.setting.is_large else values
        return values if self.extent.is_whole else Rows(self.extent.index, values, self.extent.size)

    def of_core(self, field: Floats) -> Rows | Floats:
        """A field (place, ...) as the tile's part of the whole state's."""
        extent = self.extent
        return field if extent.is_whole else Rows(extent.core, field[extent.core_in_places], extent.size)

    def equations(self, features: Floats, targets: Floats, nodes: Nodes | None = None) -> Rows | Floats:
        """The normal equations at each place, or node, of ``targets`` (target, sample).

        ``features`` are (feature, sample), or (feature, time, 1). Observations of one value at one time share
        their forecast's error, so together they count once; so do those of one node.
        """
        reached, rows, shares = self._cells(nodes if nodes and nodes.of_place is not None else None)
        shape = (self.shape[1] if reached is None else len(reached)), self.shape[2], len(targets)
        if features.ndim == 2:
            sums = _equations(rows, self._rows, shares, features, targets, shape[0] * shape[1])
        else:
            rows, ones = rows * self.times + self._entries[0], np.ones((1, len(self)))
            by_time = _equations(rows, self._rows, shares, ones, targets, shape[0] * shape[1] * self.times)
            by_time = by_time.reshape(-1, self.times, len(targets), 2).swapaxes(1, 2)
            sums = by_time.reshape(-1, 2 * self.times) @ _products(features[..., 0].T)
        sums = sums.reshape(*shape, len(features), -1)
        return self.part(sums) if nodes is None or reached is None else Rows(reached, sums, len(nodes))

    def _cells(self, nodes: Nodes | None) -> tuple[Integers | None, Integers, Floats]:
        """The nodes that are reached, and each entry of the operator: its row among them, its weight."""
        if nodes not in self._found:
            step, position, layer = self._entries
            reached, cell, counts = None, position, self.cover.counts[self.extent.index]
            if nodes is not None and nodes.of_place is not None:
                of_place = nodes.of_place[self.extent.index]
                is_reached = np.bincount(of_place) > 0
                reached, cell = np.flatnonzero(is_reached), (is_reached.cumsum() - 1)[of_place][position]
                counts = self.cover.on(nodes)[reached]
            counts = np.maximum(counts, 1)[..., self.setting.scales.source]
            layers = self.shape[2]
            shares = self._shares / counts.ravel()[(cell * self.times + step) * layers + layer]
            self._found[nodes] = reached, cell * layers + layer, shares
        return self._found[nodes]

    @cached_property
    def _found(self) -> dict[Nodes | None, tuple[Integers | None, Integers, Floats]]:
        return {}

    @cached_property
    def _entries(self) -> tuple[Integers, ...]:
        """The time, the position and the layer that each entry of the operator reads."""
        _, places, layers = self.shape
        elements = self.operator.indices.astype(np.int64, copy=False)
        rows = elements // layers
        step = rows // places
        return step, rows - step * places, elements - rows * layers

    @cached_property
    def _rows(self) -> Integers:
        rows = np.arange(len(self))
        return rows if self.are_on_points else rows.repeat(np.diff(self.operator.indptr))

    @cached_property
    def _shares(self) -> Floats:
        return shares_in(self.operator)

    @cached_property
    def _heaviest(self) -> Integers | slice:
        """Each sample's heaviest entry."""
        if self.are_on_points:
            return slice(None)
        entries = np.empty(len(self), int)
        entries[self._rows[self._shares == 1]] = np.flatnonzero(self._shares == 1)
        return entries


def _equations(
    rows: Integers, samples: Integers, shares: Floats, features: Floats, targets: Floats, size: int
) -> Floats:
    sums = np.zeros((size, len(targets), len(features), len(features) + 1))
    features, targets = np.ascontiguousarray(features, float), np.ascontiguousarray(targets, float)
    add_equations(rows, samples, shares, features, targets, sums)
    return sums


def _products(features: Floats) -> Floats:
    """What each time's weight and weighted target add to the equations of features (time, feature)."""
    times, size = features.shape
    products = np.zeros((times, 2, size, size + 1))
    products[:, 0, :, :-1] = features[:, :, None] * features[:, None]
    products[:, 1, :, -1] = features
    return products.reshape(2 * times, -1)


def _summed(groups: Integers, values: Floats | Booleans, size: int) -> Floats:
    sums = np.empty((size, *values.shape[:-1]))
    for position in np.ndindex(values.shape[:-1]):
        sums[:, *position] = np.bincount(groups, values[position], size)
    return sums


def verified(errors: Errors, setting: Setting) -> Floats:
    """How many times each layer was verified, as far as the sums remember."""
    counts = errors[EXPERIENCE]
    return (
        np.zeros(len(setting.scales)) if counts is None else np.minimum(counts.max(axis=1), _LONGEST_MEMORY)
    )


def effective_size(observations: Floats) -> Floats:
    """A field of p observations is taken as √p independent ones: the geometric mean of one and all."""
    return np.asarray(np.sqrt(observations))
