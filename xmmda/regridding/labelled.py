"""A sparse map between two grids, applied to labelled data."""

from __future__ import annotations

import os
from collections.abc import Hashable
from functools import cached_property
from typing import TypeVar, cast

import numpy as np
import xarray as xr
from scipy import sparse

from xmmda.exceptions import InputError, listed
from xmmda.grids.axes import latitude_longitude
from xmmda.regridding.masks import renormalisation, without_missing
from xmmda.regridding.spares import spare_copies, with_spares
from xmmda.regridding.storage import Weights, write_weights
from xmmda.regridding.templates import MASK, bounds_names, require_on_grid, with_horizontal_coords

Data = TypeVar("Data", xr.DataArray, xr.Dataset)

_MISSING_MARKS = ("missing_value", "_FillValue")
# These describe the source's grid, or missing values that the result holds as NaN.
_STALE_ATTRS = ("grid_mapping", "coordinates", "cell_measures", *_MISSING_MARKS)


class Regridder:
    """A linear map between two grids. `regridder` and `open_regridder` make one; call it on data.

    Parameters
    ----------
    weights
        The matrix and its two grids, as those functions find them.

    Examples
    --------
    >>> import xarray as xr, xmmda
    >>> fine = xr.DataArray([1.0, 3.0, 5.0, 7.0], {"x": [0.5, 1.5, 2.5, 3.5]})
    >>> g = xmmda.regridder(fine, xr.Dataset(coords={"x": [1.0, 3.0]}), method="conservative")
    >>> g.matrix.toarray()
    array([[0.5, 0.5, 0. , 0. ],
           [0. , 0. , 0.5, 0.5]])
    >>> g.T(g(fine)).values
    array([1., 1., 3., 3.])
    """

    def __init__(self, weights: Weights) -> None:
        self._weights = weights

    @property
    def source(self) -> xr.DataArray:
        """The grid that the map takes: its dimensions and coordinates, around NaN."""
        return self._weights.target if self._weights.transposed else self._weights.source

    @property
    def target(self) -> xr.DataArray:
        """The grid that the map gives: its dimensions and coordinates, around NaN."""
        return self._weights.source if self._weights.transposed else self._weights.target

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """The map, of shape (target.size, source.size), each flattened in C order; masks are in it."""
        matrix, valid = self._weights[:2]
        matrix = matrix if valid.all() else with_spares(matrix, valid, self._spares)
        matrix = without_missing(matrix, valid, self._weights.min_cover)
        return matrix.T.tocsr() if self._weights.transposed else matrix

    @cached_property
    def _spares(self) -> tuple[np.ndarray, np.ndarray]:
        return spare_copies(self._weights.source, self._weights.matrix)

    @property
    def T(self) -> Regridder:
        """The transpose, which spreads each target value back over the cells that it came from.

        It is the adjoint, not the inverse: it sums, so cells that nothing draws on get 0, and NaN adds
        nothing. To go back to the source's grid, use ``regridder(target, source)``.
        """
        return Regridder(self._weights._replace(transposed=not self._weights.transposed))

    def __call__(self, data: Data) -> Data:
        """Put data on the target grid.

        Other dimensions are carried along, and Dask arrays stay lazy. NaN in the data count as masked
        cells. Points outside the source, or with too little valid weight, are NaN.

        Parameters
        ----------
        data
            A DataArray or a Dataset on ``source``. Data on any other grid are refused.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            The data on ``target``, with their float type, and their attributes except those that describe
            the old grid or its fill value.

        Examples
        --------
        >>> import xarray as xr, xmmda
        >>> fine = xr.DataArray([1.0, 3.0, 5.0, 7.0], {"x": [0.5, 1.5, 2.5, 3.5]})
        >>> g = xmmda.regridder(fine, xr.Dataset(coords={"x": [1.0, 3.0]}), method="conservative")
        >>> g(fine.expand_dims(member=3)).shape
        (3, 2)
        """
        if not isinstance(data, xr.DataArray | xr.Dataset):
            raise InputError(f"cannot regrid a {type(data).__name__}; give a DataArray or a Dataset")
        data = cast(Data, with_horizontal_coords(data))
        self._require_source_grid(data)
        coords = {
            name: coordinate
            for name, coordinate in data.coords.variables.items()
            if name not in self.source.coords
            and set(coordinate.dims).isdisjoint(self.source.dims)
            and not ("grid_mapping_name" in coordinate.attrs and latitude_longitude(self.target))
        }
        coords.update(self.target.coords.variables)
        if isinstance(data, xr.DataArray):
            return xr.DataArray(self._regrid(data.variable, data.name), coords, name=data.name)

        selected = self._weights.variables
        if missing := [name for name in selected or () if name not in data]:
            raise InputError(f"the data lack {listed(missing)}, which the target has; add or rename them")
        of_grid = {
            MASK,
            *(bounds for name, bounds in bounds_names(data).items() if name in self.source.coords),
        }
        variables = {}
        for name, field in data.data_vars.items():
            if self.source.ndim and set(field.dims).isdisjoint(self.source.dims):
                variables[name] = field.variable
            elif name not in of_grid and (selected is None or name in selected):
                variables[name] = self._regrid(field.variable, name)
        return xr.Dataset(variables, coords, data.attrs)

    def to_netcdf(self, path: str | os.PathLike[str]) -> None:
        """Save the map for `open_regridder`. A failed write leaves an existing file whole.

        Parameters
        ----------
        path
            The file. It holds both grids, and the attribute ``xmmda_format_version = 1``.

        Examples
        --------
        >>> import xarray as xr, xmmda
        >>> fine = xr.DataArray([1.0, 3.0, 5.0, 7.0], {"x": [0.5, 1.5, 2.5, 3.5]})
        >>> g = xmmda.regridder(fine, xr.Dataset(coords={"x": [1.0, 3.0]}), method="conservative")
        >>> g.to_netcdf("map.nc")
        """
        write_weights(self._weights, path)

    def __repr__(self) -> str:
        method = self._weights.method + (", transposed" if self._weights.transposed else "")
        return f"<xmmda.Regridder ({method}) {dict(self.source.sizes)} -> {dict(self.target.sizes)}>"

    def _require_source_grid(self, data: xr.DataArray | xr.Dataset) -> None:
        if missing := [dim for dim in self.source.dims if dim not in data.dims]:
            raise InputError(
                f"the data lack the regridder's dimension {listed(missing)} (they have {listed(data.dims)}); "
                "make or open the regridder with these data as its source"
            )
        if taken := [dim for dim in self.target.dims if dim in data.dims and dim not in self.source.dims]:
            raise InputError(f"the data already have the target's dimension {listed(taken)}; rename it")
        require_on_grid(data, self.source, "the data")

    def _regrid(self, field: xr.Variable, name: Hashable) -> xr.Variable:
        if field.dtype.kind not in "biuf":
            raise InputError(f"{name!r} holds {field.dtype} values, which cannot be regridded; drop it")
        lacking = [dim for dim in self.source.dims if dim not in field.dims]
        ours = [dim for dim in self.source.dims if dim not in lacking]
        theirs = [dim for dim in self.target.dims if dim not in lacking]
        matrix, valid = (self.matrix, None) if self._weights.transposed else self._weights[:2]
        if lacking:
            matrix, valid = self._matrix_without(lacking, name), None
        dtype = field.dtype if field.dtype.kind == "f" else np.dtype(float)
        if field.chunks is not None:
            field = field.chunk(dict.fromkeys(ours, -1))
        result: xr.Variable = xr.apply_ufunc(
            _multiply,
            field,
            kwargs={
                "matrix": matrix,
                "valid": valid,
                "spares": None if valid is None else self._spares,
                "marks": [field.attrs[key] for key in _MISSING_MARKS if key in field.attrs],
                "min_cover": None if self._weights.transposed else self._weights.min_cover,
                "shapes": ([field.sizes[dim] for dim in ours], [self.target.sizes[dim] for dim in theirs]),
                "dtype": dtype,
            },
            input_core_dims=[ours],
            output_core_dims=[theirs],
            exclude_dims=set(ours),
            dask="parallelized",
            dask_gufunc_kwargs={
                "output_sizes": {dim: self.target.sizes[dim] for dim in theirs},
                "meta": np.empty(0, dtype),
            },
        )
        result.attrs = {key: value for key, value in field.attrs.items() if key not in _STALE_ATTRS}
        # A dimension that remains keeps its place; new ones stand where the first that is gone stood.
        new = [dim for dim in theirs if dim not in field.dims]
        order = [kept for dim in field.dims for kept in ([dim] if dim in result.dims else new)]
        return result.transpose(*dict.fromkeys([*order, *new]))

    def _matrix_without(self, dims: list[Hashable], name: Hashable) -> sparse.csr_array:
        """The map for a variable that lacks some dimensions, such as a surface field beside 3-D ones."""
        if self._weights.transposed or not set(dims) <= set(self.target.dims):
            raise InputError(
                f"{name!r} lacks the dimension {listed(dims)} that this map mixes with the others; "
                "drop it, or give it a regridder of its own"
            )
        summed = _summing(self.target, dims) @ self.matrix @ _summing(self.source, dims).T
        total = summed.sum(axis=1)
        return sparse.csr_array(sparse.diags_array(1 / np.where(total > 0, total, np.inf)) @ summed)


