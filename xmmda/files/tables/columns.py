"""A table of observations, one to a row, as a Dataset."""

from __future__ import annotations

import re
import unicodedata
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xmmda.exceptions import InputError, OptionError, XmmdaWarning, listed
from xmmda.files.quantities.units import parse_units
from xmmda.files.reading import naming
from xmmda.files.tables.dates import read_times
from xmmda.files.tables.numbers import MISSING, Column, decimal_mark, is_number, read_numbers
from xmmda.files.tables.ragged import ROWS
from xmmda.files.tables.text import Row, read_text, split_rows
from xmmda.files.time.decoding import decode_times

_HEADINGS = {
    "time": ("time", "datetime", "date_time", "timestamp", "valid_time", "valid", "time_utc", "obs_time"),
    "date": ("date", "valid_date", "obs_date"),
    "lat": ("lat", "latitude"),
    "lon": ("lon", "longitude", "long", "lng"),
    "station": ("station", "station_id", "stationid", "stid", "stn", "id", "wmo", "wmo_id", "icao"),
    "elevation": ("elevation", "elev"),
    **{
        name: (name,)
        for name in (
            *("year", "month", "day", "hour", "minute", "site", "scale", "x", "y"),
            *("level", "lev", "plev", "depth", "height", "altitude"),
        )
    },
}
_MEANINGS = {heading: name for name, headings in _HEADINGS.items() for heading in headings}
_ERROR = re.compile(r"(?:(.+?)_)??(?:obs_|standard_|std_?)?(?:error|err|uncertainty|sigma|std|sd)")
_BRACKETED_UNITS = re.compile(r"(.+?)\s*[(\[](.*)[)\]]")
_DEGREES = {"lat": "degrees_north", "lon": "degrees_east"}


def _key(heading: str) -> str:
    return re.sub(r"[\s./-]+", "_", heading.lower())


def _name_and_units(heading: str) -> tuple[str, str | None]:
    heading = unicodedata.normalize("NFKC", heading).lstrip("# ")
    bracketed = _BRACKETED_UNITS.fullmatch(heading)
    name, units = (bracketed[1], bracketed[2].strip()) if bracketed else (heading, None)
    return _MEANINGS.get(_key(name), name), units


def _width(cells: list[str]) -> int:
    return max(i for i, cell in enumerate(cells) if cell) + 1


def _find_header(rows: list[Row]) -> int:
    """The row that names most coordinates, among those above the data."""
    known = [sum(_name_and_units(cell)[0] in _HEADINGS for cell in cells) for _, cells in rows[:100]]
    usual = Counter(_width(cells) for _, cells in rows[:200]).most_common(1)[0][0] if rows else 0
    wide = [i for i in range(len(known)) if _width(rows[i][1]) >= usual - 1]
    best = max(wide, key=lambda i: (known[i], _width(rows[i][1]) >= usual), default=None)
    if best is None or not known[best]:
        raise InputError(
            "no row names the columns; start the table with headings such as 'time,lat,lon,temperature'"
        )
    return best


def _is_footer(cells: list[str], header: list[str]) -> bool:
    is_note = _width(header) > 2 and _width(cells) == 1 and bool(re.search(r"[^\W\d].* ", cells[0]))
    return is_note or cells[0].lower().rstrip(":") in ("total", "totals", "sum", "mean", "average")


def _columns(rows: list[Row], path: Path) -> list[Column]:
    first = _find_header(rows)
    header = rows[first][1]
    body = [
        (n, cells)
        for n, cells in rows[first + 1 :]
        if cells != header and not cells[0].startswith(("# ", "```"))
    ]
    units: list[str] = []
    if len(body) > 1 and not any(re.match(r"[+-]?\d[\d.,]", cell) or cell.isdigit() for cell in body[0][1]):
        units = body.pop(0)[1]
    while body and _is_footer(body[-1][1], header):
        line, cells = body.pop()
        warnings.warn(
            f"{path}: line {line}, {cells[0]!r}, is left out as a note or a total", XmmdaWarning, stacklevel=4
        )
    if not body:
        raise InputError("there are headings but no rows; give at least one observation")
    for line, cells in body:
        if len(cells) < _width(header) or any(cells[len(header) :]):
            raise InputError(
                f"line {line} has {len(cells)} cells under {len(header)} headings; complete the row, and "
                "quote any cell that holds the delimiter"
            )
    columns, lines = [], [line for line, _ in body]
    for i, heading in enumerate(header):
        name, stated = _name_and_units(heading)
        cells = [cells[i] if i < len(cells) else "" for _, cells in body]
        # A first column without a heading holds the row numbers of pandas or R.
        if name or (i > 0 and any(cells)):
            below = units[i].strip("()[]").removeprefix("-") if i < len(units) else ""
            columns.append(Column(name, cells, lines, stated or below or None))
    names = [column.name for column in columns]
    if "" in names or len(set(names)) < len(names):
        raise InputError(f"the columns are read as {listed(names)}; give each one heading of its own")
    return columns


