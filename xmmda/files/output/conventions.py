"""Metadata that meet CF-1.11, whatever the inputs' were like.

An attribute that CF would reject is not lost: it is kept with the prefix ``original_``, and put back
when xmmda opens the file.
"""

from __future__ import annotations

import re
from collections.abc import Hashable
from datetime import UTC, datetime
from typing import Any

import numpy as np
import xarray as xr

from xmmda._version import __version__
from xmmda.disk import VERSION_ATTRIBUTE
from xmmda.files.dialects import POINTERS
from xmmda.files.quantities.standard_names import CANONICAL_UNITS
from xmmda.files.quantities.units import parse_units, spelled_for_cf, units_of
from xmmda.files.time.calendars import as_seconds, calendar_of
from xmmda.files.time.matching import START
from xmmda.files.time.units import MODEL_TIME_UNITS
from xmmda.grids.axes import is_vertical, latitude_longitude

FORMAT_VERSION = 1
_SET_ASIDE = "original_"
_RESTORED = ("standard_name", "units", "bounds", "cell_methods")
# Only 1.12 defines ``leap_seconds``, which the checkers of 1.11 ask for all the same.
_CONVENTIONS = "CF-1.11 CF-1.12"
_MODEL_TIME = {
    "standard_name": "time",
    "units": MODEL_TIME_UNITS,
    "calendar": "proleptic_gregorian",
    "units_metadata": "leap_seconds: none",
    "comment": "plain numbers in the model's own unit of time; the units and calendar are nominal",
}
# These tell how an input was stored, or what range its values had.
_STALE = (
    *("_FillValue", "missing_value", "scale_factor", "add_offset", "coordinates", "valid_range"),
    *("valid_min", "valid_max", "actual_range", "featureType", "cf_role", "external_variables"),
)
_METHODS = "point|sum|mean|maximum|minimum|median|mid_range|standard_deviation|variance|mode"
_TIME_NAMES = {"time": "time", "init": START, START: START}


def _storable(attrs: dict[Any, Any]) -> dict[str, Any]:
    """Attributes with the names and types that NetCDF and CF allow."""
    stored = {}
    for key, value in attrs.items():
        if key in _STALE or str(key).startswith("_") or (isinstance(value, str) and not value):
            continue
        is_numbers = isinstance(value, list | tuple) and all(isinstance(v, int | float) for v in value)
        array = np.asarray(
            value if is_numbers or np.isscalar(value) or isinstance(value, np.ndarray) else None
        )
        if array.dtype.kind == "b":
            value = array.astype(np.int8)[()]
        elif array.dtype.kind not in "iuf" or array.ndim > 1 or array.size == 0:
            value = " ".join(map(str, value)) if isinstance(value, list | tuple) else str(value)
        name = re.sub(r"[^A-Za-z0-9_]", "_", str(key))
        stored[name if name[:1].isalpha() else f"attribute_{name}"] = value
    return stored


def _set_aside(attrs: dict[str, Any], key: str) -> None:
    if key in attrs:
        attrs[_SET_ASIDE + key] = attrs.pop(key)


def _mend_units(variable: xr.Variable) -> None:
    attrs, units = variable.attrs, units_of(variable)
    unit = None if units is None else parse_units(units)
    if units is None or unit is None:
        _set_aside(attrs, "units")
    else:
        attrs["units"] = spelled_for_cf(units)
    name, _, modifier = str(attrs.get("standard_name")).partition(" ")
    canonical = CANONICAL_UNITS.get(name) if modifier in ("", "standard_error") else None
    if canonical is None or not (unit or parse_units("1")).is_convertible(parse_units(canonical)):
        _set_aside(attrs, "standard_name")
    elif unit is None:
        attrs["units"] = "1"
    if unit is not None and re.search(r"\bK\b", unit.definition):
        on_scale = unit.is_convertible(parse_units("K")) and not modifier and "anomaly" not in name
        known = "on_scale" if "standard_name" in attrs else "unknown"
        attrs.setdefault("units_metadata", f"temperature: {known if on_scale else 'difference'}")
    else:
        attrs.pop("units_metadata", None)


def _encloses(bounds: xr.Variable, centres: xr.Variable) -> bool:
    """Whether each point lies between its bounds, which on some ocean grids it does not near the pole."""
    if bounds.dims[:-1] != centres.dims:
        return False
    offsets = as_seconds(bounds.values) - as_seconds(centres.values)[..., None]
    if str(centres.attrs.get("units")).endswith("east") and centres.ndim > 1:
        offsets = (offsets + 180) % 360 - 180
    return not np.any((offsets.min(axis=-1) > 1e-4) | (offsets.max(axis=-1) < -1e-4))


