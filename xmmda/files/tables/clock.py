"""Each row's time, from whichever columns hold its date, its time of day and its zone."""

from __future__ import annotations

import re
from collections.abc import Mapping
from datetime import UTC, date, timedelta, tzinfo

from xmmda.exceptions import InputError
from xmmda.files.decisions import decide
from xmmda.files.tables.dates import full_year
from xmmda.files.tables.headings import is_zone
from xmmda.files.tables.numbers import MISSING, Column
from xmmda.files.time.zones import read_zone

_CLOCK = re.compile(r"\d{1,6}(\.0*)?|\d\d?[:h]\d\d.*|\d\d? ?[AaPp][Mm]")


def _whole(cell: str) -> str:
    """A spreadsheet writes whole numbers with a decimal if their column has a gap."""
    return re.sub(r"(?<=\d)\.0*$", "", cell)


def _cells(column: Column) -> list[str]:
    return ["" if cell.lower() in MISSING else _whole(cell) for cell in column.cells]


def _day_of_year(year: str, day: str) -> str:
    try:
        found = date(full_year(year), 1, 1) + timedelta(int(day) - 1)
    except (ValueError, OverflowError):
        return f"day {day} of {year}"
    return found.isoformat() if found.year == full_year(year) else f"day {day} of {year}"


def _dates(columns: dict[str, Column]) -> Column | None:
    if "date" in columns:
        return columns.pop("date")
    clock = columns.get("time")
    if "year" not in columns or (clock and not _is_clock(clock)) or not {"month", "doy"} & columns.keys():
        return None
    lines, years = columns["year"].lines, _cells(columns.pop("year"))
    if "month" not in columns:
        days = zip(years, _cells(columns.pop("doy")), strict=True)
        return Column("date", [_day_of_year(*row) if all(row) else "" for row in days], lines)
    years = [str(full_year(year)) if re.fullmatch("[0-9]{1,2}", year) else year for year in years]
    parts = (
        years,
        _cells(columns.pop("month")),
        _cells(columns.pop("day")) if "day" in columns else ["1"] * len(lines),
    )
    return Column(
        "date",
        ["{}-{:0>2}-{:0>2}".format(*row) if all(row) else "" for row in zip(*parts, strict=True)],
        lines,
    )


def _is_clock(column: Column) -> bool:
    return all(_CLOCK.fullmatch(cell) for cell in _cells(column)[:100] if cell)


def _clocks(columns: dict[str, Column]) -> Column | None:
    clock = columns.pop("time", None) or columns.pop("hour", None)
    if clock is None or not any(_cells(clock)):
        return None
    cells = _cells(clock)
    # In a column of HHMM, 30 is half past midnight.
    digits = max((len(cell) for cell in cells if cell.isdecimal()), default=0)
    digits = max(digits + digits % 2, 4 * (clock.heading.lower() == "hhmm"))
    cells = [":".join(re.findall("..", cell.zfill(digits))) if cell.isdecimal() else cell for cell in cells]
    for part, colons in (("minute", 0), ("second", 1)):
        if part in columns and all(cell.count(":") == colons for cell in cells if cell):
            more = _cells(columns.pop(part))
            cells = [
                f"{cell}:{end:0>2}" if cell and end else "" for cell, end in zip(cells, more, strict=True)
            ]
    return Column(
        "time", [f"{cell}:00" if cell.isdecimal() else cell for cell in cells], clock.lines, clock.units
    )


def take_times(columns: dict[str, Column]) -> Column | None:
    """Take the time out of the columns, joining its parts. A row that lacks a part has no time."""
    before = dict(columns)
    if "time" in columns and not _is_clock(columns["time"]):
        found: Column | None = columns.pop("time")
    elif (dates := _dates(columns)) is None:
        found = columns.pop("time", None)
    elif (clocks := _clocks(columns)) is None:
        found = dates
    else:
        rows = zip(_cells(dates), clocks.cells, strict=True)
        # A compact date needs its hyphens before a time of day can follow it.
        cells = [
            re.sub(r"^(\d{4})(\d\d)(\d\d) ", r"\1-\2-\3 ", " ".join(row)) if all(row) else "" for row in rows
        ]
        units = next((each.units for each in (clocks, dates) if is_zone(each.units or "")), None)
        found = Column("date", cells, dates.lines, units)
    parts = " + ".join(column.heading for name, column in before.items() if name not in columns)
    if parts not in ("", "time"):
        decide("columns", f"time is {parts}")
    return found


def take_zones(columns: dict[str, Column], time: Column, known: Mapping[str, str]) -> list[tzinfo]:
    """Each row's zone, from a column of them or the heading of the times, and else UTC."""
    column = columns.pop("zone", None)
    has_clock = any(":" in cell or len(cell) > 8 * cell.isdecimal() > 0 for cell in time.cells[:100])
    if not has_clock or (column is None and not is_zone(time.units or "")):
        return [UTC] * len(time.cells)
    names = column.cells if column else [time.units or ""] * len(time.cells)
    zones = {}
    for name in {name for name, cell in zip(names, time.cells, strict=True) if cell}:
        if (zone := read_zone(known.get(name, name))) is None:
            raise InputError(
                f"the zone of the times, {name!r}, is unknown or ambiguous; give it with columns=, "
                "as a 'zone' such as '-06:00' or 'America/Chicago'"
            )
        zones[name] = zone
    decide("dates", f"the table's times are in {', '.join(sorted(zones))}")
    return [zones.get(name, UTC) for name in names]
