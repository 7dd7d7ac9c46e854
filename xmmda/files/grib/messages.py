"""What each message of a GRIB file holds, and its values."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from xmmda.files.decisions import decide
from xmmda.files.formats import reporting_damage, require_extra
from xmmda.files.grib.framing import require_whole_messages
from xmmda.files.quantities.identity import grib_statistic

# ecCodes has one switch, for the whole process, that says whether a message may hold several fields.
_LOCK = threading.RLock()
# Code table 4.4. A month is counted on the calendar instead.
_UNIT_SECONDS = {3: 0, 0: 60, 1: 3600, 2: 86400, 10: 10800, 11: 21600, 12: 43200, 13: 1, 14: 900, 15: 1800}
_MONTH_UNIT, _NEGATIVE_PERTURBATION = 3, 2
_OVER_MONTHS = {"fcmax": "maximum", "fcmin": "minimum", "fcstdev": "standard_deviation"}
_OF_ENSEMBLES = {"em": 0, "es": 2, "ep": 255}  # as in code table 4.7, where 0 is the mean
# These add up though a message may call them instantaneous, as ECMWF's GRIB 1 does from the start.
_TOTALS = frozenset(
    [
        "tp",
        "cp",
        "lsp",
        "sf",
        "e",
        "ro",
        "sro",
        "ssro",
        "ssrd",
        "strd",
        "ssr",
        "str",
        "tsr",
        "ttr",
        "slhf",
        "sshf",
        "sund",
    ]
)


class Parameter(NamedTuple):
    """What tells one variable from another. Those that share a name get the rest as suffixes."""

    name: str
    level_type: str
    statistic: str
    code: str


class Run(NamedTuple):
    """What tells apart the members of one start that have the same number."""

    is_single: bool
    is_negative: bool
    age: timedelta
    version: int


@dataclass(frozen=True)
class Message:
    """One field. A month's statistic is ``valid`` at the start of the month, and has no ``period``."""

    path: Path
    offset: int | tuple[int, int]
    centre: str
    system: int
    parameter: Parameter
    level: float
    grid: str
    number: int | None
    run: Run
    derived: int | None
    expver: str
    start: datetime
    valid: datetime
    period: timedelta | None
    is_monthly: bool


