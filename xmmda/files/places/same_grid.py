"""Whether two models share a grid that is only written differently."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xmmda.grids.axes import ENSEMBLE_DIMS, FORECAST_DIMS, are_opposed, latitude_longitude, same_values
from xmmda.grids.projections import same_projection


def _state(data: xr.Dataset, name: Hashable | None = None) -> set[Hashable]:
    names = list(data.data_vars) if name is None else [name]
    return {dim for n in names for dim in data.variables[n].dims} - {*ENSEMBLE_DIMS, *FORECAST_DIMS}


def _reordering(own: NDArray[Any], wanted: NDArray[Any], *, longitude: bool) -> NDArray[np.intp] | None:
    """The positions that put one axis in the order of another, if they have the same points."""
    # The shift keeps a longitude that was rounded to just under 0 beside 0.
    keys = [(axis.astype(np.float64) + 1e-3) % 360 if longitude else axis for axis in (own, wanted)]
    order = np.empty(own.size, dtype=np.intp)
    order[np.argsort(keys[1], kind="stable")] = np.argsort(keys[0], kind="stable")
    return order if same_values(own[order], wanted, 360 * longitude) else None


def _with_horizontal_names(data: xr.Dataset, reference: xr.Dataset) -> xr.Dataset | None:
    own, wanted = latitude_longitude(data), latitude_longitude(reference)
    if own is None or wanted is None:
        return data
    if (own[0].dims == own[1].dims) != (wanted[0].dims == wanted[1].dims):
        return None
    names: dict[Hashable, Hashable] = {}
    for mine, theirs in zip(own, wanted, strict=True):
        if mine.ndim != theirs.ndim:
            return None
        names[mine.name] = theirs.name
        if set(mine.dims) != set(theirs.dims):
            names.update(zip(mine.dims, theirs.dims, strict=True))
    names = {old: new for old, new in names.items() if old != new}
    if any(new in data.variables or new in data.dims for new in names.values()):
        return None
    return data.rename(names) if names else data


def on_grid_of(
    data: xr.Dataset, reference: xr.Dataset, apart_from: Collection[Hashable] = ()
) -> xr.Dataset | None:
    """The data with the reference's names, order and coordinates; None if the grids truly differ."""
    renamed = _with_horizontal_names(data, reference)
    if renamed is None or not same_projection(data, reference):
        return None
    data, horizontal = renamed, latitude_longitude(reference) or ()
    longitude = horizontal[1].name if horizontal else None
    common = [name for name in data.data_vars if name in reference.data_vars]
    if any((_state(data, name) ^ _state(reference, name)).difference(apart_from) for name in common):
        return None
    shared = (_state(data) & _state(reference)).difference(apart_from)
    for dim in shared:
        if data.sizes[dim] != reference.sizes[dim]:
            return None
        if dim in data.coords and dim in reference.coords:
            if are_opposed(data[dim], reference[dim]):
                return None
            own, wanted = data.variables[dim].values, reference.variables[dim].values
            if not same_values(own, wanted, 360 * (dim == longitude)):
                order = _reordering(own, wanted, longitude=dim == longitude)
                if order is None:
                    return None
                reversed_ = np.array_equal(order, np.arange(order.size)[::-1])
                data = data.isel({dim: slice(None, None, -1) if reversed_ else order})
    for coordinate in horizontal:
        if coordinate.name in data.coords:
            mine = data.variables[coordinate.name].transpose(*coordinate.dims).values
            if not same_values(mine, coordinate.values, 360 * (coordinate.name == longitude)):
                return None
    return _with_coordinates_of(data, reference, shared | {c.name for c in horizontal})


def _with_coordinates_of(data: xr.Dataset, reference: xr.Dataset, names: set[Hashable]) -> xr.Dataset:
    """The reference speaks for these coordinates and for their bounds."""
    same = [name for name in names if name in data.coords and name in reference.coords]
    bounds = [data.variables[name].attrs.get("bounds") for name in same]
    data = data.drop_vars([name for name in bounds if name in data.coords])
    return data.assign_coords({name: reference.variables[name] for name in same})
