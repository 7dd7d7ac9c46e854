"""A grid's cells as shapes on the sphere, and the areas that two grids' cells share."""

# No library serves: ESMPy has no official package on PyPI, Shapely works in a plane, and spherely has no
# spatial index and no edges along a parallel.

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.polygons import box_overlaps, measure, polygon_overlaps
from xmmda.regridding.lines import Line

# Edges that coincide leave an overlap as wide as rounding. This is 6 µm, and 4,500 roundings.
_SLIVER = 1e-12
# So many pairs of cells are tried at a time, to bound the memory.
_BLOCK = 2**20

Overlaps = Iterator[tuple[Integers, Integers, Floats]]


class Polygons:
    """Cells whose edges are great circles, as from `inferred_cells`.

    ``cell_of`` is the cell of each of the grid's points. The cells of copies are given no area.
    """

    def __init__(self, corners: Floats, starts: Integers, cell_of: Integers) -> None:
        self.corners = np.ascontiguousarray(corners)
        self.starts = starts
        self.cell_of = cell_of
        self.point_of = np.arange(len(cell_of))
        signed, self.centres, self.radii = measure(self.corners, starts)
        self.signs = np.sign(signed)
        # Beyond a hemisphere, corners do not say which side of them is the cell.
        is_cell = (cell_of == self.point_of) & (self.radii < np.sqrt(2))
        self.areas = np.where(is_cell & (np.abs(signed) > _SLIVER * self.radii), np.abs(signed), 0)
        self.used = np.flatnonzero(self.areas)

    def area_at(self, places: Floats) -> Floats:
        """The area of the nearest cell; NaN far from all."""
        tree = KDTree(self.centres[self.used], balanced_tree=False, compact_nodes=False)
        _, nearest = tree.query(places, distance_upper_bound=self.radii[self.used].max())
        return np.asarray(np.append(self.areas[self.used], np.nan)[nearest])


class Boxes:
    """The distinct cells of a rectilinear grid, whose edges are meridians and parallels."""

    def __init__(self, latitude: Line, longitude: Line) -> None:
        self.latitude = latitude
        self.longitude = longitude
        self.parallels = np.sin(np.radians(np.column_stack(latitude.cells)))
        self.meridians = np.radians(np.column_stack(longitude.cells))
        self.areas = np.outer(np.diff(self.parallels), np.diff(self.meridians)).ravel()
        self.used = np.flatnonzero(self.areas)
        self.point_of = np.add.outer(latitude.order * len(longitude.values), longitude.order).ravel()
        self.cell_of = self._cell(latitude.ranks[:, None], longitude.ranks).ravel()

    @property
    def centres(self) -> Floats:
        z = self.parallels.mean(axis=1)[:, None]
        across = np.sqrt(1 - z**2) * np.exp(1j * self.meridians.mean(axis=1))
        return np.stack(np.broadcast_arrays(across.real, across.imag, z), axis=-1).reshape(-1, 3)

    def area_at(self, places: Floats) -> Floats:
        """The area of the cell that holds each place; NaN outside all."""
        ranks = []
        for line, angles in zip((self.latitude, self.longitude), _angles(places), strict=True):
            points, weights = line.nearest(np.degrees(angles))
            ranks.append(np.where(weights > 0, line.ranks[points], -1).ravel())
        return np.asarray(np.append(self.areas, np.nan)[self._cell(*ranks)])

    def _cell(self, row: Integers, column: Integers) -> Integers:
        return np.where((row < 0) | (column < 0), -1, row * len(self.meridians) + column)


Cells = Polygons | Boxes


def shared_areas(source: Cells, target: Cells, wanted: Integers) -> sparse.csr_array:
    """The overlaps (target cell, source cell) of the ``wanted`` target cells. One side is polygons."""
    shape = len(target.areas), len(source.areas)
    if not len(wanted):
        return sparse.csr_array(shape)
    if isinstance(target, Boxes):
        assert isinstance(source, Polygons)
        parts = [(box, cell, area) for cell, box, area in _with_boxes(source, source.used, target)]
    elif isinstance(source, Boxes):
        parts = list(_with_boxes(target, wanted, source))
    else:
        parts = list(_with_polygons(target, wanted, source))
    rows, columns, areas = (np.concatenate(each) for each in zip(*parts, strict=True))
    kept = np.isin(rows, wanted, kind="table")
    return sparse.csr_array((areas[kept], (rows[kept], columns[kept])), shape=shape)


