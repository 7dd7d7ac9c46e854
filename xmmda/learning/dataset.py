"""``errors`` as the plain, labelled Dataset that users keep, and back."""

from __future__ import annotations

import json
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import cftime
import numpy as np
import xarray as xr

from xmmda import files
from xmmda.disk import ERRORS_ATTRIBUTE, ERRORS_VERSION, VERSION_ATTRIBUTE
from xmmda.exceptions import InputError, listed
from xmmda.grids.axes import same_coordinate
from xmmda.grids.space import Field, Space
from xmmda.kernels.arrays import Floats
from xmmda.learning.errors import Errors, Quantity
from xmmda.learning.format_1 import migrated
from xmmda.learning.learner import Setting
from xmmda.learning.training import Training

_TIMES = {"first_time": "first valid time learned from", "last_time": "last valid time learned from"}
_LEARNED_AS, _MODELLED = "learned_as", "mmda_modelled_as"


def to_dataset(
    by_lead: Sequence[Errors], training: Training, leads: xr.DataArray | None, times: np.ndarray | None
) -> xr.Dataset:
    """``times`` are any in the forecasts' calendar."""
    setting, parts = training.setting, [_one_lead(errors, training) for errors in by_lead]
    data = parts[0]
    if leads is not None:
        data = xr.concat(parts, leads, data_vars="all", coords="minimal", compat="override", join="exact")
    for name, description in _TIMES.items():
        seconds = np.reshape([getattr(errors, name) for errors in by_lead], data["count"].shape)
        data[name] = data["count"].dims, _like(seconds, times), {"long_name": description}
    axes = {_dim(dim): labels for dim, labels in training.axes.items() if _dim(dim) in data.dims}
    state = {name: c for name, c in setting.space.coords.items() if c.dims and name not in data}
    names = {
        "model": list(setting.names),
        _LEARNED_AS: ("model", list(setting.names), {"long_name": "name in the labels of sums"}),
    }
    attrs = {
        "title": "xmmda errors",
        VERSION_ATTRIBUTE: ERRORS_VERSION,
        ERRORS_ATTRIBUTE: _signature(setting.space),
    }
    if setting.scales.is_candidate.any():
        attrs[_MODELLED] = json.dumps(setting.scales.settings)
    return data.assign_coords(state | axes | names).assign_attrs(attrs)


def modelled_as(stored: object) -> list[Any] | None:
    """The bounds and transforms of each variable that some errors were learned with, if there were any."""
    text = stored.attrs.get(_MODELLED) if isinstance(stored, xr.Dataset) else None
    return None if text is None else list(json.loads(text))


def _one_lead(errors: Errors, training: Training) -> xr.Dataset:
    variables: dict[Hashable, Any] = {
        "count": ((), errors.count, {"long_name": "number of times learned from"})
    }
    for quantity in training.quantities:
        values = errors.sums.get(quantity) if quantity.is_sum else errors[quantity]
        dims, attrs = tuple(map(_dim, quantity.dims)), {"long_name": quantity.description}
        if values is not None and not (np.ndim(values) and "state" in quantity.dims):
            variables[quantity.name] = dims[: np.ndim(values)], values, attrs
        elif values is not None:
            for field, transform, name in _names(quantity.name, training.setting):
                block = values[field.places, field.layers].reshape(field.template.shape + values.shape[2:])
                part = xr.Variable((*field.dims, *dims[1:]), block).transpose(
                    "model", ..., missing_dims="ignore"
                )
                has_units = not quantity.is_sum and (transform == "none" or not quantity.power)
                variables[name] = (
                    part.dims,
                    part.data,
                    attrs | (_units(field, quantity.power) if has_units else {}),
                )
    return xr.Dataset(variables)


def from_dataset(data: xr.Dataset, training: Training, *, learning: bool) -> Errors:
    """Read one lead's errors. What that lead has not learned yet is all NaN."""
    setting = training.setting
    if data.attrs[VERSION_ATTRIBUTE] < ERRORS_VERSION:
        data = migrated(
            data,
            lambda stem: [(f, name) for f, kind, name in _names(stem, setting) if kind == "none"],
            setting.scales.own,
        )
    data = data.sel(model=list(setting.names))
    former = dict(zip(setting.names, data[_LEARNED_AS].values.astype(str), strict=True))
    axes = {_dim(dim): [_renamed(label, former) for label in labels] for dim, labels in training.axes.items()}
    found = {q: _values(data, q, setting, axes) for q in training.quantities if learning or not q.is_sum}
    count = int(np.nan_to_num(data["count"]))
    first, last = (
        float(files.as_seconds(data[name].values)) if count or data[name].dtype != object else np.nan
        for name in _TIMES
    )
    sums = {q: np.asarray(values) for q, values in found.items() if q.is_sum and values is not None}
    return Errors({}, sums, count, first, last) | {q: values for q, values in found.items() if not q.is_sum}