def _date(date: int, time: int = 0) -> datetime:
    return datetime(date // 10_000, date // 100 % 100, date % 100, time // 100, time % 100)


def _first_of_month(time: datetime, later: int = 0) -> datetime:
    year, month = divmod(time.year * 12 + time.month - 1 + later, 12)
    return datetime(year, month + 1, 1)


def _month_covered(keys: Any, start: datetime, begin: datetime, end: datetime) -> datetime | None:
    """The calendar month that a message is a statistic of."""
    if keys.get("verifyingMonth"):
        return _date(keys["verifyingMonth"] * 100 + 1)
    if keys.get("stream") == "moda":
        return _first_of_month(start)
    if (
        keys.get("indicatorOfUnitForForecastTime:int", keys.get("indicatorOfUnitOfTimeRange:int"))
        == _MONTH_UNIT
    ):
        return _first_of_month(start, keys.get("forecastTime", keys.get("P1")))
    is_month = (begin, end) == (_first_of_month(begin), _first_of_month(begin, 1))
    return begin if is_month and keys["stepType"] == "avg" else None


def _describe(keys: Any, path: Path, offset: int | tuple[int, int]) -> Message:
    began = _date(keys.get("hdate:int") or keys["dataDate"], keys["dataTime"])
    unit = _UNIT_SECONDS.get(keys["stepUnits:int"])
    if unit is None:
        raise ValueError(f"its steps are in the unknown unit {keys['stepUnits:int']}")
    if keys["edition"] == 2 and keys["numberOfValues"] > keys["numberOfDataPoints"]:
        raise ValueError("a message has more values than points")
    begin, valid = (began + timedelta(seconds=keys[f"{end}Step:int"] * unit) for end in ("start", "end"))
    name = next(
        (n for key in ("cfVarName", "shortName") if (n := keys.get(key)) not in (None, "unknown", "~")),
        "unknown",
    )
    kind, statistic = keys.get("dataType"), grib_statistic(keys["stepType"]) or keys["stepType"]
    if name in _TOTALS and statistic == "point":
        if keys["edition"] == 1 and begin == valid and kind in ("fc", "cf", "pf"):
            begin, statistic = began, "sum"
        elif begin < valid:
            statistic = "sum"

    start = _date(keys["indexingDate"], keys.get("indexingTime", 0)) if keys.get("indexingDate") else began
    month = _month_covered(keys, began, begin, valid)
    if month is not None:
        statistic = _OVER_MONTHS.get(kind, statistic if statistic in ("maximum", "minimum") else "mean")
    if keys.get("verifyingMonth"):
        # Lagged members that start late in one month belong to the first of the next.
        start = _first_of_month(start, start.day > 1)
    if start != began:
        decide("dates", "members that started earlier are given their nominal start")

    codes = (
        keys.get(key)
        for key in ("discipline", "parameterCategory", "parameterNumber", "indicatorOfParameter")
    )
    code = keys["paramId"] or "_".join(str(code) for code in codes if code is not None)
    # Wave spectra have a field for each direction and frequency.
    bins = "".join(f"_{keys[key]}" for key in ("directionNumber", "frequencyNumber") if keys.get(key))
    perturbation = keys.get("typeOfEnsembleForecast:int")
    return Message(
        path,
        offset,
        centre=str(keys.get("origin:str") or keys["centre:str"]),
        system=keys.get("system:int") or 0,
        parameter=Parameter(name, keys.get("typeOfLevel", "unknown"), statistic, f"{code}{bins}"),
        level=keys.get("level:float") or 0.0,
        grid=keys["md5GridSection"],
        number=keys.get("number:int"),
        run=Run(
            perturbation is None and kind not in ("cf", "pf"),
            perturbation == _NEGATIVE_PERTURBATION,
            start - began,
            keys.get("referenceDate:int") or 0,
        ),
        derived=keys.get("derivedForecast:int", _OF_ENSEMBLES.get(kind)),
        expver=str(keys.get("expver:str", "")),
        start=start,
        valid=month or valid,
        period=None if month or statistic == "point" else valid - begin,
        is_monthly=month is not None,
    )


def _stream(path: Path) -> Any:
    require_extra(path, "cfgrib", "grib")
    import cfgrib

    return cfgrib.FileStream(str(path), errors="raise")


def scan(path: Path) -> list[Message]:
    """Every field in a file. No values are read, and nothing is written beside it."""
    with _LOCK, reporting_damage(path):
        require_whole_messages(path)
        return [_describe(keys, path, offset) for offset, keys in _stream(path).items()]


@contextmanager
def keys_of(path: Path, offset: int | tuple[int, int]) -> Iterator[Any]:
    """A message as a mapping of ecCodes' keys."""
    with _LOCK, reporting_damage(path):
        yield _stream(path)[offset]


def in_rows(values: NDArray[Any], keys: Any, shape: tuple[int, ...]) -> NDArray[Any]:
    """A message's values or coordinates, in the order that they were scanned in, as an array of rows."""
    if len(shape) == 1:
        return values.reshape(shape)
    by_columns = keys.get("jPointsAreConsecutive") and keys["gridType"].startswith("regular")
    return values.reshape(shape[::-1]).T if by_columns else values.reshape(shape)


def read_values(path: Path, offset: int | tuple[int, int], shape: tuple[int, ...]) -> NDArray[np.float32]:
    """One field, with NaN where its bitmap has no value."""
    with keys_of(path, offset) as keys:
        values = np.array(keys["values"], np.float32, ndmin=1)
        values[values == np.float32(keys["missingValue"])] = np.nan
        if len(shape) == 2 and keys.get("alternativeRowScanning"):
            lines = values.reshape(shape[::-1] if keys.get("jPointsAreConsecutive") else shape)
            lines[1::2] = lines[1::2, ::-1].copy()
        return in_rows(values, keys, shape)
