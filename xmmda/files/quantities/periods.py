"""The periods that totals, means and extremes are over."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xmmda.files.quantities.identity import Difference, complain, stated_statistic
from xmmda.files.quantities.parameters import parameter
from xmmda.files.time.calendars import as_seconds, as_timedelta
from xmmda.files.time.decoding import PERIOD_WIDTH
from xmmda.files.time.matching import START, find_times, time_bounds, valid_times
from xmmda.files.time.units import read_step

# A field's attribute that names its coordinate of periods, each of which ends at the valid time.
PERIOD = "period_coordinate"
EDGE = "xmmda_edge"
_WIDTHS = "xmmda_widths"
Seconds = NDArray[np.float64]


def with_periods(data: xr.Dataset, name: Hashable, seconds: xr.Variable) -> xr.Dataset:
    """The data with a coordinate that says what periods a field is over."""
    old, new = data.variables[name].attrs.get(PERIOD), f"{name}_period"
    about = {"long_name": f"period that {name} is over, which ends at the valid time"}
    data = data.assign({name: data[name].assign_attrs({PERIOD: new}).variable})
    data = data.drop_vars([old] if old in data.coords else [])
    return data.assign_coords({new: (seconds.dims, as_timedelta(seconds.values), about)})


def statistic_of(data: xr.Dataset, name: Hashable) -> str | None:
    """A field's stated method over time. An amount that states none is a sum."""
    is_amount = str(parameter(name, data.variables[name])).endswith("_amount")
    return stated_statistic(data.variables[name]) or ("sum" if is_amount else None)


def bounds_in_seconds(data: xr.Dataset) -> Seconds | None:
    """``time_bounds`` as numbers."""
    edges = time_bounds(data)
    return None if edges is None else as_seconds(edges)


def _widths_of_bounds(data: xr.Dataset) -> xr.Variable | None:
    """The seconds between the bounds of a valid time or a lead, if each ends there."""
    for coordinate in data.coords.variables.values():
        about = coordinate.encoding | coordinate.attrs
        bounds = data.variables.get(about.get("bounds"))
        if bounds is None or bounds.dims[:-1] != coordinate.dims or about.get("standard_name") == START:
            continue
        step = read_step(about.get("units"))
        if coordinate.dtype.kind in "mMO" or (step and not step.months):
            ends, edges = (
                each.values * step.seconds if step and each.dtype.kind in "iuf" else as_seconds(each.values)
                for each in (coordinate, bounds)
            )
            if np.array_equal(edges.max(axis=-1), ends):
                return xr.Variable(coordinate.dims, np.ptp(edges, axis=-1))
    return None


def keeping_periods(data: xr.Dataset, reindex: Callable[[xr.Dataset], xr.Dataset]) -> xr.Dataset:
    """Apply a change of the time axes, and note the periods of fields whose bounds it would lose."""
    names = [name for name in data.data_vars if statistic_of(data, name) not in (None, "point")]
    widths = _widths_of_bounds(data) if names else None
    if widths is None:
        return reindex(data)
    data = reindex(data.assign_coords({_WIDTHS: widths}))
    for name in names:
        if _WIDTHS in data.coords and periods(data, name) is None:
            data = with_periods(data, name, data.variables[_WIDTHS])
    return data.drop_vars(_WIDTHS, errors="ignore")


def periods(data: xr.Dataset, name: Hashable) -> xr.Variable | None:
    """The length in seconds of the period that a field is over at each time, if that is known."""
    own = data.variables[name].attrs.get(PERIOD)
    if own in data.coords and data[own].dtype.kind == "m":
        return xr.Variable(data[own].dims, as_seconds(data[own].values))
    bounds = bounds_in_seconds(data)
    if bounds is not None and statistic_of(data, name) not in (None, "point"):
        return xr.Variable(data["time"].dims, np.ptp(bounds, axis=-1))
    widths = [data[dim].attrs.get(PERIOD_WIDTH) for dim in ("lead", "time") if dim in data.coords]
    return next((xr.Variable((), width) for width in widths if width), None)


