"""Columns of text as dates."""

from __future__ import annotations

import re
import unicodedata
import warnings
from dataclasses import replace
from datetime import UTC, timedelta, tzinfo
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from xmmda.files.tables.cells import Column, distinct, mapped
from xmmda.files.tables.numbers import MISSING, is_number, read_numbers
from xmmda.files.time.units import split_since
from xmmda.files.time.zones import read_zone

Zones = dict[tzinfo, NDArray[np.bool_]]  # the rows in each

_ISO = re.compile(r"[12]\d{3}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?(Z|[+-]\d\d:?\d\d)?)?")
_YEAR_LAST = re.compile(r"(\d{1,2})[./-] ?(\d{1,2})[./-] ?(\d{4}|\d{2})(?!\d),?(.*)")
_COMPACT = re.compile(
    r"((?:1[6-9]|2[0-2])\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:[T_]?(\d\d):?(\d\d)?(\d\d)?)?(?:\.0)?"
)
_YEAR_AND_MONTH = re.compile(r"((?:1[6-9]|2[0-2])\d\d)(0[1-9]|1[0-2])")
_DIGITS_APART = re.compile(r"(?<=\d)_(?=\d)")
_SPREADSHEET_DAYS = (20_000, 60_000)  # 1954 to 2064


class _ChangeOfClocks(ValueError):
    """A local time that came twice or never."""


def full_year(digits: str) -> int:
    """Two-digit years turn at 1969, as in POSIX."""
    year = int(digits)
    return year if len(digits) > 2 else year + (1900 if year >= 69 else 2000)


def _day_is_first(column: Column, cells: list[str]) -> bool:
    for match in filter(None, map(_YEAR_LAST.fullmatch, cells)):
        if max(int(match[1]), int(match[2])) > 12:
            return int(match[1]) > 12
    for match in filter(None, map(_YEAR_LAST.fullmatch, cells)):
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
    return _DIGITS_APART.sub(" ", re.sub(r"^(\d{4})/(\d\d)/", r"\1-\2-", cell) if "/" in cell else cell)


def _instant(text: str, zone: tzinfo) -> np.datetime64:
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


def _in_bulk(texts: list[str], zone: tzinfo) -> NDArray[np.datetime64]:
    """Those that are in ISO 8601, as UTC. NaT is left for ``_instant`` to read or refuse."""
    times = np.full(len(texts), "NaT", "datetime64[us]")
    kinds = np.array([(2 if m[1] else 1) if m else 0 for m in map(_ISO.fullmatch, texts)], np.int8)
    cells = np.array(texts, object)
    for kind in np.unique(kinds[kinds > 0]):
        read = pd.to_datetime(cells[kinds == kind], format="ISO8601", errors="coerce", utc=kind == 2)
        read = read if kind == 2 else read.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
        times[kinds == kind] = read.tz_convert(None)
    return times


def _instants(column: Column, cells: list[str], zone: tzinfo, dayfirst: bool) -> NDArray[np.datetime64]:
    times = _in_bulk(cells, zone)
    left = [i for i in np.flatnonzero(np.isnat(times)).tolist() if cells[i].lower() not in MISSING]
    times[left] = _in_bulk([_year_first(cells[i], dayfirst) for i in left], zone)
    for i in np.array(left, int)[np.isnat(times[left])]:
        cell = cells[i]
        try:
            times[i] = _instant(_year_first(cell, dayfirst), zone)
        except _ChangeOfClocks:
            raise column.complaint(cell, f"came twice or never in {zone}; give the offset from UTC") from None
        except (ValueError, OverflowError, Warning):
            raise column.complaint(
                cell, "is not a date; write it as YYYY-MM-DD HH:MM, in UTC, or choose another with columns="
            ) from None
    return times


def read_times(
    column: Column, zones: Zones, dayfirst: bool | None, decimal: str, *, on_earth: bool
) -> NDArray[Any]:
    """The cells as dates in UTC, or as numbers if that is what they are."""
    texts, index = distinct(column.cells)
    cells = [cell for cell in texts if cell.lower() not in MISSING]
    if column.name == "date" and cells and all(map(_YEAR_AND_MONTH.fullmatch, cells)):
        column = replace(
            column, cells=mapped(lambda cell: f"{cell}01" if cell.isdecimal() else "", column.cells)
        )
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
    times = np.full(len(index), "NaT", "datetime64[us]")
    for zone, rows in zones.items():
        own, used = pd.factorize(index[rows])
        times[rows] = _instants(column, [texts[i] for i in used.tolist()], zone, dayfirst)[own]
    nanoseconds = times.astype("datetime64[ns]")
    return nanoseconds if np.array_equal(nanoseconds.astype(times.dtype), times, equal_nan=True) else times