def _values(
    data: xr.Dataset, quantity: Quantity, setting: Setting, axes: Mapping[str, list[str]]
) -> Floats | float | None:
    dims = tuple(map(_dim, quantity.dims))

    def read(name: str, *leading: Hashable) -> Floats:
        """What the file lacks along a labelled dimension is not learned yet."""
        variable = data[name].transpose(*leading, missing_dims="ignore")
        own = {dim: axes[dim] for dim in dims if dim in axes and dim in variable.indexes}
        return np.asarray(variable.reindex(own, copy=False).values, float)

    fields = [each for each in _names(quantity.name, setting) if each[2] in data and "state" in quantity.dims]
    # One number in place of a field of the paper's filter.
    if fields and (
        quantity.default is None or any(data[name].dims for *_, name in fields) or setting.scales.extra
    ):
        blocks = [read(name, *field.dims, *dims[1:]) for field, _, name in fields]
        rest = blocks[0].shape[blocks[0].ndim - len(dims) + 1 :]
        values = np.full((setting.space.shape[0], len(setting.scales), *rest), np.nan)
        for (field, *_), block in zip(fields, blocks, strict=True):
            values[field.places, field.layers] = np.broadcast_to(block, field.template.shape + rest).reshape(
                *field.shape, *rest
            )
    elif quantity.name in data:
        values = read(quantity.name, *dims)
    else:
        return None
    if np.isnan(values).all():
        return None
    if not quantity.has_gaps:
        values = np.where(np.isnan(values), np.nan_to_num(quantity.default or 0), values)
    return np.array(values, order="C") if values.ndim else float(values)


def _renamed(label: str, former: Mapping[str, str]) -> str:
    stem, colon, name = label.partition(": ")
    return stem + colon + former.get(name, name)


def _like(seconds: Floats, times: np.ndarray | None) -> np.ndarray:
    """As dates, if ``times`` are. Other calendars have no missing date, so a count of 0 must tell."""
    if times is None or times.dtype.kind not in "MO":
        return seconds
    if times.dtype.kind == "M":
        return np.asarray(np.round(seconds * 1e6).astype("timedelta64[us]") + np.datetime64(0, "us"))
    return np.asarray(
        cftime.num2date(np.nan_to_num(seconds), "seconds since 1970-01-01", times.flat[0].calendar)
    )


def check(data: object, setting: Setting) -> None:
    """Refuse what is not an errors Dataset of these models on this grid."""
    space, names = setting.space, setting.names
    if (
        not isinstance(data, xr.Dataset)
        or ERRORS_ATTRIBUTE not in data.attrs
        or VERSION_ATTRIBUTE not in data.attrs
    ):
        raise InputError(
            "errors must be the Dataset that fit() returned, with its attributes; this is something else"
        )
    if (version := data.attrs[VERSION_ATTRIBUTE]) > ERRORS_VERSION:
        raise InputError(
            f"the errors have format version {version}, newer than this xmmda reads; upgrade xmmda"
        )
    if set(own := np.atleast_1d(data["model"]).tolist()) != set(names):
        raise InputError(
            f"the errors are of the models {listed(own)}, but the forecast has {listed(names)}; "
            "fit again, or give a model that is missing today as NaN"
        )
    if data.attrs[ERRORS_ATTRIBUTE] != _signature(space):
        raise InputError(
            f"the errors are for another grid or variable, {data.attrs[ERRORS_ATTRIBUTE]}, "
            f"than the forecast's {_signature(space)}; fit again"
        )
    for field, _, key in _names("model_error", setting):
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


def _names(quantity: str, setting: Setting) -> Iterator[tuple[Field, str, str]]:
    """With several variables, a field's name ends in its variable's; then comes its transform's."""
    for field, transform in setting.scales.fields:
        variable = f"_{field.name}" if len(setting.space.fields) > 1 else ""
        yield field, transform, f"{quantity}{variable}" + f"_as_{transform}" * (transform != "none")


def _units(field: Field, power: int) -> dict[str, str]:
    units = str(field.template.attrs.get("units", "")) if power else "1"
    if units and power == 2:
        units = f"{units}^2" if units.isalpha() else f"({units})^2"
    return {"units": units} if units else {}
