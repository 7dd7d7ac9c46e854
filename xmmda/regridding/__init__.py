"""Sparse maps between grids, found from their coordinates."""

from xmmda.regridding.construction import open_regridder, regridder
from xmmda.regridding.labelled import Regridder
from xmmda.regridding.masks import without_missing
from xmmda.regridding.matrix import Method, grid_matrix

__all__ = ["Method", "Regridder", "grid_matrix", "open_regridder", "regridder", "without_missing"]