def _angles(places: Floats) -> tuple[Floats, Floats]:
    return np.arcsin(places[:, 2].clip(-1, 1)), np.arctan2(places[:, 1], places[:, 0])


def _with_boxes(polygons: Polygons, cells: Integers, boxes: Boxes) -> Overlaps:
    # Two hemispheres can bound no more than half a turn, so wide columns are taken in parts.
    parts = int(np.diff(boxes.meridians).max() // (np.pi / 2)) + 1
    edges = np.linspace(boxes.meridians[:, 0], boxes.meridians[:, 1], parts + 1, axis=1)
    meridians = np.column_stack([edges[:, :-1].ravel(), edges[:, 1:].ravel()])

    latitude, longitude = _angles(polygons.centres[cells])
    radius = 2 * np.arcsin(polygons.radii[cells] / 2)
    south, north = np.sin(np.clip([latitude - radius, latitude + radius], -np.pi / 2, np.pi / 2))
    first_row = np.searchsorted(boxes.parallels[:, 1], south, side="right")
    heights = (np.searchsorted(boxes.parallels[:, 0], north) - first_row).clip(0)
    sine = np.sin(radius) / np.cos(latitude)
    reach = np.where(sine < 1, np.arcsin(sine.clip(max=1)), np.pi)
    west = (longitude - reach - meridians[0, 0]) % (2 * np.pi) + meridians[0, 0]
    twice = np.vstack([meridians, meridians + 2 * np.pi])
    first_column = np.searchsorted(twice[:, 1], west, side="right")
    widths = (np.searchsorted(twice[:, 0], west + 2 * reach) - first_column).clip(0, len(meridians))

    counts = heights * widths
    for block in np.split(np.arange(len(cells)), np.flatnonzero(np.diff(counts.cumsum() // _BLOCK)) + 1):
        which = np.repeat(block, counts[block])
        position = np.arange(len(which)) - np.searchsorted(which, which)
        across, up = np.divmod(position, heights[which])
        columns = (first_column[which] + across) % len(meridians)
        rows = first_row[which] + up
        ours = cells[which]
        areas = box_overlaps(
            polygons.corners, polygons.starts, meridians, boxes.parallels, ours, columns, rows
        )
        areas *= polygons.signs[ours]
        kept = areas > _SLIVER * polygons.radii[ours]
        yield ours[kept], (rows * len(boxes.meridians) + columns // parts)[kept], areas[kept]


def _with_polygons(polygons: Polygons, cells: Integers, others: Polygons) -> Overlaps:
    trees = list(_by_size(others, others.used, len(others.used)))
    # A cell meets a dozen caps of its own size.
    for group, tree, radius in _by_size(polygons, cells, _BLOCK // 12):
        for other_group, other_tree, other_radius in trees:
            near = tree.sparse_distance_matrix(other_tree, radius + other_radius, output_type="ndarray")
            ours = group[near["i"]]
            theirs = other_group[near["j"]]
            meet = near["v"] < polygons.radii[ours] + others.radii[theirs]
            ours = ours[meet]
            theirs = theirs[meet]
            areas = polygon_overlaps(
                others.corners, others.starts, polygons.corners, polygons.starts, theirs, ours
            )
            areas *= polygons.signs[ours] * others.signs[theirs]
            kept = areas > _SLIVER * np.minimum(polygons.radii[ours], others.radii[theirs])
            yield ours[kept], theirs[kept], areas[kept]


def _by_size(polygons: Polygons, cells: Integers, most: int) -> Iterator[tuple[Integers, KDTree, float]]:
    """Groups of cells whose radii are within a factor of 2, so that no large cell widens every search."""
    radii = polygons.radii[cells]
    octaves = np.log2(radii.max() / radii.clip(np.median(radii))).astype(int)
    for octave in np.unique(octaves):
        alike = cells[octaves == octave]
        for group in np.array_split(alike, -(-len(alike) // most)):
            tree = KDTree(polygons.centres[group], balanced_tree=False)
            yield group, tree, float(polygons.radii[group].max())
