"""Cutting a large state into bands of places that fit in memory one at a time.

A tile is at least one row of the reference grid with all its layers and members, whatever the input's chunks.
On an unstructured grid whose points are in no spatial order, tiles give the right numbers but save little
memory.
"""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise

import dask
import numpy as np
from dask.system import CPU_COUNT

from xmmda.enkf.learning.network import Extent
from xmmda.grids.geometry import Geometry
from xmmda.grids.space import Space
from xmmda.inputs.observation_record import ObservationRecord
from xmmda.kernels.arrays import Floats, Integers

TILE_VALUES = 2_000_000
SHARED_TILES = 4

# The bands that hold some places, in order, and the places' rows in each.
Rows = dict[int, Integers | slice]


@dataclass(frozen=True, eq=False)
class Tile:
    """A band of places with its halo, the bands that those lie in, and the band's bounding box.

    It has a ``geometry`` of its own if that will serve many times.
    """

    extent: Extent
    rows: Rows
    low: Floats
    high: Floats
    geometry: Geometry | None

    @property
    def core(self) -> slice:
        return self.extent.core

    def gap_to(self, low: Floats, high: Floats, geometry: Geometry, stretch: Floats | float = 1.0) -> Floats:
        """The least stretched distance from the core's bounding box to other boxes, or points."""
        between = np.abs(geometry.offsets((self.low + self.high) / 2, (low + high) / 2))
        gaps = np.maximum(between - (self.high - self.low + high - low) / 2, 0)
        return np.asarray(np.linalg.norm(gaps * stretch, axis=-1))


def band_edges(space: Space, members: int, fewest: int = 1) -> Integers:
    """Bands of whole rows of each grid, all but its last of one size, as the chunks of a file are."""
    if space.size * members <= TILE_VALUES and fewest == 1:
        return np.array([0, space.shape[0]])
    starts = []
    for grid in space.grids:
        places, rows = grid.shape[0], grid.template.shape[0] if grid.place_dims else 1
        count = max(-(-places * space.shape[1] * members // TILE_VALUES), fewest * places // space.shape[0])
        starts.append(grid.places.start + np.arange(0, rows, -(-rows // count)) * (places // rows))
    return np.append(np.sort(np.concatenate(starts)), space.shape[0])


def bands_for_threads(space: Space, members: int) -> int:
    """A state that would fit in one tile is cut in a few, so that threads can share its times."""
    return int(np.clip(SHARED_TILES * 2 * space.size * members // TILE_VALUES, 1, SHARED_TILES))


def times_at_once(edges: Integers, values: int) -> int:
    """As many as fill the largest band, with so many ``values`` at a place."""
    return max(int(TILE_VALUES // (np.diff(edges).max() * values)), 1)


def rows_in_bands(places: Integers, edges: Integers) -> Rows:
    cuts = np.searchsorted(places, edges)
    return {j: places[a:b] - edges[j] for j, (a, b) in enumerate(pairwise(cuts)) if b > a}


def joined(bands: Sequence[Floats], rows: Rows, axis: int = 0) -> Floats:
    """The values at some places, from the bands that hold them."""
    index = [slice(None)] * axis
    return np.concatenate([band[*index, own] for band, own in zip(bands, rows.values(), strict=True)], axis)


def make_tiles(
    space: Space, edges: Integers, neighbours: int, observed: ObservationRecord | None, *, keep: bool
) -> list[Tile]:
    """Tiles that hold all that their own observations read, and the nearest ``neighbours`` of all that."""
    geometry = space.geometry

    def tile(i: int) -> Tile:
        start, stop = edges[i : i + 2].tolist()
        places: Integers = np.arange(start, stop)
        if observed:
            places = np.union1d(places, observed.read_with(slice(start, stop)))
        places, part = geometry.around(places, neighbours, keep=keep) if neighbours else (places, None)
        rows, points = rows_in_bands(places, edges) | {i: slice(None)}, geometry.points[start:stop]
        extent = Extent(places, slice(start, stop), len(geometry))
        return Tile(extent, rows, points.min(axis=0), points.max(axis=0), part if keep else None)

    # The first builds the table that all of them search.
    first = tile(0)
    with ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT) as pool:
        return [first, *pool.map(tile, range(1, len(edges) - 1))]


def tiles_within(
    tiles: Sequence[Tile], reach: float, geometry: Geometry, stretch: Floats | float = 1.0
) -> list[list[int]]:
    """For each tile, those that may have a place within ``reach`` of its own."""
    lows, highs = np.array([tile.low for tile in tiles]), np.array([tile.high for tile in tiles])
    # A place at just that distance must not be lost to rounding.
    reach += 1e-9 * geometry.extent
    return [np.flatnonzero(tile.gap_to(lows, highs, geometry, stretch) <= reach).tolist() for tile in tiles]
