"""Interpolation from model levels: up or down each column to a point's own position, and then across."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import sparse

from xmmda.exceptions import InputError, listed
from xmmda.files.places.masks import valid_cells
from xmmda.grids.levels import Positions, stated_positions, vertical_coordinates
from xmmda.grids.space import Field, Space
from xmmda.kernels.arrays import Floats, Integers, ratio
from xmmda.regridding import Method, grid_matrix, without_missing

# DART counts levels from 1, in the file's order.
_LEVEL_NUMBER = "model_level"
_LEAST_COVER = 0.5


@dataclass(frozen=True, eq=False)
class Profiles:
    """``across`` interpolates the state's first level to each point. Its next lies ``stride`` values further.

    ``wanted`` has each point's position, by kind. It goes by the first that is not NaN.
    """

    across: sparse.csr_array
    stride: int
    levels: int
    wanted: dict[str, Floats]

    @classmethod
    def of(cls, space: Space, field: Field, target: xr.DataArray, method: Method) -> Profiles | None:
        """None unless the field is on model levels, and the target is not on the same."""
        formula = space.levels.formulas.get(field.name)
        if formula is None or formula.dim in (*target.dims, *target.coords) or field.sizes[formula.dim] < 2:
            return None
        stated = stated_positions(target, in_ocean=formula.is_ocean)
        if not (stated or formula.is_ocean or _LEVEL_NUMBER in target.coords):
            return None

        def flat(values: xr.Variable) -> Floats:
            return np.asarray(values.set_dims(dict(target.sizes)).values, float).ravel()

        kinds = space.levels.kinds(field)
        wanted = {kind: flat(stated[kind]) for kind in kinds if kind in stated}
        if stated and not wanted:
            raise InputError(
                f"they are placed by {listed(stated)}, and the model's levels by {listed(kinds)}"
            )
        if _LEVEL_NUMBER in target.coords:
            wanted[_LEVEL_NUMBER] = flat(target[_LEVEL_NUMBER].variable)
        if formula.is_ocean:
            is_unsaid = np.all(
                [np.isnan(each) for each in (np.full(target.size, np.nan), *wanted.values())], 0
            )
            wanted["depth"] = np.where(is_unsaid, 0, wanted.get("depth", np.nan))

        level = field.template.isel({formula.dim: 0}, drop=True)
        level = level.drop_vars([name for name in level.coords if formula.dim in field.template[name].dims])
        bare = target.drop_vars([*vertical_coordinates(target), _LEVEL_NUMBER], errors="ignore")
        across = grid_matrix(level, bare, method)
        if (valid := valid_cells(level)) is not None:
            across = without_missing(across, valid.set_dims(dict(level.sizes)).values)
        elements = space.elements(field).reshape(field.template.shape)
        first, second = (elements.take(k, field.dims.index(formula.dim)).ravel() for k in (0, 1))
        entries = across.data, first[across.indices], across.indptr
        across = sparse.csr_array(entries, (target.size, space.size))
        return cls(across, int(second[0] - first[0]), field.sizes[formula.dim], wanted)

    def matrix(self, positions: Positions, points: Integers | slice = slice(None)) -> sparse.csr_array:
        """The rows of some points. They are empty above and below the levels, but for the top of the sea."""
        across = self.across[points]
        row = np.arange(across.shape[0]).repeat(np.diff(across.indptr))
        level = np.full(across.nnz, np.nan)
        is_left = np.ones(across.nnz, bool)
        for kind, values in self.wanted.items():
            values = values[points][row]
            own = np.flatnonzero(is_left & np.isfinite(values))
            is_left[own] = False
            level[own] = (
                values[own] - 1
                if kind == _LEVEL_NUMBER
                else self._level(kind, positions[kind].ravel(), across.indices[own], values[own])
            )
        weights = across.data * ((level >= 0) & (level <= self.levels - 1))
        cover = np.bincount(row, weights, across.shape[0]) * 1.0
        weights *= ratio(1.0 * (cover >= _LEAST_COVER), cover)[row]
        level = np.where(weights > 0, level, 0)
        below = np.minimum(level.astype(int), self.levels - 2)
        share = level - below
        columns = across.indices[:, None] + self.stride * (below[:, None] + np.arange(2))
        entries = (weights[:, None] * np.column_stack([1 - share, share])).ravel()
        matrix = sparse.csr_array((entries, columns.ravel(), 2 * across.indptr), across.shape)
        matrix.eliminate_zeros()
        return matrix

    def _level(self, kind: str, positions: Floats, columns: Integers, wanted: Floats) -> Floats:
        """As a fractional index, by bisection. It is linear in the logarithm of pressure."""

        def at(level: Integers | int) -> Floats:
            return np.asarray(positions[columns + self.stride * level])

        low = np.zeros(len(wanted), int)
        high = np.full(len(wanted), self.levels - 1)
        rises = at(high) > at(low)
        if kind == "depth":
            wanted = np.maximum(wanted, np.minimum(at(low), at(high)))
        while (high - low > 1).any():
            middle = (low + high) // 2
            is_beyond = ((at(middle) <= wanted) == rises) | (middle == low)
            low = np.where(is_beyond, middle, low)
            high = np.where(is_beyond, high, middle)
        with np.errstate(divide="ignore", invalid="ignore"):
            here, start, end = (np.log(x) if kind == "pressure" else x for x in (wanted, at(low), at(high)))
            # Rounding must not put a point on the last level beyond it.
            return np.asarray(np.round(low + (here - start) / (end - start), 9))