def _time_column(columns: dict[str, Column]) -> Column | None:
    """Take the time out of the columns, joining a date and a clock, or a year, month and day."""
    if {"year", "month"} <= columns.keys() and not {"time", "date"} & columns.keys():
        lines = columns["year"].lines
        parts = [
            columns.pop(name).cells if name in columns else [default] * len(lines)
            for name, default in {"year": "", "month": "", "day": "1", "hour": "0", "minute": "0"}.items()
        ]
        cells = ["{}-{:0>2}-{:0>2} {:0>2}:{:0>2}".format(*row) for row in zip(*parts, strict=True)]
        return Column("date", cells, lines)
    date = columns.pop("date", None)
    clock = columns.pop("time", None) or (columns.pop("hour", None) if date else None)
    if date is None or clock is None:
        return date or clock
    clocks = [f"{cell}:00" if cell.isdigit() and len(cell) < 3 else cell for cell in clock.cells]
    cells = [f"{day} {hour}" if day and hour else "" for day, hour in zip(date.cells, clocks, strict=True)]
    return Column("date", cells, date.lines, clock.units)


def _is_numeric(column: Column) -> bool:
    present = [cell for cell in column.cells[:1000] if cell.lower() not in MISSING]
    return 2 * sum(map(is_number, present)) >= len(present)


def _coordinate(column: Column, decimal: str) -> xr.Variable:
    if column.name in _DEGREES:
        values = read_numbers(column, decimal, angles=True)
        if column.units and re.fullmatch(r"(°|deg(rees?)?)?[ _]?(w|west|s|south)", column.units.lower()):
            values = -values
        return xr.Variable(ROWS, values, {"units": _DEGREES[column.name]})
    if column.name == "station" or not _is_numeric(column):
        return xr.Variable(ROWS, np.array(column.cells, dtype=str))
    values = read_numbers(column, decimal)
    counts = column.name in ("site", "scale") and np.all(values == np.round(values))
    return xr.Variable(ROWS, values.astype(np.int64) if counts else values, _stated_units(column))


def _stated_units(column: Column) -> dict[str, Any]:
    return {"units": column.units} if column.units else {}


def _link_errors(variables: dict[str, xr.Variable]) -> None:
    errors = {name: match[1] for name in variables if (match := _ERROR.fullmatch(_key(name)))}
    observed = {_key(name): variable for name, variable in variables.items() if name not in errors}
    for name, owner in errors.items():
        owners = [observed[owner]] if owner in observed else list(observed.values()) if owner is None else []
        if len(owners) > 1:
            raise InputError(
                f"the column {name!r} may be the error of {listed(observed)}; call it NAME_error"
            )
        if owners:
            link = f"{owner or next(iter(observed))}_standard_error"
            variables[link] = variables.pop(name)
            owners[0].attrs["ancillary_variables"] = link


def read_table(path: Path, *, dayfirst: bool | None, decimal: str | None, encoding: str | None) -> xr.Dataset:
    """Columns of numbers become variables; times, places and text become coordinates."""
    if decimal not in (None, ".", ","):
        raise OptionError(f"decimal={decimal!r} is not a decimal mark; give '.' or ','")
    with naming(path):
        rows, delimiter = split_rows(read_text(path, encoding))
        columns = {column.name: column for column in _columns(rows, path)}
        time = _time_column(columns)
        decimal = decimal or decimal_mark((c for c in columns.values() if c.name != "station"), delimiter)
        coords, variables = {}, {}
        if time is not None:
            times = read_times(time, dayfirst, decimal, on_earth="lat" in columns)
            counted = times.dtype.kind == "f" and " since " in str(time.units)
            coords["time"] = xr.Variable(ROWS, times, _stated_units(time) if counted else {})
        for name, column in columns.items():
            if name in _HEADINGS or not _is_numeric(column):
                coords[name] = _coordinate(column, decimal)
                continue
            if column.units and parse_units(column.units) is None:
                name, column.units = f"{name} ({column.units})", None
            name = "observed" if name == ROWS else name
            variables[name] = xr.Variable(ROWS, read_numbers(column, decimal), _stated_units(column))
        if not variables:
            texts = [column for name, column in columns.items() if name not in _HEADINGS]
            if texts:
                read_numbers(texts[-1], decimal)
            raise InputError(f"no column holds observed values, only {listed(coords)}; add one, or rename it")
        if ("lat" in coords) != ("lon" in coords):
            raise InputError(f"only one of 'lat' and 'lon' is among {listed(columns)}; name both columns so")
        _link_errors(variables)
        return decode_times(xr.Dataset(variables, coords))