def spans(data: xr.Dataset, name: Hashable) -> xr.Variable | None:
    """The seconds from each valid time to the ends of a mean's or a total's period, along a last axis."""
    lengths = periods(data, name) if statistic_of(data, name) in ("mean", "sum") else None
    if lengths is None:
        return None
    bounds = bounds_in_seconds(data)
    if data.variables[name].attrs.get(PERIOD) in data.coords:
        edges = lengths.values[..., None] * np.array([-1.0, 0.0])
    elif bounds is not None:
        edges = np.sort(bounds, axis=-1) - as_seconds(data["time"].values)[..., None]
    else:
        edges = lengths.values[..., None] * np.array([-0.5, 0.5])
    return xr.Variable((*lengths.dims, EDGE), edges)


def is_finer(forecast: xr.Dataset, field: Hashable, obs: xr.Dataset, name: Hashable) -> bool:
    """Whether it takes several of a run's times to make up the period of an observed mean or total."""
    observed, valid = spans(obs, name), valid_times(forecast)
    if observed is None or valid is None or valid.ndim == 0 or valid.shape[-1] < 2:
        return False
    steps = np.abs(np.diff(as_seconds(valid.values), axis=-1))
    ours, theirs = statistic_of(forecast, field), statistic_of(obs, name)
    if (own := spans(forecast, field)) is not None:
        lengths = np.ptp(own.set_dims({**valid.sizes, EDGE: 2}).values, axis=-1)
        # Totals since the start of a run overlap.
        if ours != theirs or (np.minimum(lengths[..., 1:], lengths[..., :-1]) > steps + 1).any():
            return False
        steps = lengths
    elif ours not in (None, "point") or theirs != "mean":
        return False
    step, length = np.nanmedian(steps), np.nanmedian(np.ptp(observed.values, axis=-1))
    return bool(step < length and differ(step, length))


def differ(a: Any, b: Any) -> Any:
    """Where periods differ by more than months do."""
    return np.abs(a - b) > 0.11 * np.maximum(a, b)


def show_periods(seconds: Any) -> str:
    """One length, or the shortest and the longest, for a message."""
    return " to ".join(dict.fromkeys(f"{end(seconds) / 3600:g}" for end in (np.nanmin, np.nanmax))) + " h"


def require_observed_period(obs: xr.Dataset, name: Hashable, forecast: xr.Dataset, field: Hashable) -> None:
    """Refuse observations that are over other periods than the forecasts that they would meet."""
    flat = []
    for data, variable in ((obs, name), (forecast, field)):
        lengths = periods(data, variable)
        times = None if lengths is None else valid_times(data)
        if lengths is None or times is None:
            return
        sizes = {**times.sizes, **lengths.sizes}
        flat.append([each.set_dims(sizes).values.ravel() for each in (times.variable, lengths)])
    (observed, theirs), (valid, ours) = flat
    first = np.unique(as_seconds(observed), return_index=True)[1]
    index = find_times(valid, observed[first], ("the forecasts", "the observations"))
    theirs, ours = theirs[first][index[index >= 0]], ours[index >= 0]
    # A total over no time is what GRIB has at the start.
    if (wrong := differ(ours, theirs) & (ours > 0)).any():
        shown = [f"over a period of {show_periods(each[wrong])}" for each in (theirs, ours)]
        stated = forecast.variables[field].attrs.get(PERIOD, "its time bounds")
        remedy = f"period: sum or difference the forecast along its leads, and drop {stated}"
        is_proved = statistic_of(forecast, field) not in ("mean", None)
        complain(
            Difference(shown[0], shown[1], remedy, is_proved),
            f"the observed {str(name)!r}",
            f"the forecast's {str(field)!r}",
        )