def _summing(template: xr.DataArray, dims: list[Hashable]) -> sparse.csr_array:
    """The matrix that sums a flattened field over ``dims``."""
    shape = [1 if dim in dims else size for dim, size in template.sizes.items()]
    rows = np.broadcast_to(np.arange(np.prod(shape)).reshape(shape), template.shape).ravel()
    return sparse.csr_array((np.ones(template.size), (rows, np.arange(template.size))))


def _multiply(
    values: np.ndarray,
    *,
    matrix: sparse.csr_array,
    valid: np.ndarray | None,
    spares: tuple[np.ndarray, np.ndarray] | None,
    marks: list[float],
    min_cover: float | None,
    shapes: tuple[list[int], list[int]],
    dtype: np.dtype,
) -> np.ndarray:
    """Apply a matrix to the last axes. Without ``min_cover`` it is a plain sum over the values present."""
    leading = values.shape[: values.ndim - len(shapes[0])]
    fields = values.reshape(-1, matrix.shape[1])
    result = np.empty((len(fields), matrix.shape[0]), dtype)
    total = matrix @ np.ones(matrix.shape[1])
    # Blocks that fit in the cache bound the temporary arrays too.
    block = max(1, 2**18 // max(matrix.shape))
    for start in range(0, len(fields), block):
        columns = np.ascontiguousarray(fields[start : start + block].T)
        present = np.isfinite(columns) if valid is None else np.isfinite(columns) & valid[:, None]
        for mark in marks:
            present &= ~np.isin(columns, np.asarray(mark).astype(columns.dtype))
        columns = np.where(present, columns, 0).astype(float)
        if spares is not None:
            copies, points = spares
            spare, field = np.nonzero(present[copies] & ~present[points])
            columns[points[spare], field] = columns[copies[spare], field]
            present[points[spare], field] = True
        sums = matrix @ columns
        if min_cover is not None:
            # Most often every field has the same gaps, or none.
            present = present[:, :1] if (present == present[:, :1]).all() else present
            sums *= renormalisation(matrix @ present.astype(float), total[:, None], min_cover)
        result[start : start + block] = sums.T
    return result.reshape((*leading, *shapes[1]))
