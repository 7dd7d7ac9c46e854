"""Cutting a large state into bands of places that fit in memory one at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import dask
import numpy as np
from dask.system import CPU_COUNT

from xmmda.grids.geometry import Geometry
from xmmda.grids.space import Space
from xmmda.kernels.arrays import Floats, Integers

TILE_VALUES = 2_000_000

# The bands that hold some places, in order, and the places' rows in each.
Rows = dict[int, Integers | slice]


@dataclass(frozen=True, eq=False)
class Tile:
    """A band of places, the ``core``, and its bounding box. ``places`` adds its halo, in order."""

    core: slice
    places: Integers | slice
    rows: Rows
    low: Floats
    high: Floats

    @property
    def core_in_places(self) -> slice:
        start = 0 if isinstance(self.places, slice) else int(np.searchsorted(self.places, self.core.start))
        return slice(start, start + self.core.stop - self.core.start)

    def gap_to(self, low: Floats, high: Floats, geometry: Geometry, stretch: Floats | float = 1.0) -> Floats:
        """The least stretched distance from the core's bounding box to other boxes, or points."""
        between = np.abs(geometry.offsets((self.low + self.high) / 2, (low + high) / 2))
        gaps = np.maximum(between - (self.high - self.low + high - low) / 2, 0)
        return np.asarray(np.linalg.norm(gaps * stretch, axis=-1))


def band_edges(space: Space, members: int) -> Integers:
    """Bands of whole rows of each grid, all but its last of one size, as the chunks of a file are."""
    if space.size * members <= TILE_VALUES:
        return np.array([0, space.shape[0]])
    starts = []
    for grid in space.grids:
        places, rows = grid.shape[0], grid.template.shape[0] if grid.place_dims else 1
        count = -(-places * space.shape[1] * members // TILE_VALUES)
        starts.append(grid.places.start + np.arange(0, rows, -(-rows // count)) * (places // rows))
    return np.append(np.sort(np.concatenate(starts)), space.shape[0])


def rows_in_bands(places: Integers, edges: Integers) -> Rows:
    cuts = np.searchsorted(places, edges)
    return {j: places[a:b] - edges[j] for j, (a, b) in enumerate(pairwise(cuts)) if b > a}


def joined(bands: Sequence[Floats], rows: Rows) -> Floats:
    """The values at some places, from the bands that hold them."""
    return np.concatenate([band[own] for band, own in zip(bands, rows.values(), strict=True)])


def make_tiles(geometry: Geometry, edges: Integers, neighbours: int) -> list[Tile]:
    """Tiles whose halos hold each place's nearest ``neighbours``."""
    tiles, threads = [], dask.config.get("num_workers", None) or CPU_COUNT
    for i, (start, stop) in enumerate(pairwise(edges.tolist())):
        core = slice(start, stop)
        places: Integers | slice = core
        rows: Rows = {i: slice(None)}
        if neighbours:
            places = geometry.halo(core, neighbours, threads)
            rows = rows_in_bands(places, edges) | rows
        points = geometry.points[core]
        tiles.append(Tile(core, places, rows, points.min(axis=0), points.max(axis=0)))
    return tiles


def tiles_within(
    tiles: Sequence[Tile], reach: float, geometry: Geometry, stretch: Floats | float = 1.0
) -> list[list[int]]:
    """For each tile, those that may have a place within ``reach`` of its own."""
    lows, highs = np.array([tile.low for tile in tiles]), np.array([tile.high for tile in tiles])
    # A place at just that distance must not be lost to rounding.
    reach += 1e-9 * geometry.extent
    return [np.flatnonzero(tile.gap_to(lows, highs, geometry, stretch) <= reach).tolist() for tile in tiles]
