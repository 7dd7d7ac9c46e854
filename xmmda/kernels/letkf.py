"""The local ensemble transform Kalman filter (Hunt et al., 2007), without eigendecompositions.

At a point with anomalies ``x``, and ``A = I + Yᵀ W Y`` for the tapered observations near it, the analysis
needs only ``A⁻¹ x`` and ``A^-½ x``. Nearby values share nearly the same observations, so a block of them
takes one Lanczos run together. Where many values have the same ``A``, it is cheaper to form ``A^-½`` itself.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xmmda.kernels import lanczos
from xmmda.kernels.arrays import Floats, Integers, aligned_zeros, compiled
from xmmda.kernels.blocks import LANES, Regions, Tapers, tapers
from xmmda.kernels.inverse_root import inverse_root
from xmmda.kernels.members import Ensemble
from xmmda.kernels.taper import Sites
from xmmda.kernels.threads import cached_property

_BLOCKS_AT_ONCE, _TAPERS_AT_ONCE = 32, 50_000


def exact_transform(seen: Floats, departures: Floats) -> tuple[Floats, Floats]:
    """The weights ``A⁻¹ Yᵀ d`` for the mean and the transform ``A^-½``, with no taper."""
    values, vectors = np.linalg.eigh(seen.T @ seen)
    values = 1 + np.maximum(values, 0.0)
    return vectors @ ((departures @ seen) @ vectors / values), (vectors / np.sqrt(values)) @ vectors.T


@dataclass(frozen=True, eq=False)
class LocalAnalysis:
    """Updates ``state``, which is at ``sites``, in place.

    ``seen`` (observation, member) has the departures as a last column, and is divided by ``√((N - 1) r)``.
    """

    state: Ensemble
    sites: Sites
    periods: Floats
    seen: Floats
    regions: Regions
    heights: Floats | None = None
    _by_type: dict[Any, tuple[Floats, Floats, lanczos.Work]] = field(default_factory=dict)

    def update(self, layers: Integers, reaches: Floats, precisions: Sequence[lanczos.Precision]) -> None:
        """Some layers that have the same taper.

        What a Lanczos run cannot solve at one of ``precisions`` goes to the next, and at last to the
        transform.
        """
        regions, places, numbers = self.regions.blocks(len(layers) if precisions else 1)
        for first in range(0, len(regions), self._batch):
            left = np.arange(first, min(first + self._batch, len(regions)))
            for precision in *precisions, None:
                place, layer = places[left], layers[numbers[left]]
                lanes = Sites(self.sites.points[place], self.sites.half_widths[place, layer])
                seen, room, work = self._at(precision or lanczos.DOUBLE)
                heights = np.zeros(place.shape) if self.heights is None else self.heights[place, layer]
                near = tapers(self.regions, regions[left], lanes, heights, reaches, self.periods, room)
                if precision is None:
                    self._transform((place[..., None], layer[..., None] if precisions else layers), near)
                    break
                values = place * self.state.mean.shape[1] + layer
                if not len(left := left[~lanczos.update(self.state, values, seen, near, precision, work)]):
                    break

    def _at(self, precision: lanczos.Precision) -> tuple[Floats, Floats, lanczos.Work]:
        """``seen``, and room for the tapers and the runs, in that precision."""
        if (dtype := precision.shifts.dtype) not in self._by_type:
            most = int(np.diff(self.regions.observation_starts).max())
            with np.errstate(over="ignore"):
                seen = self.seen.astype(dtype, copy=False)
            room = aligned_zeros((most * self._batch, LANES), dtype)
            self._by_type[dtype] = seen, room, lanczos.Work.of(most, self.state.size, dtype)
        return self._by_type[dtype]

    def _transform(self, at: tuple[Integers, Integers], near: Tapers) -> None:
        x = self.state.anomalies[at]
        self.state.mean[at] += _transformed(self.seen, *near, x)
        self.state.anomalies[at] = x

    @cached_property
    def _batch(self) -> int:
        """How many blocks are taken at once."""
        most = np.diff(self.regions.observation_starts).max()
        return int(np.clip(_TAPERS_AT_ONCE // max(most, 1), 1, _BLOCKS_AT_ONCE))


@compiled
def _transformed(
    seen: Floats, starts: Integers, observations: Integers, weights: Floats, x: Floats
) -> Floats:
    """Apply each lane's ``A^-½`` to ``x`` (block, lane, layer, member), and give the mean's increments."""
    members, shifts = x.shape[3], np.zeros(x.shape[:3])
    for block in range(len(x)):
        rows = np.empty((starts[block + 1] - starts[block], members))
        for lane in range(x.shape[1]):
            count, pull = 0, np.zeros(members)
            for entry in range(starts[block], starts[block + 1]):
                if weights[entry, lane] > 0:
                    root, row = np.sqrt(weights[entry, lane]), seen[observations[entry]]
                    for k in range(members):
                        rows[count, k] = root * row[k]
                        pull[k] += weights[entry, lane] * row[members] * row[k]
                    count += 1
            if count:
                transform = inverse_root(rows[:count].T @ rows[:count])
                np.dot(x[block, lane].copy(), transform, x[block, lane])
                np.dot(x[block, lane], transform @ pull, shifts[block, lane])
    return shifts
