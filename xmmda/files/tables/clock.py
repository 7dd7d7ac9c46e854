"""Each row's time, from whichever columns hold its date, its time of day and its zone."""

from __future__ import annotations

import re
from collections.abc import Mapping
from datetime import UTC, date, timedelta

import numpy as np

from xmmda.exceptions import InputError
from xmmda.files.decisions import decide
from xmmda.files.tables.cells import Column, Distinct, combined, distinct, spread
from xmmda.files.tables.dates import Zones, full_year
from xmmda.files.tables.headings import is_zone
from xmmda.files.tables.numbers import MISSING
from xmmda.files.time.zones import read_zone

_CLOCK = re.compile(r"\d{1,6}(\.0*)?|\d\d?[:h]\d\d.*|\d\d? ?[AaPp][Mm]")


def _whole(cell: str) -> str:
    """A spreadsheet writes whole numbers with a decimal if their column has a gap."""
    return "" if cell.lower() in MISSING else re.sub(r"(?<=\d)\.0*$", "", cell)


def _date(year: str, month: str, day: str = "1") -> str:
    year, month, day = map(_whole, (year, month, day))
    year = str(full_year(year)) if re.fullmatch("[0-9]{1,2}", year) else year
    return f"{year}-{month:0>2}-{day:0>2}" if year and month and day else ""


def _day_of_year(year: str, day: str) -> str:
    year, day = map(_whole, (year, day))
    if not (year and day):
        return ""
    try:
        found = date(full_year(year), 1, 1) + timedelta(int(day) - 1)
    except (ValueError, OverflowError):
        return f"day {day} of {year}"
    return found.isoformat() if found.year == full_year(year) else f"day {day} of {year}"


def _dates(columns: dict[str, Column]) -> Distinct | None:
    if "date" in columns:
        return distinct(columns.pop("date").cells)
    clock = columns.get("time")
    if "year" not in columns or (clock and not _is_clock(clock)) or not {"month", "doy"} & columns.keys():
        return None
    function, parts = (
        (_date, ("year", "month", "day")) if "month" in columns else (_day_of_year, ("year", "doy"))
    )
    return combined(function, *(distinct(columns.pop(part).cells) for part in parts if part in columns))


def _is_clock(column: Column) -> bool:
    return all(_CLOCK.fullmatch(cell) for cell in map(_whole, column.cells[:100]) if cell)


def _clocks(columns: dict[str, Column]) -> Distinct | None:
    clock = columns.pop("time", None) or columns.pop("hour", None)
    cells = [] if clock is None else [distinct(clock.cells)]
    texts = [text for each, _ in cells for text in map(_whole, each) if text]
    if clock is None or not texts:
        return None
    # In a column of HHMM, 30 is half past midnight.
    digits = max((len(cell) for cell in texts if cell.isdecimal()), default=0)
    digits = max(digits + digits % 2, 4 * (clock.heading.lower() == "hhmm"))

    def with_colons(cell: str) -> str:
        return ":".join(re.findall("..", cell.zfill(digits))) if cell.isdecimal() else cell

    def joined(*cells: str) -> str:
        first, *more = parts = list(map(_whole, cells))
        text = ":".join([with_colons(first), *(end.zfill(2) for end in more)])
        return (f"{text}:00" if text.isdecimal() else text) if all(parts) else ""

    colons = {with_colons(cell).count(":") for cell in texts}
    for before, part in enumerate(("minute", "second")):
        if part in columns and colons == {before}:
            cells.append(distinct(columns.pop(part).cells))
            colons = {before + 1}
    return combined(joined, *cells)


def take_times(columns: dict[str, Column]) -> Column | None:
    """Take the time out of the columns, joining its parts. A row that lacks a part has no time."""
    before = dict(columns)
    if "time" in columns and not _is_clock(columns["time"]):
        found: Column | None = columns.pop("time")
    elif (dates := _dates(columns)) is None:
        found = columns.pop("time", None)
    elif (clocks := _clocks(columns)) is None:
        found = before.get("date") or Column("date", spread(*dates), before["year"].lines)
    else:
        # A compact date needs its hyphens before a time of day can follow it.
        days = combined(lambda cell: re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", _whole(cell)), dates)
        cells = combined(lambda day, clock: f"{day} {clock}" if day and clock else "", days, clocks)
        named = [before[name] for name in ("time", "hour", "date") if name in before and name not in columns]
        units = next((each.units for each in named if is_zone(each.units or "")), None)
        found = Column("date", spread(*cells), named[0].lines, units)
    parts = " + ".join(column.heading for name, column in before.items() if name not in columns)
    if parts not in ("", "time"):
        decide("columns", f"time is {parts}")
    return found


def take_zones(columns: dict[str, Column], time: Column, known: Mapping[str, str]) -> Zones:
    """The rows in each zone, from a column of them or the heading of the times, and else UTC."""
    column = columns.pop("zone", None)
    has_clock = any(":" in cell or len(cell) > 8 * cell.isdecimal() > 0 for cell in time.cells[:100])
    if not has_clock or (column is None and not is_zone(time.units or "")):
        return {UTC: np.ones(len(time.cells), bool)}
    names, index = distinct(column.cells) if column else ([time.units or ""], np.zeros(len(time.cells), int))
    zones: Zones = {}
    used = np.unique(index[time.cells != ""])
    for i in used:
        if (zone := read_zone(known.get(names[i], names[i]))) is None:
            raise InputError(
                f"the zone of the times, {names[i]!r}, is unknown or ambiguous; give it with columns=, "
                "as a 'zone' such as '-06:00' or 'America/Chicago'"
            )
        zones[zone] = zones.get(zone, False) | (index == i)
    decide("dates", f"the table's times are in {', '.join(sorted(names[i] for i in used))}")
    return zones
