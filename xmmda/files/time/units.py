"""Units of time in all the spellings that UDUNITS accepts, taken apart."""

from __future__ import annotations

import re
from typing import NamedTuple

from xmmda.files.quantities.units import parse_units
from xmmda.files.time.calendars import DAY, MONTH
from xmmda.files.time.zones import read_zone

# CF has no dimensionless time. UDUNITS reads these units in either case, whereas xarray decodes only a
# lower-case "since", so a model's own time stays the plain numbers that its observations have.
MODEL_TIME_UNITS = "days SINCE 1970-01-01"

_MONTHS = {"month": 1, "mon": 1, "season": 3, "year": 12, "yr": 12}
_SECONDS = {
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
    **dict.fromkeys(("d", "day"), DAY),
    **{"nanosecond": 1e-9, "microsecond": 1e-6, "millisecond": 1e-3, "pentad": 5 * DAY, "week": 7 * DAY},
    **{unit: months * MONTH for unit, months in _MONTHS.items()},
}
_SINCE = re.compile(r"(.+?)(?:\s+(?:since|after|from|ref)\s+|\s*@\s*)(.+)", re.IGNORECASE | re.DOTALL)
_DATES = (r"([+-]?\d{1,5})-(\d\d?)(?:-(\d\d?))?", r"(\d{4})(\d\d)(\d\d)?", r"([+-]?\d{1,4})()()")
_CLOCKS = (r"(\d\d?):(\d\d?)(?::(\d\d?(?:\.\d*)?))?", r"(\d\d)(\d\d)(\d\d(?:\.\d*)?)?", r"(\d\d?)()()")
_ORIGINS = [
    re.compile(rf"{date}(?:(?:\s+|[T_]){clock})?((?:\s*[A-Z+-]|\s+\d).*)?", re.IGNORECASE)
    for date in _DATES
    for clock in _CLOCKS
]


class Step(NamedTuple):
    """A unit's length. Months and years are counted on the calendar, so they also have ``months``."""

    seconds: float
    months: int = 0


class Origin(NamedTuple):
    """The date that times count from, and the seconds from its midnight in UTC."""

    date: str
    seconds: float


def read_step(unit: object) -> Step | None:
    """The length of a unit of time; None for any other unit."""
    word = str(unit).strip().lower()
    word = word if word in _SECONDS else word.removesuffix("s")
    if word in _SECONDS:
        return Step(_SECONDS[word], _MONTHS.get(word, 0))
    parsed, second = parse_units(str(unit)), parse_units("s")
    # UDUNITS also "converts" a frequency to a time.
    if parsed is None or not parsed.is_convertible(second) or not (parsed / second).is_dimensionless():
        return None
    return Step(float(parsed.convert(1.0, second)))


def split_since(units: object) -> tuple[str, str] | None:
    """The unit and the origin, as text, of units that count from a date."""
    found = _SINCE.fullmatch(str(units).strip())
    if found and (" since " in found[0] or (re.match(r"[+-]?\d", found[2]) and read_step(found[1]))):
        return found[1], found[2]
    return None


def read_origin(text: str) -> Origin:
    """A date with or without separators, and perhaps a time of day and a zone."""
    for found in filter(None, (pattern.fullmatch(text) for pattern in _ORIGINS)):
        year, month, day, hour, minute, second, rest = found.groups("")
        zone = read_zone(rest or "UTC")
        # Without a time of day before it, a bare number is that and not a zone.
        ahead = zone.utcoffset(None) if zone and (hour or not rest.strip()[:1].isdigit()) else None
        if ahead is not None and int(hour or 0) <= 24 and int(minute or 0) < 60 and float(second or 0) <= 60:
            clock = 3600 * int(hour or 0) + 60 * int(minute or 0) + float(second or 0)
            date = f"{'-' * (int(year) < 0)}{abs(int(year)):04}-{int(month or 1):02}-{int(day or 1):02}"
            return Origin(date, clock - ahead.total_seconds())
    raise ValueError(f"{text!r} is not a date")
