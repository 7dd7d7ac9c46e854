"""``errors`` as the plain, labelled Dataset that users keep, and back."""

from __future__ import annotations

import json
from collections.abc import Hashable, Iterator, Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from xmmda.disk import VERSION_ATTRIBUTE
from xmmda.exceptions import InputError, listed
from xmmda.grids.axes import same_coordinate
from xmmda.grids.space import Field, Space
from xmmda.kernels.arrays import Floats
from xmmda.learning.errors import Errors, Quantity
from xmmda.learning.learners import QUANTITIES

FORMAT_VERSION = 1
_SCALARS = {
    "count": "number of times learned from",
    "first_time": "first valid time learned from, in seconds since 1970 if a date",
    "last_time": "last valid time learned from, in seconds since 1970 if a date",
}


def to_dataset(
    by_lead: Sequence[Errors], space: Space, names: Sequence[str], leads: xr.DataArray | None
) -> xr.Dataset:
    """With several variables in the state, each field's name ends in its variable's.

    The running sums, which are of no use to read, lie end to end in ``memory``.
    """
    layout = {name: sums.shape for errors in by_lead for name, sums in sorted(errors.sums.items())}
    parts = [_one_lead(errors, space, names, layout) for errors in by_lead]
    if leads is None:
        return parts[0]
    return xr.concat(parts, leads, data_vars="all", coords="minimal", compat="override", join="exact")


def _one_lead(
    errors: Errors, space: Space, names: Sequence[str], layout: Mapping[str, tuple[int, ...]]
) -> xr.Dataset:
    variables: dict[Hashable, Any] = {
        name: ((), getattr(errors, name), {"long_name": description})
        for name, description in _SCALARS.items()
    }
    for quantity in QUANTITIES:
        values, dims = errors[quantity], tuple(map(_dim, quantity.dims))
        attrs = {"long_name": quantity.description}
        if values is not None and not (np.ndim(values) and "state" in quantity.dims):
            variables[quantity.name] = dims[: np.ndim(values)], values, attrs
        elif values is not None:
            parts = space.unpack(values, (), dims[1:])
            for field, name in _names(quantity.name, space):
                part = parts[field.name].transpose("model", ..., missing_dims="ignore")
                variables[name] = part.dims, part.data, attrs | _units(field, quantity.power)
    if layout:
        sums = [errors.sums.get(name, np.full(shape, np.nan)).ravel() for name, shape in layout.items()]
        attrs = {"long_name": "running sums, to go on learning from", "layout": json.dumps(layout)}
        variables["memory"] = _dim("sum"), np.concatenate(sums), attrs
    state = {name: c for name, c in space.coords.items() if c.dims and name not in variables}
    about = {"title": "xmmda errors", VERSION_ATTRIBUTE: FORMAT_VERSION, "state": _signature(space)}
    return xr.Dataset(variables, {**state, "model": list(names)}, about)


def from_dataset(data: xr.Dataset, space: Space, names: Sequence[str], *, learning: bool) -> Errors:
    """Read one lead's errors. What that lead has not learned yet is all NaN."""
    data = data.sel(model=list(names))
    found = {quantity: _values(data, quantity, space) for quantity in QUANTITIES}
    sums = _memory(data["memory"]) if learning and "memory" in data else {}
    return Errors({}, sums, int(data["count"]), float(data["first_time"]), float(data["last_time"])) | found


def _values(data: xr.Dataset, quantity: Quantity, space: Space) -> Floats | float | None:
    dims, names = tuple(map(_dim, quantity.dims)), dict(_names(quantity.name, space))
    is_uniform = quantity.default is not None and not any(data[n].dims for n in names.values() if n in data)
    if "state" in quantity.dims and all(name in data for name in names.values()) and not is_uniform:
        parts = {field.name: data[name].variable for field, name in names.items()}
        values = np.asarray(space.pack(parts, (), dims[1:]))
    elif quantity.name in data:
        values = data[quantity.name].transpose(*dims, missing_dims="ignore").values
    else:
        return None
    if np.isnan(values).all():
        return None
    if not values.ndim:
        return float(values)
    return np.array(values if quantity.has_gaps else np.nan_to_num(values), float, order="C")


def _memory(sums: xr.DataArray) -> dict[str, Floats]:
    layout = json.loads(sums.attrs["layout"])
    parts = np.split(np.asarray(sums, float), np.cumsum([prod(shape) for shape in layout.values()])[:-1])
    return {
        name: part.reshape(layout[name])
        for name, part in zip(layout, parts, strict=True)
        if not np.isnan(part).all()
    }


def check(data: object, space: Space, names: Sequence[str]) -> None:
    """Refuse what is not an errors Dataset of these models on this grid."""
    if not isinstance(data, xr.Dataset) or "state" not in data.attrs or VERSION_ATTRIBUTE not in data.attrs:
        raise InputError(
            "errors must be the Dataset that fit() returned, with its attributes; this is something else"
        )
    if (version := data.attrs[VERSION_ATTRIBUTE]) > FORMAT_VERSION:
        raise InputError(
            f"the errors have format version {version}, newer than this xmmda reads; upgrade xmmda"
        )
    if set(own := data["model"].values.tolist()) != set(names):
        raise InputError(
            f"the errors are of the models {listed(own)}, but the forecast has {listed(names)}; "
            "fit again, or give a model that is missing today as NaN"
        )
    if data.attrs["state"] != _signature(space):
        raise InputError(
            f"the errors are for another grid or variable, {data.attrs['state']}, "
            f"than the forecast's {_signature(space)}; fit again"
        )
    for field, key in _names("model_error", space):
        ours, theirs = _units(field, 2).get("units"), data[key].attrs.get("units") if key in data else None
        if ours and theirs and ours != theirs:
            raise InputError(
                f"the errors' variances are in {theirs}, and the forecast's in {ours}; fit again"
            )
    for name, coordinate in space.coords.items():
        if coordinate.dims and name in data.coords and not same_coordinate(coordinate, data[name].variable):
            raise InputError(
                f"the errors are for another grid: their {name!r} differs from the forecast's; fit again"
            )


def _signature(space: Space) -> str:
    """A lone variable's name does not matter; its sizes do."""

    def describe(field: Field) -> str:
        sizes = ", ".join(f"{dim}: {size}" for dim, size in field.template.sizes.items())
        return f"{field.name if len(space.fields) > 1 else ''}({sizes})"

    return "; ".join(map(describe, space.fields))


def _dim(name: str) -> str:
    """Dimensions of our own are prefixed, so that they cannot be taken for the state's."""
    return name if name == "model" else f"error_{name}"


def _names(quantity: str, space: Space) -> Iterator[tuple[Field, str]]:
    for field in space.fields:
        yield field, quantity if len(space.fields) == 1 else f"{quantity}_{field.name}"


def _units(field: Field, power: int) -> dict[str, str]:
    units = str(field.template.attrs.get("units", "")) if power else "1"
    if units and power == 2:
        units = f"{units}^2" if units.isalpha() else f"({units})^2"
    return {"units": units} if units else {}
