"""The many ways to name a forecast's times, reduced to ``time``, or ``init`` and ``lead``."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xmmda.exceptions import InputError
from xmmda.files.time.archives import rewrite_archive_times
from xmmda.files.time.calendars import add_seconds, as_seconds, calendar_of
from xmmda.files.time.decoding import decode_length
from xmmda.files.time.matching import START, valid_times

_VALID_NAMES = ("time", "valid_time", "validtime", "times", "xtime", "datetime", "date")
_START_NAMES = ("init", START, "init_time", "initial_time", "reftime", "reference_time", "start_date")
_LEAD_NAMES = ("lead", "forecast_period", "lead_time", "leadtime", "step", "prediction_timedelta")


def _is_dated(variable: xr.Variable) -> bool:
    return variable.dtype.kind in "MO" and calendar_of(np.asarray(variable.values)) is not None


def _named(data: xr.Dataset, standard_name: str, names: tuple[str, ...]) -> list[Hashable]:
    found = [
        name
        for name, variable in data.coords.variables.items()
        if variable.attrs.get("standard_name") == standard_name or str(name).lower() in names
    ]
    return sorted(found, key=lambda name: (name != names[0], name not in data.dims))


def _find_lead(data: xr.Dataset) -> Hashable | None:
    for name in _named(data, "forecast_period", _LEAD_NAMES):
        variable = data.variables[name]
        # A bare `step` may as well count something else.
        if name != "step" or variable.dtype.kind == "m" or "units" in variable.attrs:
            return name
    for name, variable in data.coords.variables.items():
        if variable.dims == (name,) and (variable.dtype.kind == "m" or name == "L"):
            is_length = variable.dtype.kind == "m" or decode_length(variable) is not None
            if is_length and name != "time":
                return name
    return None


def _find_valid(data: xr.Dataset, start: Hashable | None) -> Hashable | None:
    named = [name for name in _named(data, "time", _VALID_NAMES) if name != start]
    dated = [name for name in named if _is_dated(data.variables[name])]
    dated += [name for name in data.indexes if name != start and _is_dated(data.variables[name])]
    return next(iter(dated + [name for name in named if str(name).lower() == "time"]), None)


def _give_name(data: xr.Dataset, old: Hashable, new: str, *, as_index: bool) -> xr.Dataset:
    """Rename a coordinate and, if it is to be an index, the dimension that it lies along."""
    variable = data.variables[old]
    index = as_index and variable.ndim == 1
    if old == new and (not index or variable.dims == (new,)):
        return data
    # Whatever holds the name or the dimension only counts the steps.
    data = data.drop_vars([old, new, *(variable.dims if index else ())], errors="ignore")
    if index and variable.dims != (new,):
        data = data.rename_dims({variable.dims[0]: new})
    return data.assign_coords({new: ((new,) if index else variable.dims, variable.values, variable.attrs)})


def _with_timedelta_lead(data: xr.Dataset, lead: Hashable) -> xr.Dataset:
    if data.variables[lead].dtype.kind == "m":
        return data
    lengths = decode_length(data.variables[lead])
    if lengths is None:
        raise InputError(
            f"the lead {str(lead)!r} is a plain number beside dates; give it a 'units' attribute such as "
            "'hours', 'days' or 'months', or make it a timedelta"
        )
    bounds = lengths.attrs.pop("bounds", None)
    return data.drop_vars([bounds] if bounds in data.variables else []).assign_coords({lead: lengths})


def _indexes_forecasts(data: xr.Dataset, name: Hashable) -> bool:
    """Whether a coordinate is an axis of forecasts, not a column of a table or a label of members."""
    dims = data.variables[name].dims
    return len(dims) == 1 and (dims == (name,) or str(dims[0]).lower().startswith(("time", "t_")))


def _as_hindcast(data: xr.Dataset, start: Hashable, lead: Hashable, valid: Hashable | None) -> xr.Dataset:
    if _is_dated(data.variables[start]):
        data = _with_timedelta_lead(data, lead)
    if valid is not None and (start, lead) != ("init", "lead"):
        data = data.drop_vars([valid])
    return _give_name(_give_name(data, start, "init", as_index=True), lead, "lead", as_index=True)


def name_time_axes(data: xr.Dataset) -> xr.Dataset:
    """Give the times their canonical names, without touching the fields."""
    data = rewrite_archive_times(data)
    start = next(iter(_named(data, START, _START_NAMES)), None)
    lead, valid = _find_lead(data), _find_valid(data, start)
    if start is None and lead in data.dims and valid is not None and lead not in data.variables[valid].dims:
        if data.variables[valid].attrs.get("standard_name") == "time":
            if data.sizes[lead] > 1:
                raise InputError(
                    f"{str(valid)!r} is marked as the valid time, but there is also a dimension "
                    f"{str(lead)!r}; index the forecasts by 'init' and 'lead', or select one lead"
                )
            data = data.isel({lead: 0})
        else:
            start, valid = valid, None
    if start is not None and lead is not None:
        starts, leads = data.variables[start], data.variables[lead]
        own_axes = (start in data.dims or lead in data.dims) and not set(starts.dims) & set(leads.dims)
        if own_axes or (valid is None and (start, lead) == ("init", "lead")):
            return _as_hindcast(data, start, lead, valid)
        if valid is None and _is_dated(starts):
            data = _with_timedelta_lead(data, lead)
            first, length = xr.broadcast(data[start], data[lead])
            times = add_seconds(first.values, as_seconds(length.values))
            valid = "valid_time"
            data = data.assign_coords({valid: (first.dims, times)})
    if start is not None and start in data.dims:
        if valid is None or valid not in data.dims:
            data = _give_name(data, start, "init", as_index=True)
            return data if valid is None else _give_name(data, valid, "time", as_index=False)
        if data.sizes[start] > 1:
            raise InputError(
                f"both the start, {str(start)!r}, and the valid time, {str(valid)!r}, are dimensions; "
                "index the forecasts by 'init' and 'lead', or select one start"
            )
        data = data.isel({start: 0})
    if start is not None and (start != "init" or valid in data.dims):
        data = _give_name(data, start, START, as_index=False)
    if valid is not None:
        # CF allows no second name that differs only in case.
        twins = [name for name in ("Time", "TIME") if name != valid and name in data.coords]
        data = data.drop_vars(twins) if twins else data
        data = _give_name(data, valid, "time", as_index=_indexes_forecasts(data, valid))
    return data


def index_by_valid_time(data: xr.Dataset) -> xr.Dataset:
    """A hindcast with one start or one lead, along ``time``. ``init`` and ``lead`` stay as coordinates."""
    single = [dim for dim in ("lead", "init") if data.sizes.get(dim) == 1]
    if "lead" in data.dims and "init" in data.dims:
        data = data.isel({single[0]: 0})
    valid = valid_times(data)
    assert valid is not None
    data = data.assign_coords(time=valid.variable)
    return data.swap_dims({valid.dims[0]: "time"}) if valid.dims else data


def has_one_series(data: xr.Dataset) -> bool:
    """Whether the data are a hindcast with one start or one lead."""
    return "init" in data.coords and "lead" in data.coords and 1 in (data["init"].size, data["lead"].size)
