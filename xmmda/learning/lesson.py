"""One time's observations, and the running sums that they are added to.

Most of what is learned is a small regression at every point. A point's own record is short, so each is
solved from coarse to fine: for the whole domain, then for smaller and smaller regions, then for the point,
each level fitting what the coarser ones left. How much a level is shrunk is decided by how its candidates
predicted each new time before they saw it.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property

import numpy as np
from scipy import sparse

from xmmda.grids.geometry import Geometry, Pairs
from xmmda.kernels.arrays import Floats, Integers, ratio
from xmmda.kernels.ridge import hedge, hedging_cost, normal_equations, ridge_path

SLOWEST_RATE = 1e-3
# In samples: from next to no shrinkage to leaving the level out.
_PENALTIES = np.array([0.25, 1, 4, 16, 64, 256, np.inf])
_LEVEL_RATIO = 4
_MOST_NODES = 20_000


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
        nodes, node = self.geometry, np.arange(len(self.geometry))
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

    def keep(self, rate: float | None) -> float:
        """The share of the sums to carry over. By default a time weighs in proportion to its number,
        which soon forgets the first forecasts, made before anything was known."""
        return 1 - (rate if rate is not None else max(1 / (self.count + 1), SLOWEST_RATE))

    def add(self, name: str, new: Floats, keep: float) -> Floats:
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
        *,
        usable: Floats | None = None,
        coarse: bool = False,
        domain_wide: bool = True,
    ) -> Floats:
        """Coefficients (place, layer, target, feature) from samples (observation, target[, feature]).

        Features must be scaled so that a sample is worth about one. Those with a zero in ``usable`` are
        recorded but not fitted. ``coarse`` bounds the memory of a regression with many features.
        """
        pyramid, node = self.pyramid.coarse if coarse else (self.pyramid, None)
        new = self._normal_equations(features, targets, len(pyramid.geometry), node)
        old = self._recall(f"{name}_gram", new[0].shape), self._recall(f"{name}_cross", new[1].shape)
        sums = self.add(f"{name}_gram", new[0], keep), self.add(f"{name}_cross", new[1], keep)
        if usable is not None and not usable.all():
            new, old, sums = ((g * np.outer(usable, usable), c * usable) for g, c in (new, old, sums))
        levels = [*pyramid.levels[0 if domain_wide else 1 :], *[None] * (len(pyramid.geometry) > 1)]
        losses = self._recall(f"{name}_losses", (len(levels), self.shape[1], len(_PENALTIES)))
        gap = self._recall(f"{name}_gap", losses.shape[:2])

        scores = np.zeros_like(losses)
        for i, (before, candidates) in enumerate(_descend(*old, levels, hedge(losses, gap))):
            misfit = new[1] - np.einsum("nltij,nltj->nlti", new[0], before)
            scores[i] = np.einsum(
                "nltci,nltci->lc", candidates, candidates @ new[0] - 2 * misfit[..., None, :]
            )
        memory = self.keep(None)
        gap = self.add(f"{name}_gap", hedging_cost(losses, gap, scores), memory)
        choice = hedge(self.add(f"{name}_losses", scores, memory), gap)

        coefficients = np.zeros_like(sums[1])
        for _ in _descend(*sums, levels, choice, coefficients):
            pass
        return coefficients if node is None else coefficients[node]

    def _recall(self, name: str, shape: tuple[int, ...]) -> Floats:
        earlier = self.memory.get(name)
        return earlier if earlier is not None and earlier.shape == shape else np.zeros(shape)

    def _normal_equations(
        self, features: Floats, targets: Floats, n_nodes: int, node: Integers | None
    ) -> tuple[Floats, Floats]:
        n_layers, elements = self.shape[1], self.operator.indices.astype(np.int64)
        if node is not None:
            elements = node[elements // n_layers] * n_layers + elements % n_layers
        # Observations of one point at one time share their forecast's error, so they count once.
        shares = self._shares / np.maximum(np.bincount(elements, self._shares)[elements], 1)
        features = np.broadcast_to(features, (*targets.shape, features.shape[-1])).astype(float, order="C")
        gram, cross = normal_equations(
            elements, self._samples, shares, features, targets.copy(), n_nodes * n_layers
        )
        return gram.reshape(n_nodes, n_layers, *gram.shape[1:]), cross.reshape(
            n_nodes, n_layers, *cross.shape[1:]
        )


Level = tuple[sparse.csr_array, sparse.csr_array] | None


def _descend(
    gram: Floats, cross: Floats, levels: list[Level], choice: Floats, total: Floats | None = None
) -> Iterator[tuple[Floats, Floats]]:
    """For each level, yield the coefficients so far and its candidate corrections; then add their mixture."""
    total = np.zeros_like(cross) if total is None else total
    observed = (gram[..., 0, 0] > 0).astype(float)
    for level, weights in zip(levels, choice, strict=True):
        pooled, misfit = gram, cross - np.einsum("nltij,nltj->nlti", gram, total)
        if level is not None:
            # Averages, not sums: neighbours' errors are too alike to count as more samples.
            points = np.maximum(_apply(level[1], observed), 1)[..., None]
            pooled, misfit = _apply(level[1], gram) / points[..., None], _apply(level[1], misfit) / points
        size = cross.shape[-1]
        candidates = ridge_path(pooled.reshape(-1, size, size), misfit.reshape(-1, size), _PENALTIES)
        candidates = candidates.reshape(*misfit.shape[:-1], -1, size)
        if level is not None:
            candidates = _apply(level[0], candidates)
        yield total, candidates
        total += np.einsum("nltci,lc->nlti", candidates, weights)


def _apply(matrix: sparse.csr_array, array: Floats) -> Floats:
    return np.asarray((matrix @ array.reshape(len(array), -1)).reshape(-1, *array.shape[1:]))