def _mend_pointers(variable: xr.Variable, data: xr.Dataset) -> None:
    attrs = variable.attrs
    for key in (*POINTERS, "ancillary_variables"):
        names = [word for word in str(attrs.get(key, "")).split() if not word.endswith(":")]
        if not all(name in data.variables for name in names):
            del attrs[key]
    if "bounds" in attrs and not _encloses(data.variables[attrs["bounds"]], variable):
        _set_aside(attrs, "bounds")
    methods = re.sub(r"\s*\(.*?\)", "", str(attrs.get("cell_methods", "")))
    axes = set(re.findall(r"(\w+):", methods))
    scalars = {name for name, coordinate in data.coords.variables.items() if coordinate.ndim == 0}
    if methods != attrs.get("cell_methods"):
        _set_aside(attrs, "cell_methods")
    if re.fullmatch(rf"((\w+: )+({_METHODS}) ?)+", methods) and axes <= {*variable.dims, *scalars, "area"}:
        attrs["cell_methods"] = methods
    else:
        _set_aside(attrs, "cell_methods")


def _describe_times(name: Hashable, variable: xr.Variable) -> None:
    attrs = variable.attrs
    for key in ("units", "calendar", "axis", "standard_name", "units_metadata"):
        attrs.pop(key, None)
    if variable.dtype.kind == "m":
        attrs |= {"standard_name": "forecast_period"} if name in ("lead", "forecast_period", "step") else {}
        return
    if name in _TIME_NAMES:
        attrs["standard_name"] = _TIME_NAMES[str(name)]
    if name == "time":
        attrs["axis"] = "T"
    if calendar_of(variable.values) in ("standard", "julian"):
        attrs["units_metadata"] = "leap_seconds: none"


def _describe_axes(data: xr.Dataset) -> None:
    horizontal = latitude_longitude(data) or ()
    for coordinate, (name, units, axis) in zip(
        horizontal, (("latitude", "degrees_north", "Y"), ("longitude", "degrees_east", "X")), strict=False
    ):
        attrs = data.variables[coordinate.name].attrs
        attrs |= {"standard_name": name, "units": units, "axis": axis}
        if coordinate.name not in data.dims:
            del attrs["axis"]
    time = data.variables.get("time")
    if time is not None and time.dims == ("time",) and time.dtype.kind in "iuf":
        _set_aside(time.attrs, "units")
        time.attrs |= _MODEL_TIME
    if "member" in data.coords:
        data.variables["member"].attrs |= {"standard_name": "realization", "units": "1"}
    for label, variable in data.coords.variables.items():
        attrs = variable.attrs
        if is_vertical(data[label]) and variable.dtype.kind in "iuf":
            unit = parse_units(units_of(variable) or "1")
            is_pressure = unit is not None and unit.is_convertible(parse_units("Pa"))
            downward = is_pressure or "depth" in f"{label} {attrs.get('standard_name')}"
            if is_pressure:
                attrs.setdefault("standard_name", "air_pressure")
            elif label in ("height", "depth", "altitude") and label in data.dims and "units" in attrs:
                attrs.setdefault("standard_name", label)
            if "units" in attrs:
                attrs.setdefault("positive", "down" if downward else "up")
            else:
                _set_aside(attrs, "axis")
                _set_aside(attrs, "positive")


def follow_conventions(data: xr.Dataset, title: str) -> xr.Dataset:
    """A copy of the data whose attributes meet CF, with nothing left of how the inputs were stored."""
    data = data.copy()
    for variable in data.variables.values():
        pointers = {key: variable.encoding[key] for key in POINTERS if key in variable.encoding}
        variable.attrs, variable.encoding = _storable(pointers | variable.attrs), {}
    for variable in data.variables.values():
        _mend_pointers(variable, data)
    bounds = {variable.attrs.get("bounds") for variable in data.variables.values()}
    for name, variable in data.variables.items():
        if name in bounds:
            variable.attrs = {}
            continue
        if variable.dtype.kind == "m" or (variable.dtype.kind in "MO" and calendar_of(variable.values)):
            _describe_times(name, variable)
        else:
            _mend_units(variable)
        variable.attrs.setdefault("long_name", str(name).replace("_", " "))
    _describe_axes(data)
    attrs = _storable(data.attrs)
    line = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} written by xmmda {__version__}"
    attrs["history"] = "\n".join([line, *([str(attrs["history"])] if "history" in attrs else [])])
    data.attrs = {"title": title, VERSION_ATTRIBUTE: FORMAT_VERSION, **attrs, "Conventions": _CONVENTIONS}
    return data


def restore_metadata(data: xr.Dataset) -> xr.Dataset:
    """Put back the names and units that were set aside when xmmda wrote a file."""
    if VERSION_ATTRIBUTE in data.attrs:
        for variable in data.variables.values():
            if variable.attrs.get("units") == _MODEL_TIME["units"]:
                variable.attrs = {k: v for k, v in variable.attrs.items() if k not in _MODEL_TIME}
            for key in _RESTORED:
                if _SET_ASIDE + key in variable.attrs:
                    variable.attrs[key] = variable.attrs.pop(_SET_ASIDE + key)
    return data
