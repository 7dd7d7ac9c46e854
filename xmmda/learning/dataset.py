"""``errors`` as the plain, labelled Dataset that users keep, and back."""

from __future__ import annotations

import json
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import fields
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from xmmda.disk import VERSION_ATTRIBUTE
from xmmda.exceptions import InputError, listed
from xmmda.grids.space import Field, Space
from xmmda.kernels.arrays import Floats
from xmmda.learning.errors import Errors

FORMAT_VERSION = 1
_ARRAYS = [entry for entry in fields(Errors) if entry.metadata]
_SCALARS = {
    "inflation": "factor on the combined covariance",
    "radius": "localisation half-width chosen from the ensembles",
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
    layout = {name: sums.shape for errors in by_lead for name, sums in sorted(errors.memory.items())}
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
    for entry in _ARRAYS:
        values, dims = getattr(errors, entry.name), entry.metadata["dims"]
        attrs = {"long_name": entry.metadata["long_name"]}
        if values is not None and dims[0] != "state":
            variables[entry.name] = tuple(map(_dim, dims)), values, attrs
        elif values is not None:
            parts = space.unpack(values, (), tuple(map(_dim, dims[1:])))
            for field, name in _names(entry.name, space):
                part = parts[field.name].transpose("model", ..., missing_dims="ignore")
                variables[name] = part.dims, part.data, attrs | _units(field, entry.metadata["power"])
    if errors.local_inflation is not None and len(space.fields) > 1:
        del variables["inflation"]
    if layout:
        sums = [errors.memory.get(name, np.full(shape, np.nan)).ravel() for name, shape in layout.items()]
        about = {"long_name": "running sums, to go on learning from", "layout": json.dumps(layout)}
        variables["memory"] = _dim("sum"), np.concatenate(sums), about
    state = {name: c for name, c in space.coords.items() if c.dims and name not in variables}
    attrs = {"title": "xmmda errors", VERSION_ATTRIBUTE: FORMAT_VERSION, "state": _signature(space)}
    return xr.Dataset(variables, {**state, "model": list(names)}, attrs)


def from_dataset(data: xr.Dataset, space: Space, names: Sequence[str], *, learning: bool) -> Errors:
    """Read one lead's errors. What that lead has not learned yet is all NaN."""
    data = data.sel(model=list(names))
    found: dict[str, Any] = {
        name: float(data[name]) for name in _SCALARS if name in data and not data[name].ndim
    }
    for entry in _ARRAYS:
        if entry.name == "local_inflation" and "inflation" in found:
            continue
        dims = tuple(map(_dim, entry.metadata["dims"]))
        if dims[0] != _dim("state"):
            values = data[entry.name].transpose(*dims).values if entry.name in data else None
        elif all(name in data for _, name in _names(entry.name, space)):
            parts = {field.name: data[name].variable for field, name in _names(entry.name, space)}
            values = np.asarray(space.pack(parts, (), dims[1:]))
        else:
            values = None
        if values is not None and not np.isnan(values).all():
            found[entry.name] = np.array(
                values if entry.name == "climate" else np.nan_to_num(values), float, order="C"
            )
    memory = _memory(data["memory"]) if learning and "memory" in data else {}
    found["count"] = int(found.get("count", 0))
    return Errors(**found, memory=memory)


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
        if coordinate.dims and name in data.coords and not _same(coordinate, data[name].variable):
            raise InputError(
                f"the errors are for another grid: their {name!r} differs from the forecast's; fit again"
            )


def _same(ours: xr.Variable, theirs: xr.Variable) -> bool:
    if ours.sizes != theirs.sizes:
        return False
    a, b = ours.values, theirs.transpose(*ours.dims).values
    if a.dtype.kind in "fiu" and b.dtype.kind in "fiu":
        return bool(np.allclose(a, b, rtol=1e-6, atol=1e-9, equal_nan=True))
    return bool(np.array_equal(a.astype(str), b.astype(str)))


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
    stem = quantity.removeprefix("local_")
    for field in space.fields:
        yield field, stem if len(space.fields) == 1 else f"{stem}_{field.name}"


def _units(field: Field, power: int) -> dict[str, str]:
    units = str(field.template.attrs.get("units", "")) if power else "1"
    if units and power == 2:
        units = f"{units}^2" if units.isalpha() else f"({units})^2"
    return {"units": units} if units else {}
