"""Numbers with time units to dates and timedeltas, including the units that xarray refuses."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xmmda.exceptions import InputError
from xmmda.files.time.calendars import DAY, MONTH, add_months, as_timedelta

# Marks a lead whose 30 days stand for one calendar month.
IN_MONTHS = {"counted_in": "calendar months"}
# Holds, in seconds, the length of the period that a time stamp is the middle of.
PERIOD_WIDTH = "averaging_period_seconds"

_MONTHS = {"month": 1, "season": 3, "year": 12, "yr": 12}
_SECONDS = {
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
    **dict.fromkeys(("d", "day"), DAY),
    **{"nanosecond": 1e-9, "microsecond": 1e-6, "millisecond": 1e-3, "pentad": 5 * DAY, "week": 7 * DAY},
    **{unit: months * MONTH for unit, months in _MONTHS.items()},
}
_CALENDARS = {"360": "360_day", "365": "noleap", "366": "all_leap", "no_leap": "noleap"}


def _singular(unit: object) -> str:
    word = str(unit).strip().lower()
    return word if word in _SECONDS else word.removesuffix("s")


def _dates(variable: xr.Variable) -> xr.Variable:
    try:
        return xr.coders.CFDatetimeCoder(use_cftime=False).decode(variable).load()
    except (ValueError, OverflowError):
        return xr.coders.CFDatetimeCoder(use_cftime=True).decode(variable).load()


def _decode_dates(name: Hashable, variable: xr.Variable, described: dict[Any, Any]) -> xr.Variable:
    unit, origin = str(described["units"]).split(" since ", 1)
    calendar = str(described.get("calendar", "standard")).lower()
    calendar = _CALENDARS.get(calendar, calendar)
    numbers = variable.values.astype(np.float64) if variable.dtype.kind == "f" else variable.values
    months = _MONTHS.get(_singular(unit))
    try:
        if months:
            start = _dates(xr.Variable((), 0, {"units": f"days since {origin}", "calendar": calendar}))
            values = add_months(start.values, numbers * months)
        else:
            stated = {"units": described["units"], "calendar": calendar}
            values = _dates(xr.Variable(variable.dims, numbers, stated)).values
    except (ValueError, OverflowError, TypeError) as error:
        raise InputError(
            f"cannot read {str(name)!r} as times in {described['units']!r} with the calendar {calendar!r}; "
            "correct its 'units' and 'calendar' attributes"
        ) from error
    attrs = {key: value for key, value in variable.attrs.items() if key not in ("units", "calendar")}
    width = attrs.pop("pointwidth", 0)
    if width and _singular(unit) in _SECONDS:
        attrs[PERIOD_WIDTH] = float(width) * _SECONDS[_singular(unit)]
    return xr.Variable(variable.dims, values, attrs)


def decode_length(variable: xr.Variable) -> xr.Variable | None:
    """Numbers in hours, days, months and the like as timedeltas; None if the units are not of time."""
    unit = _singular(variable.attrs.get("units"))
    if unit not in _SECONDS or variable.dtype.kind not in "iuf":
        return None
    attrs = {key: value for key, value in variable.attrs.items() if key not in ("units", "dtype")}
    width = attrs.pop("pointwidth", 0)
    if width:
        attrs[PERIOD_WIDTH] = float(width) * _SECONDS[unit]
    lengths = as_timedelta(variable.values.astype(np.float64) * _SECONDS[unit])
    return xr.Variable(variable.dims, lengths, attrs | (IN_MONTHS if unit in _MONTHS else {}))


def decode_times(data: xr.Dataset) -> xr.Dataset:
    """Decode every variable that counts from a date, its bounds, and the timedeltas that xarray wrote."""
    decoded: dict[Hashable, xr.Variable] = {}
    for name, variable in data.variables.items():
        if variable.dtype.kind not in "iuf":
            continue
        if " since " in str(variable.attrs.get("units")):
            decoded[name] = _decode_dates(name, variable, variable.attrs)
            bounds = variable.attrs.get("bounds")
            if bounds in data.variables and data.variables[bounds].dtype.kind in "iuf":
                decoded[bounds] = _decode_dates(bounds, data.variables[bounds], variable.attrs)
        elif str(variable.attrs.get("dtype")).startswith("timedelta64"):
            length = decode_length(variable)
            if length is not None:
                decoded[name] = length
    if not decoded:
        return data
    coords = {name: decoded.pop(name) for name in list(decoded) if name in data.coords}
    return data.assign_coords(coords).assign(decoded)
