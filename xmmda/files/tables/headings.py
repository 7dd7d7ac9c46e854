"""What a table's headings mean."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from xmmda.exceptions import InputError, OptionError, listed
from xmmda.files.tables.text import unguarded
from xmmda.files.time.zones import read_zone
from xmmda.grids import names
from xmmda.grids.names import key, without_length

Columns = Mapping[str, str | float | Sequence[str]]

# Short forms count only in this order, as "mm" may be a month, a minute or neither.
DATE_PARTS = {
    "year": ("year", "yr", "yyyy", "yy", "jahr"),
    "month": ("month", "mo", "mon", "mm", "monat"),
    "day": ("day", "dy", "dd", "da", "tag"),
    "hour": ("hour", "hr", "hh", "stunde"),
    "minute": ("minute", "min", "mn", "mm", "mi"),
    "second": ("second", "sec", "ss"),
}
ROLES = {
    "time": (
        *("time", "datetime", "date_time", "timestamp", "valid_time", "valid", "obs_time", "hhmm"),
        *("observation_time", "mess_datum", "mess_datum_beginn", "yyyymmddhh", "yyyymmddhhmm"),
    ),
    "date": ("date", "valid_date", "obs_date", "yyyymmdd", "yearmoda", "yyyymm"),
    "doy": ("doy", "day_of_year"),
    "zone": ("tz", "tz_cd", "timezone", "time_zone"),
    "lat": names.LATITUDE,
    "lon": names.LONGITUDE,
    "station": (
        *("station", "station_id", "stationid", "stations_id", "stid", "stn", "site_no"),
        *("platform_number", "wmo", "wmo_id", "icao", "id"),
    ),
    "elevation": names.STATION_HEIGHT,
    **{
        name: (name,)
        for name in (
            *("year", "month", "day", "hour", "minute", "second", "site", "scale", "x", "y"),
            *("set", "passive"),
            *names.LEVEL,
        )
    },
}
_MEANINGS = {heading: role for role, headings in ROLES.items() for heading in headings}
# A short form between its neighbours where it is a humidity, a depth of rain or a minimum.
_LOOKALIKES = re.compile(r"\w*date hr .*|hour mm .*|\S+ min max")
_CLOCKS = ("time", "date", "hour")
# A table may have several of these, and any will do.
_LABELS = ("station", "elevation")
# These go before other headings of their role.
_PLAINEST = (*names.PLAIN_LATITUDE, *names.PLAIN_LONGITUDE)
_BRACKETED_UNITS = re.compile(r"(.+?)\s*[(\[](?:units?=)?\"?(.*?)\"?[)\]]")
_ZONE_LIKE = re.compile(r"(?i:local.*|(utc|gmt).*|lst|ldt)|[A-Z]{1,3}[TZ]|[+-]\d.*|[A-Z]\w+/[A-Z][\w/]+")


class Heading(NamedTuple):
    """A heading without its units. ``name`` is a role, or else what the column's variable is called."""

    text: str
    name: str
    units: str | None


def is_zone(text: str) -> bool:
    """Whether what follows a heading of times speaks of their zone, even if not clearly."""
    return bool(_ZONE_LIKE.fullmatch(text) or (text.isalpha() and read_zone(text)))


@lru_cache(maxsize=4096)
def _heading(cell: str) -> Heading:
    text = unicodedata.normalize("NFKC", unguarded(cell)).lstrip("# ")
    bracketed = _BRACKETED_UNITS.fullmatch(text)
    text, units = (bracketed[1], bracketed[2].strip()) if bracketed else (text, None)
    # As in time_utc and "Local time".
    for pattern in (r"(?P<rest>.+)[\s_](?P<zone>\S+)", r"(?P<zone>[^\s_]+)[\s_](?P<rest>.+)"):
        found = re.fullmatch(pattern, text)
        if found and _MEANINGS.get(key(found["rest"])) in _CLOCKS and is_zone(found["zone"]):
            return Heading(text, _MEANINGS[key(found["rest"])], units or found["zone"])
    stem, length = without_length(text)
    if length and stem in names.STATION_HEIGHT:
        return Heading(text, "elevation", units or length)
    return Heading(text, _MEANINGS.get(key(text), text), units)


