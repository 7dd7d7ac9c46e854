"""Columns of text as dates."""

from __future__ import annotations

import re
import unicodedata
import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xmmda.files.tables.numbers import MISSING, Column, is_number, read_numbers

_YEAR_LAST = re.compile(r"(\d{1,2})[./-] ?(\d{1,2})[./-] ?(\d{4}|\d{2})(?!\d),?(.*)")
_COMPACT = re.compile(r"((?:1[6-9]|2[0-2])\d\d)(0[1-9]|1[0-2])([0-3]\d)(\d\d)?(\d\d)?(\d\d)?")
_SPREADSHEET_DAYS = (20_000, 60_000)  # 1954 to 2064


def _day_is_first(column: Column, cells: list[str]) -> bool:
    found = [match for match in map(_YEAR_LAST.fullmatch, cells) if match]
    for match in found:
        if max(int(match[1]), int(match[2])) > 12:
            return int(match[1]) > 12
    for match in found:
        if int(match[1]) != int(match[2]):
            raise column.complaint(
                match[0],
                "may have the day or the month first; give dayfirst=True or False, or write YYYY-MM-DD",
            )
    return True


def _year_first(cell: str, dayfirst: bool) -> str:
    cell = unicodedata.normalize("NFKC", cell).lstrip("'")
    if match := _COMPACT.fullmatch(cell):
        return "{}-{}-{} {}:{}:{}".format(*match.groups("00"))
    if match := _YEAR_LAST.fullmatch(cell):
        day, month = (match[1], match[2]) if dayfirst else (match[2], match[1])
        # Two-digit years turn at 1969, as in POSIX.
        year = int(match[3]) + (0 if len(match[3]) == 4 else 1900 if int(match[3]) >= 69 else 2000)
        return f"{year}-{int(month):02}-{int(day):02}{match[4]}"
    return re.sub(r"(?<=\d)_(?=\d)", " ", cell)


def _instant(text: str) -> np.datetime64:
    import pandas as pd

    # Left to itself, pandas takes a missing date from today's, and "GMT+1" to be behind Greenwich.
    if not re.search(r"\d{4}|\d[ -][A-Za-z]{3,}[ -]\d\d", text):
        raise ValueError(text)
    text = re.sub(r"(?:UTC|GMT)(?=[+-]\d)", "", text)
    text, past_midnight = re.subn(r"(?<=[ T])24:00(?=(:00)?(?![:\d]))", "00:00", text)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        stamp = pd.Timestamp(text)
    stamp = stamp if stamp.tzinfo is None else stamp.tz_convert("UTC").tz_localize(None)
    return np.datetime64(stamp + pd.Timedelta(days=past_midnight), "us")


def read_times(column: Column, dayfirst: bool | None, decimal: str, *, on_earth: bool) -> NDArray[Any]:
    """The cells as dates in UTC, or as numbers if that is what they are."""
    cells = [cell for cell in dict.fromkeys(column.cells) if cell.lower() not in MISSING]
    if all(is_number(cell) and not _COMPACT.fullmatch(cell) and cell.count(".") < 2 for cell in cells):
        numbers = read_numbers(column, decimal)
        low, high = _SPREADSHEET_DAYS
        is_date = (on_earth or column.name == "date") and " since " not in str(column.units)
        if is_date and cells and low < np.nanmin(numbers) <= np.nanmax(numbers) < high:
            raise column.complaint(cells[0], "looks like a spreadsheet's day count; format it as YYYY-MM-DD")
        return numbers
    dayfirst = _day_is_first(column, cells) if dayfirst is None else dayfirst
    dates = {}
    for cell in cells:
        try:
            dates[cell] = _instant(_year_first(cell, dayfirst))
        except (ValueError, OverflowError, Warning):
            raise column.complaint(cell, "is not a date; write it as YYYY-MM-DD HH:MM, in UTC") from None
    times = np.array([dates.get(cell, "NaT") for cell in column.cells], dtype="datetime64[us]")
    nanoseconds = times.astype("datetime64[ns]")
    return nanoseconds if np.array_equal(nanoseconds.astype(times.dtype), times, equal_nan=True) else times
