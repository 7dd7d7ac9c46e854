"""Columns of text as dates."""

from __future__ import annotations

import re
import unicodedata
import warnings
from dataclasses import replace
from datetime import UTC, timedelta, tzinfo
from typing import Any

import numpy as np
from numpy.typing import NDArray

from xmmda.files.tables.numbers import MISSING, Column, is_number, read_numbers
from xmmda.files.time.units import split_since
from xmmda.files.time.zones import read_zone

_YEAR_LAST = re.compile(r"(\d{1,2})[./-] ?(\d{1,2})[./-] ?(\d{4}|\d{2})(?!\d),?(.*)")
_COMPACT = re.compile(
    r"((?:1[6-9]|2[0-2])\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:[T_]?(\d\d):?(\d\d)?(\d\d)?)?(?:\.0)?"
)
_YEAR_AND_MONTH = re.compile(r"((?:1[6-9]|2[0-2])\d\d)(0[1-9]|1[0-2])")
_SPREADSHEET_DAYS = (20_000, 60_000)  # 1954 to 2064


class _ChangeOfClocks(ValueError):
    """A local time that came twice or never."""


def full_year(digits: str) -> int:
    """Two-digit years turn at 1969, as in POSIX."""
    year = int(digits)
    return year if len(digits) > 2 else year + (1900 if year >= 69 else 2000)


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
        return f"{full_year(match[3])}-{int(month):02}-{int(day):02}{match[4]}"
    return re.sub(r"(?<=\d)_(?=\d)", " ", cell)


def _instant(text: str, zone: tzinfo) -> np.datetime64:
    import pandas as pd

    # Left to itself, pandas takes a missing date from today's, and "GMT+1" to be behind Greenwich.
    if not re.search(r"\d{4}|\d[ -][A-Za-z]{3,}[ -]\d\d", text):
        raise ValueError(text)
    if (named := re.fullmatch(r"(.*:\d\d(?: ?[AP]M)?) ([A-Z][A-Za-z_/]+)", text)) and (
        own := read_zone(named[2])
    ):
        text, zone = named[1], own
    text = re.sub(r"(?:UTC|GMT)(?=[+-]\d)", "", text)
    text, past_midnight = re.subn(r"(?<=[ T])24:00(?=(:00)?(?![:\d]))", "00:00", text)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        stamp = pd.Timestamp(text)
    local = stamp.to_pydatetime(warn=False) + timedelta(days=past_midnight)
    local = local.replace(tzinfo=local.tzinfo or zone)
    if local.utcoffset() != local.replace(fold=1).utcoffset():
        raise _ChangeOfClocks
    return np.datetime64(local.astimezone(UTC).replace(tzinfo=None), "us")


def read_times(
    column: Column, zones: list[tzinfo], dayfirst: bool | None, decimal: str, *, on_earth: bool
) -> NDArray[Any]:
    """The cells as dates in UTC, or as numbers if that is what they are."""
    cells = [cell for cell in dict.fromkeys(column.cells) if cell.lower() not in MISSING]
    if column.name == "date" and cells and all(map(_YEAR_AND_MONTH.fullmatch, cells)):
        column = replace(column, cells=[f"{cell}01" if cell.isdecimal() else "" for cell in column.cells])
        return read_times(column, zones, dayfirst, decimal, on_earth=on_earth)
    if split_since(column.units) and all(map(is_number, cells)):
        return read_numbers(column, decimal)
    if all(is_number(cell) and not _COMPACT.fullmatch(cell) and cell.count(".") < 2 for cell in cells):
        numbers = read_numbers(column, decimal)
        low, high = _SPREADSHEET_DAYS
        if (
            (on_earth or column.name == "date")
            and cells
            and low < np.nanmin(numbers) <= np.nanmax(numbers) < high
        ):
            raise column.complaint(cells[0], "looks like a spreadsheet's day count; format it as YYYY-MM-DD")
        return numbers
    dayfirst = _day_is_first(column, cells) if dayfirst is None else dayfirst
    dates = {}
    rows = list(zip(column.cells, zones, strict=True))
    for cell, zone in (row for row in dict.fromkeys(rows) if row[0].lower() not in MISSING):
        try:
            dates[cell, zone] = _instant(_year_first(cell, dayfirst), zone)
        except _ChangeOfClocks:
            raise column.complaint(cell, f"came twice or never in {zone}; give the offset from UTC") from None
        except (ValueError, OverflowError, Warning):
            raise column.complaint(
                cell, "is not a date; write it as YYYY-MM-DD HH:MM, in UTC, or choose another with columns="
            ) from None
    times = np.array([dates.get(row, "NaT") for row in rows], dtype="datetime64[us]")
    nanoseconds = times.astype("datetime64[ns]")
    return nanoseconds if np.array_equal(nanoseconds.astype(times.dtype), times, equal_nan=True) else times