def read_headings(cells: list[str]) -> list[Heading]:
    """Each heading with the role that it has by its name and its neighbours."""
    headings = [_heading(cell) for cell in cells]
    keys = [key(heading.text) for heading in headings] + [""]
    following = dict(zip(DATE_PARTS, list(DATE_PARTS)[1:], strict=False)) | {"date": "hour"}
    for i, heading in enumerate(headings):
        part = following.get(headings[i - 1].name) if i else None
        if keys[i] in DATE_PARTS["year"] and keys[i + 1] in DATE_PARTS["month"]:
            headings[i] = heading._replace(name="year")
        elif (
            part
            and keys[i] in DATE_PARTS[part]
            and not _LOOKALIKES.fullmatch(f"{keys[i - 1]} {keys[i]} {keys[i + 1]}")
        ):
            headings[i] = heading._replace(name=part)
    return headings


def chosen_columns(columns: Columns | None) -> dict[str, str]:
    """What the user says of each role or variable, with a list of headings for ``time`` spelled out."""
    if not isinstance(columns, Mapping | None):
        raise OptionError(f"columns={columns!r} is not a mapping; give one such as {{'time': 'MESS_DATUM'}}")
    chosen = {}
    for name, given in (columns or {}).items():
        name = _MEANINGS.get(key(str(name)), str(name))
        if not isinstance(given, list | tuple):
            chosen[name] = str(given)
        elif name == "time" and 0 < len(given) <= len(DATE_PARTS):
            parts = ("date", "time")[-len(given) :] if len(given) < 3 else DATE_PARTS
            chosen |= dict(zip(parts, map(str, given), strict=False))
        else:
            raise OptionError(f"columns= gives {name!r} several headings; only 'time' takes its parts so")
    return chosen


def position(wanted: str, cells: list[str]) -> int | None:
    """Where a heading is, as it was written or else without its units and case."""
    for spelling in (
        lambda text: text.lstrip("# "),
        lambda text: _heading(text).text,
        lambda text: key(_heading(text).text),
    ):
        found = [i for i, cell in enumerate(cells) if spelling(cell) == spelling(wanted)]
        if found:
            return found[0]
    return None


def with_choices(cells: list[str], chosen: dict[str, str]) -> list[Heading]:
    """The headings under names of their own. The user's choices go before what was detected."""
    headings = read_headings(cells)
    given = {i: name for name, wanted in chosen.items() if (i := position(wanted, cells)) is not None}
    owners = {name: i for i, name in given.items()} | {
        name: -1 for name in chosen if name not in given.values()
    }
    for role in {heading.name for heading in headings} & ROLES.keys() - owners.keys():
        rivals = [i for i, heading in enumerate(headings) if heading.name == role and i not in given]
        rivals = [i for i in rivals if str(headings[i].units).upper() == "UTC"] or rivals
        rivals = [i for i in rivals if key(headings[i].text) in _PLAINEST] or rivals
        if len(rivals) > 1 and role not in _LABELS:
            raise InputError(
                f"the columns {listed(cells[i] for i in rivals)} are all read as {role!r}; choose one with "
                "columns=, or give each one heading of its own"
            )
        owners[role] = next(iter(rivals), -1)
    named: dict[str, Heading] = {}
    for i, heading in enumerate(headings):
        name = given.get(i, heading.name)
        if owners.get(name, i) != i:
            name = (
                heading.text
                if heading.text not in ROLES and heading.text not in owners
                else f"{heading.text}_{i + 1}"
            )
        name = f"{name or 'column'}_{i + 1}" if name in named or (i and not name) else name
        while name in named:
            name += "_"
        named[name] = heading._replace(name=name)
    return list(named.values())
