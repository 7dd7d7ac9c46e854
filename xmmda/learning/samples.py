"""One time's observations, and the running sums that they are added to."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from xmmda.kernels.arrays import Floats, Integers, ratio
from xmmda.kernels.ridge import normal_equations, posterior, trial
from xmmda.learning.pyramid import PENALTIES, Level, Pyramid, Shrinkage, along_places, descend, prior_odds

SLOWEST_RATE = 1e-3
_SHARPENINGS = 3

# Coefficients without this time and the one before, and with them.
Pair = tuple[Floats, Floats]


class Samples:
    """Observations as samples of the state, whose operator's rows sum to one.

    ``sums`` holds the earlier running sums, and is updated in place.
    """

    def __init__(
        self,
        operator: sparse.csr_array,
        values: Floats,
        noise: Floats,
        pyramid: Pyramid,
        sums: dict[str, Floats],
        count: int,
    ) -> None:
        self.operator, self.values, self.noise = operator, values, noise
        self.pyramid, self.sums, self.count = pyramid, sums, count
        self.shape = len(pyramid.geometry), operator.shape[1] // len(pyramid.geometry)
        self._samples = np.repeat(np.arange(len(values)), np.diff(operator.indptr))
        weights = np.abs(operator.data)
        self._shares = weights / np.maximum.reduceat(weights, operator.indptr[:-1])[self._samples]
        element = np.empty(len(values), int)
        element[self._samples[self._shares == 1]] = operator.indices[self._shares == 1]
        self.place, self.layer = np.divmod(element, self.shape[1])

    def apply(self, field: Floats) -> Floats:
        """H of a field (place, layer, ...)."""
        equivalents = self.operator @ field.reshape(self.operator.shape[1], -1)
        return np.asarray(equivalents.reshape(len(self.values), *field.shape[2:]))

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
        self.sums[name] = keep * self._recall(name, new.shape) + new
        return self.sums[name]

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
        about: Pair | None = None,
        regional: bool = False,
    ) -> Floats:
        """Coefficients (place, layer, target, feature) from samples (observation, target[, feature]).

        Features must be scaled so that a sample is worth about one. Those with a zero in ``usable`` are
        recorded but not fitted. ``about`` is what to shrink towards in place of zero. On a large grid only
        the first feature is fitted point by point, and none if ``regional``.
        """
        features = np.broadcast_to(features, (*targets.shape, features.shape[-1]))
        if (coarse := self.pyramid.coarse) is None:
            new = self._equations(features, targets)
            return self._fit(name, new, keep, self.pyramid.levels, expected, usable, about)[1]

        left = targets if about is None else targets - (features * self.apply(about[1])).sum(axis=-1)
        new = self._equations(features, left, coarse.node)
        on_nodes = self._fit(f"{name}_regional", new, keep, coarse.pyramid.levels, expected, usable, None)
        before, after = (along_places(coarse.back, on_nodes[i]) + (about[i] if about else 0) for i in (0, 1))
        if not regional:
            left = targets - (features * self.apply(after))[..., 1:].sum(axis=-1)
            new, local = self._equations(features[..., :1], left), Shrinkage(expected.local, expected.local)
            after[..., :1] = self._fit(
                name, new, keep, [None], local, None, (before[..., :1], after[..., :1])
            )[1]
        return after

    def _fit(
        self,
        name: str,
        new: Floats,
        keep: float,
        levels: Sequence[Level],
        expected: Shrinkage,
        usable: Floats | None,
        about: Pair | None,
    ) -> Pair:
        # Errors persist, so candidates are tried without the latest time, which would flatter them.
        older = self._recall(f"{name}_older", new.shape)
        sums: Floats = self.add(f"{name}_older", keep * self._recall(f"{name}_latest", new.shape), keep) + new
        self.sums[f"{name}_latest"] = new
        if usable is not None and not usable.all():
            new, older, sums = (each * np.outer(usable, np.append(usable, 1)) for each in (new, older, sums))

        prior, starts = prior_odds(expected, len(levels)), about or (0.0, 0.0)
        record = self._recall(f"{name}_record", (5, len(levels), self.shape[1], len(PENALTIES)))
        trials: list[Floats] = []
        choice = posterior(prior, record, self.count)
        before = descend(older, levels, choice, starts[0], lambda *level: trials.append(trial(new, *level)))
        lasting = self.keep(None) ** np.array([1, 1, 2, 2, 2])[:, None, None, None]
        record = self.add(f"{name}_record", np.stack(trials, axis=1), lasting)
        return before, descend(sums, levels, posterior(prior, record, self.count), starts[1])

    def _recall(self, name: str, shape: tuple[int, ...]) -> Floats:
        earlier = self.sums.get(name)
        return earlier if earlier is not None and earlier.shape == shape else np.zeros(shape)

    def _equations(self, features: Floats, targets: Floats, node: Integers | None = None) -> Floats:
        """The normal equations at each place, or at each ``node``."""
        (n_nodes, n_layers), elements = self.shape, self.operator.indices.astype(np.int64)
        if node is not None:
            n_nodes, elements = node.max() + 1, node[elements // n_layers] * n_layers + elements % n_layers
        # Observations of one point at one time share their forecast's error, so they count once.
        shares = self._shares / np.maximum(np.bincount(elements, self._shares)[elements], 1)
        samples = features.astype(float, order="C"), targets.astype(float, order="C")
        sums = normal_equations(elements, self._samples, shares, *samples, n_nodes * n_layers)
        return sums.reshape(n_nodes, n_layers, *sums.shape[1:])
