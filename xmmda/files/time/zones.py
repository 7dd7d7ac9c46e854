"""Time zones, as they are written after a date or in a heading."""

from __future__ import annotations

import re
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

# Hours ahead of UTC. Abbreviations that several countries use, such as CST and IST, are left out.
_ABBREVIATIONS = {
    0.0: "Z UT UTC GMT WET",
    1.0: "CET MEZ WEST BST WAT",
    2.0: "CEST MESZ EET SAST",
    3.0: "EEST MSK EAT",
    8.0: "AWST HKT SGT",
    9.0: "JST KST",
    9.5: "ACST",
    10.0: "AEST CHST",
    11.0: "AEDT",
    12.0: "NZST",
    13.0: "NZDT",
    -3.0: "ADT BRT",
    -4.0: "EDT",
    -5.0: "EST CDT",
    -6.0: "MDT",
    -7.0: "MST PDT",
    -8.0: "PST AKDT",
    -9.0: "AKST",
    -10.0: "HST",
}
_HOURS = {name: hours for hours, names in _ABBREVIATIONS.items() for name in names.split()}
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-]?)([01]?\d|2[0-3])(?::?([0-5]\d))?", re.IGNORECASE)


def read_zone(text: str) -> tzinfo | None:
    """The zone that an abbreviation, an offset such as ``-6:00`` or a name such as ``Asia/Tokyo`` means."""
    text = text.strip().replace("−", "-")
    if text.upper() in _HOURS:
        return timezone(timedelta(hours=_HOURS[text.upper()]))
    if offset := _OFFSET.fullmatch(text):
        ahead = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(-ahead if offset[1] == "-" else ahead)
    try:
        return ZoneInfo(text) if re.fullmatch(r"[A-Z][A-Za-z]+(/[\w+-]+)+", text) else None
    except (KeyError, ValueError, OSError):
        return None
