"""The errors' correlation between places, as a mixture of Gaussian functions of distance."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import nnls

from xmmda.grids.geometry import Geometry
from xmmda.kernels.arrays import Floats, ratio
from xmmda.kernels.noise import correlated_noise
from xmmda.learning.errors import running_sum
from xmmda.learning.pooling import Record, gathered
from xmmda.learning.samples import Samples


def lengths(geometry: Geometry) -> Floats:
    """The correlation lengths that a compact Q mixes. The first is as good as white."""
    return np.append(geometry.spacing / 4, geometry.lags[::2])


def length_correlations(geometry: Geometry) -> Floats:
    """(lag, length)."""
    return np.exp(-0.5 * (geometry.lags[:, None] / lengths(geometry)) ** 2)


class Lengths:
    """The fit of such a mixture to the errors of some targets."""

    def __init__(self, name: str, target: str) -> None:
        self._squares = running_sum(f"{name}_squares", "sums of squared innovations", "layer", target, "sum")
        self._products = running_sum(
            f"{name}_products", "covariance and variance by distance", "moment", "lag", target
        )
        self.quantities = self._squares, self._products

    def update(self, samples: Samples, misses: Floats, rate: float | None) -> Floats:
        """Each length's share (target, length), after these misses (sample, target)."""
        columns = samples.place, samples.layer, misses, samples.noise
        part = tuple(each[samples.own] for each in columns)
        return samples.attempt.pool(self._products, self._fitted, part, samples.shape[1], samples.keep(rate))

    def _fitted(self, record: Record, parts: Sequence[tuple[Any, ...]], layers: int, keep: float) -> Floats:
        (place, layer, misses, noise), geometry = gathered(parts), record.pyramid.geometry
        known, sums = np.isfinite(misses), np.zeros((layers, misses.shape[1], 2))
        np.add.at(sums, layer, np.stack([known, np.where(known, misses**2, 0)], axis=-1))
        sums = record.add([sums], self._squares, keep)
        scale = np.sqrt(ratio(sums[..., 0], sums[..., 1]))[layer]

        first, second, lag = record.pyramid.pairs(np.unique(place))
        paired, pairs = np.unique([first, second], return_inverse=True)
        (first, second), used = pairs.reshape(2, -1), np.isin(place, paired)
        fields = np.full((2, len(paired), layers, misses.shape[1]), np.nan)
        moments = np.array([misses * scale, (misses**2 - noise[:, None]) * scale**2])
        fields[:, paired.searchsorted(place[used]), layer[used]] = moments[:, used]
        products = np.stack(
            [fields[0, first] * fields[0, second], (fields[1, first] + fields[1, second]) / 2]
        )
        at_lag = (lag == np.arange(len(geometry.lags))[:, None]).astype(float)
        covariance, variance = record.add([at_lag @ np.nansum(products, axis=2)], self._products, keep)

        shapes = length_correlations(geometry)
        shares = np.zeros((misses.shape[1], shapes.shape[1]))
        for target in range(len(shares)):
            trust = np.sqrt(ratio(np.maximum(variance[:, target], 0), variance[:, target].max()))
            correlation = np.clip(ratio(covariance[:, target], variance[:, target]), -1, 1)
            # The white part takes what the others leave.
            shares[target, 1:] = nnls(shapes[:, 1:] * trust[:, None], correlation * trust, maxiter=1000)[0]
            shares[target, 0] = max(1 - shares[target].sum(), 0)
        return np.asarray(shares / shares.sum(axis=1, keepdims=True))


def unit_noise(
    whole: Geometry,
    part: Geometry,
    shares: Floats | None,
    shape: tuple[int, ...],
    rng: np.random.Generator,
    along: Floats | None = None,
) -> Floats:
    """Noise (place, layer, member) on a part of the grid, correlated as ``shares`` of each length say.

    Two draws from the same ``rng`` have the correlation ``exp(-|Δ along|)`` in each layer.
    """
    if len(whole) == 1 and along is None:
        return rng.standard_normal(shape)
    ladder = lengths(whole)
    shares = np.eye(len(ladder))[0] if shares is None else shares
    times = None if along is None else np.repeat(along, shape[2])
    noise = correlated_noise(part.points, part.periods, ladder, shares, shape[1] * shape[2], rng, times)
    return noise.reshape(shape)
