"""What a service says beside its table: the station, its places over the years, its clock and the units."""

from __future__ import annotations

import re
import warnings
from bisect import bisect_right
from functools import partial

from xmmda.exceptions import XmmdaWarning
from xmmda.files.tables.cells import Cells, Column, mapped, repeated
from xmmda.files.tables.services import Service

_KEYS = ("of", "since")


def _day(text: str) -> str:
    return text.replace("-", "")[:8]


def _days(columns: dict[str, Column]) -> Cells:
    dates = columns.get("date") or columns.get("time")
    return mapped(_day, dates.cells) if dates else repeated("", len(next(iter(columns.values())).cells))


def _noted(pattern: str, text: str, columns: dict[str, Column]) -> dict[str, Cells]:
    """Each row takes the latest note on its station that is not after it, or else the first."""
    histories: dict[str | None, dict[str, dict[str, str]]] = {}
    for found in re.finditer(pattern, text, re.MULTILINE):
        note = found.groupdict()
        histories.setdefault(note.get("of"), {})[_day(note.get("since", ""))] = note
    if not histories or (None not in histories and "station" not in columns):
        return {}
    starts = {station: sorted(history) for station, history in histories.items()}
    days = _days(columns)
    stations = repeated("", len(days)) if None in histories else columns["station"].cells

    def noted(name: str, station: str, day: str) -> str:
        of = None if None in histories else station
        own = starts.get(of)
        return histories[of][own[max(bisect_right(own, day) - 1, 0)]].get(name, "") if own else ""

    names = [name for name in re.compile(pattern).groupindex if name not in _KEYS]
    return {name: mapped(partial(noted, name), stations, days) for name in names}


def with_notes(columns: dict[str, Column], text: str, service: Service) -> dict[str, Column]:
    """The columns, and one for each thing that is noted in ``text`` and that they lack."""
    noted = {
        name: cells for pattern in service.notes for name, cells in _noted(pattern, text, columns).items()
    }
    if service.local_time and "zone" not in noted.keys() | columns.keys():
        until, zone = service.local_time
        days = _days(columns)
        if zone:
            noted["zone"] = mapped(lambda day: zone if day < until else "UTC", days)
        elif ((days != "") & (days < until)).any():
            warnings.warn(
                f"the times before {until[:4]} are read as UTC, but those of {service.name} may be local; "
                "open the ZIP archive, which says which, or give a 'zone' with columns=",
                XmmdaWarning,
                stacklevel=4,
            )
    if "units" in noted:
        heading, units = noted.pop("heading")[0], noted.pop("units")[0]
        for column in columns.values():
            if column.heading == heading:
                column.units = service.spellings.get(units)
    lines = next(iter(columns.values())).lines
    return {name: Column(name, cells, lines, None, "listed", True) for name, cells in noted.items()} | columns
