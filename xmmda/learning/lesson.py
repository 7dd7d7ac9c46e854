"""One time's observations, and the running sums that they are added to.

Most of what is learned is a small regression at every point. A point's own record is short, so each is
solved from coarse to fine: for the whole domain, then for smaller and smaller regions, then for the point,
each level fitting what the coarser ones left. How much a level is shrunk is decided by how its candidates
predicted each new time before they saw it.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xmmda.grids.geometry import Geometry, Pairs
from xmmda.kernels.arrays import Floats, Integers, ratio
from xmmda.kernels.ridge import normal_equations, posterior, residual_equations, ridge_path, trial

SLOWEST_RATE = 1e-3
# In samples: from next to no shrinkage to leaving the level out.
_PENALTIES = np.array([0.25, 1, 4, 16, 64, 256, np.inf])
# An expected penalty may well be wrong by this factor.
_DOUBT = np.log(8)
_LEVEL_RATIO = 4
_SHARPENINGS = 3
_MOST_NODES = 20_000

Level = tuple[sparse.csr_array, sparse.csr_array] | None


class Shrinkage(NamedTuple):
    """The penalties expected before there is evidence, for the whole domain and for the finer levels."""

    domain: float
    local: float


class Pyramid:
    """The regions over which a grid's statistics are pooled."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self._latest_pairs: tuple[Integers, Pairs] | None = None

    @cached_property
    def levels(self) -> list[tuple[sparse.csr_array, sparse.csr_array]]:
        """Weights (place, region) and their transposes, from the whole domain down to small regions."""
        geometry, levels = self.geometry, []
        spacing = _LEVEL_RATIO * geometry.spacing
        while spacing < geometry.extent / 2:
            levels.append(geometry.interpolation_from(geometry.thinned(spacing)[0], 1.75 * spacing))
            spacing *= _LEVEL_RATIO
        levels.append(sparse.csr_array(np.ones((len(geometry), 1))))
        return [(level, level.T.tocsr()) for level in reversed(levels)]

    @cached_property
    def coarse(self) -> tuple[Pyramid, Integers]:
        """A pyramid small enough to hold a large regression at each node, and each place's node."""
        nodes = self.geometry
        node: Integers = np.arange(len(nodes))
        spacing = nodes.spacing
        while len(nodes) > _MOST_NODES:
            spacing *= 2
            nodes, node = self.geometry.thinned(spacing)
        return (self if nodes is self.geometry else Pyramid(nodes)), node

    @cached_property
    def all_pairs(self) -> Pairs:
        return self.geometry.pairs(np.arange(len(self.geometry)))

    def pairs(self, among: Integers) -> Pairs:
        latest = self._latest_pairs
        if latest is None or not np.array_equal(latest[0], among):
            latest = self._latest_pairs = among, self.geometry.pairs(among)
        return latest[1]


