"""Boxes of places that share their observations, as in optimal interpolation (Lorenc, 1981).

A box is halved until the observations nearest to its centre also surround its corners. Boxes lie on a lattice
that is fixed in space, so that a tile finds the same ones as the whole state.

Where a dense cluster of observations borders on a sparse network, the boxes can leave faint steps in the
analysis.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xmmda.grids.geometry import Geometry
from xmmda.grids.localisation import Localisation
from xmmda.inputs.observation_vector import ObservationVector
from xmmda.kernels.arrays import Floats, Integers

# The most observations that a value is analysed with, which bounds its cost.
MOST_LOCAL_OBSERVATIONS = 200
# Fewer of one layer would not surround a box.
_FEWEST_OF_LAYER = 32
# A box's observations reach at least this many times as far as its corners.
_MARGIN = 1.5
# In spacings. Smaller boxes cost more than their values do, so only dense observations call for them.
_SMALL_BOX = 16
_SAMPLED_PLACES = 1000


class Quota(NamedTuple):
    """The state's ``layers`` that take so many observations of each layer, by its number."""

    layers: Integers
    counts: dict[int, int]


@dataclass(frozen=True, eq=False)
class Boxes:
    """For the observations of one time. ``localisation`` is the whole state's."""

    localisation: Localisation
    quotas: Sequence[Quota]

    @classmethod
    def of(cls, elements: Integers, localisation: Localisation, correlation: Floats, most: int) -> Boxes:
        """Each layer takes the ``most`` observations from the layers that it is most correlated with.

        ``elements`` are the values that are observed.
        """
        counts = np.bincount(elements % len(correlation), minlength=len(correlation))
        groups: dict[tuple[tuple[int, int], ...], list[int]] = {}
        for layer, (taper, own) in enumerate(zip(localisation.layer_taper, correlation, strict=True)):
            order = np.argsort(-np.abs(taper * own), kind="stable")
            order = order[(taper * counts)[order] > 0]
            order = np.sort(order[np.minimum(counts[order], _FEWEST_OF_LAYER).cumsum() <= most])
            quotas = _shared(counts[order], most)
            groups.setdefault(tuple(zip(order.tolist(), quotas.tolist(), strict=True)), []).append(layer)
        return cls(
            localisation, [Quota(np.array(layers), dict(own)) for own, layers in groups.items() if own]
        )

    def reach(self, network: ObservationVector) -> float:
        """A distance from any place within which its box's observations lie."""
        geometry, is_usable = self.localisation.geometry, network.is_usable
        layer = network.element[is_usable] % len(self.localisation.layer_taper)
        places = geometry.points[np.linspace(0, len(geometry) - 1, _SAMPLED_PLACES).astype(int)]
        farthest = 0.0
        for own, peers in self._peers(network.points[is_usable], layer).items():
            count = max(quota.counts.get(own, 0) for quota in self.quotas)
            farthest = max(farthest, peers[1].tree.query(places, k=[count + 1])[0].max())
        return min(2 * _MARGIN * farthest, self.localisation.reach + 2 * self._widest)

    def around(
        self, places: Floats, observed: Floats, layer: Integers
    ) -> Iterator[tuple[Integers, Integers, Integers]]:
        """Each box's places, layers and observations, from the points of both and the latter's ``layer``."""
        places, peers = places * self.localisation.stretch, self._peers(observed, layer)
        for quota in self.quotas:
            sets = [(*peers[own], count) for own, count in quota.counts.items() if own in peers]
            for members, rows in self._halved(places, sets) if sets else ():
                yield members, quota.layers, rows

    def _halved(
        self, places: Floats, sets: Sequence[tuple[Integers, Geometry, int]]
    ) -> Iterator[tuple[Integers, Integers]]:
        geometry, reach = self.localisation.geometry, self.localisation.reach
        if np.isinf(reach) and all(len(rows) <= count for rows, _, count in sets):
            yield np.arange(len(places)), np.concatenate([rows for rows, *_ in sets])
            return
        origin = geometry.corner
        sides = np.full(len(origin), 2 * max(geometry.extent, geometry.periods.max(), geometry.spacing))
        sides *= np.sqrt(1.01)  # Or a regular grid's places would lie on the boxes' edges.
        left, box, centres = np.arange(len(places)), np.zeros(len(places), int), (origin + sides / 2)[None]
        while len(left):
            corner, searched = float(np.linalg.norm(sides)) / 2, geometry.at(centres).points
            is_crowded, is_reached, found = np.zeros(len(centres), bool), np.zeros(len(centres), bool), []
            for rows, peers, count in sets:
                distances, nearest = peers.tree.query(
                    searched, count + 1, distance_upper_bound=reach + corner
                )
                is_crowded |= distances[:, -1] < _MARGIN * corner
                is_reached |= np.isfinite(distances[:, 0])
                found.append(np.append(rows, -1)[nearest[:, :-1]])
            is_halved = (is_crowded & (corner > geometry.spacing / 4)) | (
                is_reached & (corner > self._widest)
            )
            is_done = (is_reached & ~is_halved)[box]
            order = np.argsort(box[is_done], kind="stable")
            numbers, starts = np.unique(box[is_done][order], return_index=True)
            for members, rows in zip(
                np.split(left[is_done][order], starts[1:]), np.hstack(found)[numbers], strict=False
            ):
                yield members, rows[rows >= 0]

            left, box, axis = left[is_halved[box]], box[is_halved[box]], int(sides.argmax())
            box = 2 * box + (places[left, axis] >= centres[box, axis])
            is_filled = np.bincount(box, minlength=2 * len(centres)) > 0
            sides[axis] /= 2
            centres = centres.repeat(2, axis=0)
            centres[:, axis] += np.resize([-0.5, 0.5], len(centres)) * sides[axis]
            box, centres = (is_filled.cumsum() - 1)[box], centres[is_filled]

    def _peers(self, points: Floats, layer: Integers) -> dict[int, tuple[Integers, Geometry]]:
        """The observations of each layer, and where they are."""
        geometry, stretch = self.localisation.geometry, self.localisation.stretch
        rows = {own: np.flatnonzero(layer == own) for own in np.unique(layer).tolist()}
        return {own: (each, geometry.at(points[each] * stretch)) for own, each in rows.items()}

    @property
    def _widest(self) -> float:
        """The most from a box's centre to its corner, so that a taper also limits what a tile needs."""
        return max(self.localisation.reach, _SMALL_BOX * self.localisation.geometry.spacing)


def _shared(counts: Integers, most: int) -> Integers:
    """Equal parts of the ``most``, of which what one does not need goes to the others."""
    if counts.sum() <= most:
        return counts
    levels = np.arange(1, most + 1)
    return counts.clip(max=int(levels[np.minimum(counts, levels[:, None]).sum(axis=1) <= most].max()))
