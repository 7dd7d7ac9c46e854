"""Arithmetic on arrays of times, whether they are datetime64, cftime or plain numbers."""

from __future__ import annotations

from typing import Any, NamedTuple

import cftime
import numpy as np
from numpy.typing import ArrayLike, NDArray

DAY = 86400.0
# A lead or a width given in months is held as this many seconds a month, and marked as months.
MONTH = 30 * DAY
_SECOND = np.timedelta64(1, "s")


class Dates(NamedTuple):
    """Dates taken apart. All are floats, NaN where the date is missing."""

    month: NDArray[np.float64]  # twelve times the year, plus 0 for January
    day: NDArray[np.float64]  # 1 for the first of the month
    second: NDArray[np.float64]
    month_length: NDArray[np.float64]


def as_times(times: ArrayLike) -> NDArray[Any]:
    """An array in which Python's and pandas' dates have become datetime64."""
    array = np.asarray(times)
    if array.dtype == object and calendar_of(array) is None:
        return array.astype("datetime64[us]")
    return array


def calendar_of(times: NDArray[Any]) -> str | None:
    """The CF calendar of dates; None for anything else."""
    if times.dtype.kind == "M":
        return "standard"
    if times.dtype == object:
        for time in times.flat:
            if hasattr(time, "calendar"):
                return "standard" if "gregorian" in time.calendar else str(time.calendar)
    return None


def _each(times: NDArray[Any], measure: Any) -> NDArray[np.float64]:
    values = [measure(time) if hasattr(time, "calendar") else np.nan for time in times.flat]
    return np.array(values, dtype=np.float64).reshape(times.shape)


def _second_of_day(time: Any) -> float:
    return float(time.hour * 3600 + time.minute * 60 + time.second + time.microsecond * 1e-6)


def as_seconds(times: ArrayLike) -> NDArray[np.float64]:
    """Seconds since 1970 in the dates' own calendar, or the length of timedeltas. Numbers are unchanged."""
    array = as_times(times)
    if array.dtype.kind == "M":
        return np.asarray((array - np.datetime64(0, "s")) / _SECOND)
    if array.dtype.kind == "m":
        return np.asarray(array / _SECOND)
    if array.dtype != object:
        return array.astype(np.float64)
    sample = next(time for time in array.flat if hasattr(time, "calendar"))
    epoch = sample.replace(year=1970, month=1, day=1).toordinal()
    return _each(array, lambda time: (time.toordinal() - epoch) * DAY + _second_of_day(time))


def from_seconds(seconds: NDArray[Any], calendar: str | None) -> NDArray[Any]:
    """The inverse of ``as_seconds``, for dates in a calendar or for plain numbers."""
    if calendar is None:
        return seconds
    if calendar == "standard":
        return np.asarray(np.round(seconds * 1e6).astype("timedelta64[us]") + np.datetime64(0, "us"))
    return np.asarray(cftime.num2date(seconds, "seconds since 1970-01-01", calendar))


def as_timedelta(seconds: ArrayLike) -> NDArray[np.timedelta64]:
    """Seconds as timedeltas, to the microsecond."""
    lengths = np.round(np.asarray(seconds, dtype=np.float64) * 1e6).astype("timedelta64[us]")
    fits_nanoseconds = not np.any(np.abs(np.asarray(seconds)) > 9e9)
    return np.asarray(lengths.astype("timedelta64[ns]") if fits_nanoseconds else lengths)


def take_apart(times: NDArray[Any]) -> Dates:
    """The month, day and second of each date."""
    if times.dtype == object:
        return Dates(
            _each(times, lambda time: time.year * 12 + time.month - 1),
            _each(times, lambda time: time.day),
            _each(times, _second_of_day),
            _each(times, lambda time: time.daysinmonth),
        )
    month, day = times.astype("datetime64[M]"), times.astype("datetime64[D]")
    one_day, one_month = np.timedelta64(1, "D"), np.timedelta64(1, "M")
    return Dates(
        np.asarray((month - np.datetime64("1970-01")) / one_month + 1970 * 12),
        np.asarray((day - month) / one_day + 1),
        np.asarray((times - day) / _SECOND),
        np.asarray(((month + one_month).astype("datetime64[D]") - month) / one_day),
    )