class Lesson:
    """Observations as samples of the state, whose operator's rows sum to one.

    ``memory`` starts as a copy of the earlier sums, and holds the new ones afterwards.
    """

    def __init__(
        self,
        operator: sparse.csr_array,
        values: Floats,
        noise: Floats,
        pyramid: Pyramid,
        memory: Mapping[str, Floats],
        count: int,
    ) -> None:
        self.operator, self.values, self.noise = operator, values, noise
        self.pyramid, self.memory, self.count = pyramid, dict(memory), count
        self.shape = len(pyramid.geometry), operator.shape[1] // len(pyramid.geometry)
        self._samples = np.repeat(np.arange(len(values)), np.diff(operator.indptr))
        weights = np.abs(operator.data)
        self._shares = weights / np.maximum.reduceat(weights, operator.indptr[:-1])[self._samples]
        element = np.empty(len(values), int)
        element[self._samples[self._shares == 1]] = operator.indices[self._shares == 1]
        self.place, self.layer = np.divmod(element, self.shape[1])

    def see(self, field: Floats) -> Floats:
        """A field (place, layer, ...) at the observations."""
        seen = self.operator @ field.reshape(self.operator.shape[1], -1)
        return np.asarray(seen.reshape(len(self.values), *field.shape[2:]))

    def sharpened(self, samples: Floats) -> Floats:
        """Samples (observation, target), changed so that averaging onto the grid undoes H's smoothing."""
        if self.operator.nnz == len(self.values):
            return samples
        back = sparse.csr_array(
            (self._shares, self.operator.indices, self.operator.indptr), self.operator.shape
        ).T
        weight, sharp = back @ np.isfinite(samples), samples
        for _ in range(_SHARPENINGS):
            sharp = sharp + samples - self.operator @ ratio(back @ np.nan_to_num(sharp), weight)
        return sharp

    def keep(self, rate: float | None) -> float:
        """The share of the sums to carry over. By default a time weighs in proportion to its number,
        which soon forgets the first forecasts, made before anything was known."""
        return 1 - (rate if rate is not None else max(1 / (self.count + 1), SLOWEST_RATE))

    def add(self, name: str, new: Floats, keep: Floats | float) -> Floats:
        """Add to a running sum."""
        self.memory[name] = keep * self._recall(name, new.shape) + new
        return self.memory[name]

    def by_layer(self, values: Floats) -> Floats:
        """Sum values (observation, ...) over each layer."""
        if self.shape[1] == 1:
            return np.asarray(values.sum(axis=0, keepdims=True))
        sums = np.zeros((self.shape[1], *values.shape[1:]))
        np.add.at(sums, self.layer, values)
        return sums

    def layer_mean(self, name: str, values: Floats, keep: float) -> Floats:
        """The running mean of values (observation, ...) in each layer, passing over NaN."""
        known = np.isfinite(values)
        sums = self.add(name, self.by_layer(np.stack([np.where(known, values, 0), known], axis=-1)), keep)
        return ratio(sums[..., 0], sums[..., 1])

    def regress(
        self,
        name: str,
        features: Floats,
        targets: Floats,
        keep: float,
        expected: Shrinkage,
        *,
        usable: Floats | None = None,
        coarse: bool = False,
        about: tuple[Floats, Floats] | None = None,
    ) -> Floats:
        """Coefficients (place, layer, target, feature) from samples (observation, target[, feature]).

        Features must be scaled so that a sample is worth about one. Those with a zero in ``usable`` are
        recorded but not fitted. ``coarse`` bounds the memory of a regression with many features.
        ``about`` is what to shrink towards in place of zero, before and after this time.
        """
        pyramid, node = self.pyramid.coarse if coarse else (self.pyramid, None)
        new = self._normal_equations(features, targets, len(pyramid.geometry), node)
        # Errors persist, so candidates are tried without the latest time, which would flatter them.
        older = self._recall(f"{name}_older", new.shape)
        sums: Floats = self.add(f"{name}_older", keep * self._recall(f"{name}_latest", new.shape), keep) + new
        self.memory[f"{name}_latest"] = new
        if usable is not None and not usable.all():
            new, older, sums = (each * np.outer(usable, np.append(usable, 1)) for each in (new, older, sums))

        levels: list[Level] = [*pyramid.levels, *[None] * (len(pyramid.geometry) > 1)]
        prior = _odds(expected, len(levels))
        record = self._recall(f"{name}_record", (5, len(levels), self.shape[1], len(_PENALTIES)))
        trials, starts = np.zeros_like(record), about or (0.0, 0.0)
        for i, (before, candidates) in enumerate(
            _descend(older, levels, posterior(prior, record, self.count), starts[0])
        ):
            trials[:, i] = trial(new, before, candidates)
        lasting = self.keep(None) ** np.array([1, 1, 2, 2, 2])[:, None, None, None]
        choice = posterior(prior, self.add(f"{name}_record", trials, lasting), self.count)

        *_, (coefficients, _) = _descend(sums, levels, choice, starts[1])
        return coefficients if node is None else coefficients[node]

    def _recall(self, name: str, shape: tuple[int, ...]) -> Floats:
        earlier = self.memory.get(name)
        return earlier if earlier is not None and earlier.shape == shape else np.zeros(shape)

    def _normal_equations(
        self, features: Floats, targets: Floats, n_nodes: int, node: Integers | None
    ) -> Floats:
        n_layers, elements = self.shape[1], self.operator.indices.astype(np.int64)
        if node is not None:
            elements = node[elements // n_layers] * n_layers + elements % n_layers
        # Observations of one point at one time share their forecast's error, so they count once.
        shares = self._shares / np.maximum(np.bincount(elements, self._shares)[elements], 1)
        features = np.broadcast_to(features, (*targets.shape, features.shape[-1])).astype(float, order="C")
        sums = normal_equations(elements, self._samples, shares, features, targets.copy(), n_nodes * n_layers)
        return sums.reshape(n_nodes, n_layers, *sums.shape[1:])


@cache
def _odds(expected: Shrinkage, n_levels: int) -> Floats:
    """The prior (level, 1, penalty): log-normal about the expected penalties."""
    ladder = np.log(np.minimum(_PENALTIES, 4 * _PENALTIES[-2]))
    odds = [
        np.isinf(_PENALTIES) if np.isinf(centre) else np.exp(-0.5 * ((ladder - np.log(centre)) / _DOUBT) ** 2)
        for centre in (expected.domain, *[expected.local] * (n_levels - 1))
    ]
    return np.array(odds, float)[:, None]


def _descend(
    sums: Floats, levels: list[Level], choice: Floats, start: Floats | float
) -> Iterator[tuple[Floats, Floats]]:
    """For each level, yield the coefficients so far and its candidate corrections.

    The candidates' mixture is then added to the coefficients in place, so these end as the whole fit.
    """
    total, observed = np.zeros(sums.shape[:-1]) + start, (sums[..., 0, 0] > 0).astype(float)
    for level, weights in zip(levels, choice, strict=True):
        left = residual_equations(sums, total)
        if level is not None:
            # Averages, not sums: neighbours' errors are too alike to count as more samples.
            left = _apply(level[1], left) / np.maximum(_apply(level[1], observed), 1)[..., None, None]
        candidates = ridge_path(left, _PENALTIES)
        if level is not None:
            candidates = _apply(level[0], candidates)
        yield total, candidates
        total += (weights[:, None, None] @ candidates)[..., 0, :]


def _apply(matrix: sparse.csr_array, array: Floats) -> Floats:
    return np.asarray((matrix @ array.reshape(len(array), -1)).reshape(-1, *array.shape[1:]))
