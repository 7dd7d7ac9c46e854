"""Cutting a large state into bands of places that fit in memory one at a time."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from xmmda.grids.geometry import Geometry
from xmmda.grids.space import Space
from xmmda.kernels.arrays import Floats, Integers

TILE_VALUES = 2_000_000


@dataclass(frozen=True, eq=False)
class Tile:
    """``places`` is the ``core`` with its halo, in order, and ``pieces`` says which tiles hold them."""

    core: slice
    places: Integers | slice
    pieces: dict[int, Integers | slice]
    low: Floats
    high: Floats

    @property
    def core_in_places(self) -> slice:
        start = 0 if isinstance(self.places, slice) else int(np.searchsorted(self.places, self.core.start))
        return slice(start, start + self.core.stop - self.core.start)

    def gap_to(self, low: Floats, high: Floats, geometry: Geometry, stretch: Floats) -> Floats:
        """The least stretched distance from the core's bounding box to other boxes, or points."""
        between = np.abs(geometry.offsets((self.low + self.high) / 2, (low + high) / 2))
        gaps = np.maximum(between - (self.high - self.low + high - low) / 2, 0)
        return np.asarray(np.linalg.norm(gaps * stretch, axis=-1))


def tile_edges(space: Space, members: int) -> Integers:
    """Bands of whole rows, all but the last of one size, as the chunks of a file are."""
    n_places, field = space.shape[0], space.grids[0]
    if len(space.grids) > 1 or not field.place_dims:
        return np.array([0, n_places])
    rows = field.template.shape[0]
    count = -(-space.size * members // TILE_VALUES)
    return np.append(np.arange(0, rows, -(-rows // count)), rows) * (n_places // rows)


def make_tiles(geometry: Geometry, edges: Integers, neighbours: int) -> list[Tile]:
    """Tiles whose halos hold each place's nearest ``neighbours``."""
    tiles = []
    for i, (start, stop) in enumerate(pairwise(edges.tolist())):
        core = slice(start, stop)
        places: Integers | slice = core
        pieces: dict[int, Integers | slice] = {i: slice(None)}
        if neighbours:
            places = geometry.halo(core, neighbours)
            cuts = np.searchsorted(places, edges)
            pieces = {j: places[a:b] - edges[j] for j, (a, b) in enumerate(pairwise(cuts)) if b > a} | pieces
        tiles.append(
            Tile(core, places, pieces, geometry.points[core].min(axis=0), geometry.points[core].max(axis=0))
        )
    return tiles
