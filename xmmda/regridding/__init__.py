"""Sparse maps between grids, found from their coordinates."""

from xmmda.regridding.masks import without_missing
from xmmda.regridding.matrix import Method, grid_matrix

__all__ = ["Method", "grid_matrix", "without_missing"]