def month_starts(months: NDArray[Any], like: NDArray[Any]) -> NDArray[Any]:
    """The first instant of each month (counted as in ``Dates``), in the calendar and type of ``like``."""
    if like.dtype != object:
        return np.asarray((months - 1970 * 12).astype("datetime64[M]").astype(like.dtype))
    sample = next(time for time in like.flat if hasattr(time, "calendar"))
    midnight = sample.replace(day=1, hour=0, minute=0, second=0, microsecond=0)
    starts = [
        midnight.replace(year=int(month // 12), month=int(month % 12) + 1) if np.isfinite(month) else np.nan
        for month in months.flat
    ]
    return np.array(starts, dtype=object).reshape(months.shape)


def add_seconds(times: NDArray[Any], seconds: ArrayLike) -> NDArray[Any]:
    """Dates moved by a number of seconds."""
    if times.dtype != object:
        return np.asarray(times + as_timedelta(seconds).astype("timedelta64[us]"))
    dates, steps = np.broadcast_arrays(times, as_timedelta(seconds).astype("timedelta64[us]").astype(object))
    moved = [
        date + step if hasattr(date, "calendar") and step is not None else np.nan
        for date, step in zip(dates.flat, steps.flat, strict=True)
    ]
    return np.array(moved, dtype=object).reshape(dates.shape)


def add_months(times: NDArray[Any], months: ArrayLike) -> NDArray[Any]:
    """Dates moved by calendar months. A fraction is that share of the month in which it falls."""
    dates, count = take_apart(times), np.asarray(months, dtype=np.float64)
    whole = np.floor(count + 1e-6)
    starts = month_starts(np.asarray(dates.month + whole), times)
    length = take_apart(starts).month_length
    days = np.minimum(dates.day, length) - 1 + np.maximum(count - whole, 0) * length
    return add_seconds(starts, np.round(days * DAY) + dates.second)


def in_calendar_of(times: NDArray[Any], like: NDArray[Any]) -> NDArray[Any]:
    """The same dates in another calendar; a day that it lacks becomes the month's last."""
    dates = take_apart(times)
    starts = month_starts(dates.month, like)
    day = np.minimum(dates.day, take_apart(starts).month_length)
    return add_seconds(starts, (day - 1) * DAY + dates.second)


def year_fraction(times: ArrayLike) -> NDArray[np.float64]:
    """How much of its year has passed at each date, from 0 to 1. NaN for plain numbers."""
    array = as_times(times)
    if calendar_of(array) is None:
        return np.full(array.shape, np.nan)
    january = np.asarray(take_apart(array).month // 12 * 12)
    years, which = np.unique(january, return_inverse=True)
    start, end = (as_seconds(month_starts(years + later, array))[which] for later in (0, 12))
    return np.asarray((as_seconds(array) - start) / (end - start)).reshape(array.shape)


def show_range(times: NDArray[Any]) -> str:
    """The first and last of some times, for a message."""
    flat = times.ravel()
    seconds = as_seconds(flat)
    if not np.isfinite(seconds).any():
        return "no times"
    ends = []
    for time in (flat[np.nanargmin(seconds)], flat[np.nanargmax(seconds)]):
        if flat.dtype.kind == "m":
            ends.append(f"{time / np.timedelta64(1, 'h'):g} h")
        else:
            ends.append(
                str(time.astype("datetime64[s]") if flat.dtype.kind == "M" else time).replace("T", " ")
            )
    return " to ".join(dict.fromkeys(ends))


def show_seconds(seconds: ArrayLike, calendar: str | None) -> str:
    """The same, of one or more times that are held as seconds."""
    return show_range(from_seconds(np.atleast_1d(seconds), calendar))
