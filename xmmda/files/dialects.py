"""What a data set's variables and dimensions are, whatever its maker called them."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xmmda.exceptions import InputError, listed
from xmmda.files.archives import ARCHIVES
from xmmda.files.decisions import decide
from xmmda.files.labels import as_text, is_text, restore_labels
from xmmda.files.netcdf.packing import without_rounding
from xmmda.files.netcdf.validity import valid_range
from xmmda.files.places.masks import MASK_NAMES
from xmmda.files.quantities.periods import keeping_periods
from xmmda.files.time.archives import restamp_months
from xmmda.files.time.axes import name_time_axes
from xmmda.files.time.decoding import decode_times
from xmmda.files.unsaid import with_named_periods, with_units_of_axes
from xmmda.grids.axes import HORIZONTAL_NAMES
from xmmda.grids.level_formulas import constant_terms
from xmmda.grids.projections import in_degrees, without_unused_mappings

MEMBER_NAMES = (
    *("member", "number", "realization", "realisation", "ens", "ensemble", "member_id", "members"),
    *("ensemble_member", "ens_member", "mem", "perturbationnumber"),
)
_MODEL_NAMES = ("model", "models", "source_id", "model_id")
_COORDINATE_NAMES = HORIZONTAL_NAMES | {"xtime", "has_member"}
_COORDINATE_STANDARD_NAMES = (
    *("latitude", "longitude", "time", "realization", "forecast_period", "forecast_reference_time"),
    *("projection_x_coordinate", "projection_y_coordinate"),
)
POINTERS = ("bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms")
_MISSING_MARKS = ("_FillValue", "missing_value")


def describes_fields(name: Hashable, variable: xr.Variable) -> bool:
    """Whether a variable is a coordinate, a label or a grid mapping, and so not a field itself."""
    return (
        variable.dtype.kind not in "iuf"
        or str(name).lower() in _COORDINATE_NAMES
        or str(name).endswith(("_bnds", "_bounds"))
        or variable.attrs.get("standard_name") in _COORDINATE_STANDARD_NAMES
        or not {"grid_mapping_name", "crs_wkt", "cf_role", "axis"}.isdisjoint(variable.attrs)
    )


def _separate_fields(data: xr.Dataset) -> xr.Dataset:
    """Leave only real fields as data variables."""
    pointed_at = {
        word
        for variable in data.variables.values()
        for key in POINTERS[:-1]
        for word in str(variable.attrs.get(key, variable.encoding.get(key, ""))).split()
    }
    pointed_at.update(constant_terms(data))
    others = [n for n in data.data_vars if n in pointed_at or describes_fields(n, data.variables[n])]
    masks = [name for name in MASK_NAMES if name in data.data_vars]
    others += masks if len({*others, *masks}) < len(data.data_vars) else []
    return data.set_coords(others) if others else data


def _decode_text(data: xr.Dataset) -> xr.Dataset:
    texts = {name: as_text(c) for name, c in data.coords.variables.items() if c.dtype.kind == "S"}
    stamps = texts.get("Times")
    if stamps is not None:
        # WRF writes its times as text, with an underscore before the hour.
        try:
            dates = np.char.replace(stamps.values, "_", "T").astype("datetime64[ns]")
        except ValueError as error:
            raise InputError(f"'Times' holds no dates ({error}); correct it with preprocess=") from error
        texts["Times"] = xr.Variable(stamps.dims, dates)
    return data.assign_coords(texts) if texts else data


def _fix_grid_in_time(data: xr.Dataset) -> xr.Dataset:
    """WRF repeats its latitudes and longitudes at every time."""
    fixed = {}
    for name, variable in data.coords.variables.items():
        if str(name).lower() in _COORDINATE_NAMES and "time" in variable.dims and variable.ndim > 2:
            first = variable.isel(time=0).compute()
            if not first.equals(variable.isel(time=-1)):
                raise InputError(f"the grid moves in time ({str(name)!r}); select one time, or regrid it")
            fixed[name] = first
    return data.assign_coords(fixed) if fixed else data


def _without_undated_records(data: xr.Dataset) -> xr.Dataset:
    """A model that was stopped leaves records that it never dated or filled."""
    if "time" not in data.indexes or not (undated := data.variables["time"].isnull().values).any():
        return data
    decide("missing", f"{undated.sum()} record(s) with no time are left out")
    return data.isel(time=~undated)


def _find_member(data: xr.Dataset) -> Hashable | None:
    for dim in data.dims:
        if dim == "M" or str(dim).lower() in MEMBER_NAMES:
            return dim
    for name, variable in data.coords.variables.items():
        if variable.attrs.get("standard_name") == "realization" and variable.ndim == 1:
            return None if variable.dims[0] in ("model", "time") else variable.dims[0]
        if variable.ndim == 0 and (
            name in MEMBER_NAMES or variable.attrs.get("standard_name") == "realization"
        ):
            return name
    # Tables of observations have samples too, but their times or places lie along them.
    spanned = {dim for name, c in data.coords.variables.items() if c.dims != (name,) for dim in c.dims}
    return next(
        (a.member for a in ARCHIVES if a.member in set(data.dims) - spanned and len(data.dims) > 1), None
    )


def _name_ensemble_axes(data: xr.Dataset) -> xr.Dataset:
    if "model" not in data.dims and "model" not in data.coords:
        model = next((dim for dim in data.dims if str(dim).lower() in _MODEL_NAMES), None)
        data = data if model is None else data.rename({model: "model"})
    if "member" not in data.dims:
        member = _find_member(data)
        if member is not None and member != "member":
            if "member" in data.coords:
                data = data.rename_vars(member="member_label")
            data = data.rename({member: "member"})
    if "model" in data.dims:
        if "model" not in data.coords or not is_text(data.variables["model"]):
            data = data.assign_coords(model=as_text(data["model"].variable))
        if not data.indexes["model"].is_unique:
            raise InputError(f"model names repeat ({listed(data['model'].values)}); give each its own name")
    return data


def recognise(data: xr.Dataset) -> xr.Dataset:
    """Give times, models and members their canonical names. The fields' values are not touched."""
    data = decode_times(with_units_of_axes(restore_labels(data)))
    data = _decode_text(without_unused_mappings(_separate_fields(data)))
    data = _fix_grid_in_time(restamp_months(keeping_periods(_name_ensemble_axes(data), name_time_axes)))
    if (converted := in_degrees(data)) is not data:
        decide("place", "latitude and longitude are converted from radians")
    return with_named_periods(_without_undated_records(converted))


def as_floats(data: xr.Dataset) -> xr.Dataset:
    """Fields as floats, with NaN for the values that their attributes mark as missing."""
    data = without_rounding(data)
    changed = {}
    for name in data.data_vars:
        variable = data.variables[name]
        marks = [mark for key in _MISSING_MARKS for mark in np.ravel(variable.attrs.get(key, ()))]
        # Only straight from a file is the range sure to be in the values' present units.
        valid = valid_range(variable) if "source" in variable.encoding else None
        if variable.dtype.kind == "f" and not marks and not valid:
            continue
        field = variable.astype(np.result_type(variable.dtype, np.float32))
        for mark in marks:
            field = field.where(field != field.dtype.type(mark))
        field = field.where((field >= valid[0]) & (field <= valid[1])) if valid else field
        field.attrs = {key: value for key, value in variable.attrs.items() if key not in _MISSING_MARKS}
        changed[name] = field
    return data.assign(changed) if changed else data
