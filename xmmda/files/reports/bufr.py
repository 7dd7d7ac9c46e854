"""BUFR reports from the surface, sondes, aircraft and the sea, under ecCodes' names for their elements.

A report is a list of elements in which a coordinate holds until it is given again. It is read in that order,
so that no template need be known.
"""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Iterator, Mapping
from math import isnan, nan
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from xmmda import limits
from xmmda.exceptions import FileError, XmmdaWarning, listed
from xmmda.files.formats import AGAIN, reporting_damage, require_extra
from xmmda.files.quantities.periods import with_periods
from xmmda.files.reports.rows import Scale, as_dataset, observed
from xmmda.files.reports.winds import with_components
from xmmda.files.tables.ragged import SET

Floats = NDArray[np.float64]
Message = Mapping[str, object]
Row = dict[str, float | str]

# Table A's categories.
_SETS = {0: "land_surface", 1: "sea_surface", 2: "sounding", 4: "aircraft", 31: "ocean"}
_GRAVITY = 9.80665
_MEASURED = {
    "air_temperature": ("K", "airTemperature airTemperatureAt2M"),
    "dew_point_temperature": ("K", "dewpointTemperature dewpointTemperatureAt2M"),
    "relative_humidity": ("%", "relativeHumidity"),
    "specific_humidity": ("kg kg-1", "specificHumidity"),
    "humidity_mixing_ratio": ("kg kg-1", "mixingRatio"),
    "wind_speed": ("m s-1", "windSpeed windSpeedAt10M"),
    "wind_from_direction": ("degree", "windDirection windDirectionAt10M"),
    "eastward_wind": ("m s-1", "u"),
    "northward_wind": ("m s-1", "v"),
    "surface_air_pressure": ("Pa", "nonCoordinatePressure"),
    "air_pressure_at_mean_sea_level": ("Pa", "pressureReducedToMeanSeaLevel"),
    "geopotential_height": ("m", "nonCoordinateGeopotentialHeight nonCoordinateGeopotential"),
    "sea_surface_temperature": ("K", "seaSurfaceTemperature"),
    "sea_water_temperature": ("K", "oceanographicWaterTemperature"),
    "sea_water_salinity": ("1e-3", "salinity"),
}
_QUANTITY = {element: name for name, (_, elements) in _MEASURED.items() for element in elements.split()}
_RAIN = "precipitation_amount"
_HOURS_OF_RAIN = {f"totalPrecipitationPast{n}Hour{'s' * (n > 1)}": n for n in (1, 3, 6, 12, 24)}
_RAIN_IN_PERIOD = "totalPrecipitationOrTotalWaterEquivalent"
_SECONDS = {"d": 86400, "h": 3600, "min": 60, "s": 1}
_DATE = ("year", "month", "day", "hour", "minute", "second")
_WIGOS = (
    *("wigosIdentifierSeries", "wigosIssuerOfIdentifier"),
    *("wigosIssueNumber", "wigosLocalIdentifierCharacter"),
)
_NAMES = (
    *("shipOrMobileLandStationIdentifier", "icaoLocationIndicator", "marineObservingPlatformIdentifier"),
    *("buoyOrPlatformIdentifier", "aircraftRegistrationNumberOrOtherIdentification", "aircraftFlightNumber"),
    *("nationalStationNumber", "stationOrSiteName"),
)
_ELEVATIONS = ("heightOfStationGroundAboveMeanSeaLevel", "heightOfStation")
_OF_REPORT = {*_DATE, *_WIGOS, *_NAMES, *_ELEVATIONS, "blockNumber", "stationNumber", "latitude", "longitude"}
_DEPTH, _SENSOR = "depthBelowWaterSurface", "heightOfSensorAboveLocalGroundOrDeckOfMarinePlatform"
_LEVELS = ("pressure", "height", "geopotentialHeight", "flightLevel", "heightAboveStation", _DEPTH)
# After a measurement, one of these begins another level.
_OPENING = {*_LEVELS, "timePeriod", "year", "latitude"}
_DRIFT = ("latitudeDisplacement", "longitudeDisplacement")
_ROLL = "aircraftRollAngleQuality"
_READ = {*_QUANTITY, *_HOURS_OF_RAIN, *_OF_REPORT, *_OPENING, *_DRIFT, _RAIN_IN_PERIOD, _SENSOR, _ROLL}

_QUALITY = Scale("bufr", {0: "good", 1: "low_confidence", 2: "bad_or_suspect"})
# What the values of an associated field are on that scale, by its significance (code table 0 31 021).
# The standard sets no threshold for a confidence in per cent, so a low one is marked, and only 0 condemns.
_VERDICTS = {
    1: {1: 2},
    2: {1: 1, 2: 2, 3: 2},
    5: {1: 2, 3: 2, 4: 2},
    6: {3: 2, 4: 2},
    7: {percent: 1 if percent else 2 for percent in range(50)},
    8: {1: 2},
    9: {1: 2},
}
_CONFIDENCE = 7


class _Element(NamedTuple):
    name: str
    value: float | str
    flag: float


def _values(message: Message, key: str, size: int) -> list[float | str]:
    """An element in each of ``size`` subsets, of which compressed messages state a common value once."""
    import eccodes

    given = message[key]
    values = list(given) if isinstance(given, np.ndarray | list) else [given] * size
    missing = (eccodes.CODES_MISSING_DOUBLE, eccodes.CODES_MISSING_LONG)
    return [
        (v.strip() if v.isprintable() and "\ufffd" not in v else "") or nan
        if isinstance(v, str)
        else (nan if v in missing else float(cast(float, v)))
        for v in values
    ]


def _flags(message: Message, key: str, keys: set[str], size: int) -> list[float]:
    if (own := f"{key}->percentConfidence") in keys:
        significance = _CONFIDENCE
    elif (own := f"{key}->associatedField") in keys:
        significance = np.ravel(cast(int, message[f"{own}->associatedFieldSignificance"]))[0]
    else:
        significance = 0
    if significance not in _VERDICTS:
        return [nan] * size
    codes = map(float, _values(message, own, size))
    return [code if isnan(code) else _VERDICTS[significance].get(int(code), 0) for code in codes]


def _reports(message: Message) -> Iterator[list[_Element]]:
    """Each subset's elements. Compressed subsets share their keys, and the others follow one another."""
    size = cast(int, message["numberOfSubsets"]) if message["compressedData"] else 1
    keys = list(message)
    attributes = {key for key in keys if "->" in key}
    subsets: list[list[str]] = [[]]
    for key in keys:
        if key == "subsetNumber":
            subsets.append([])
        elif key.startswith("#") and key.rpartition("#")[2] in _READ:
            subsets[-1].append(key)
    for subset in filter(None, subsets):
        reports: list[list[_Element]] = [[] for _ in range(size)]
        for key in subset:
            name, values = key.rpartition("#")[2], _values(message, key, size)
            if name == "timePeriod":
                values = [float(v) * _SECONDS.get(str(message[f"{key}->units"]), nan) for v in values]
            elif name == "nonCoordinateGeopotential":
                values = [float(v) / _GRAVITY for v in values]
            flags = _flags(message, key, attributes, size)
            for report, value, flag in zip(reports, values, flags, strict=True):
                report.append(_Element(name, value, flag))
        yield from reports


def _at_surface(report: list[_Element]) -> Row:
    """The first value of each quantity. Later ones are from other sensors or over other periods."""
    row: Row = {}
    held = dict.fromkeys(("timePeriod", _SENSOR, _DEPTH), nan)
    for name, value, flag in report:
        quantity = _QUANTITY.get(name)
        if name in held:
            held[name] = float(value)
        elif pd.isna(value):
            continue
        elif name in _OF_REPORT:
            row.setdefault(name, value)
        elif name in _HOURS_OF_RAIN or (name == _RAIN_IN_PERIOD and held["timePeriod"] < 0):
            seconds = 3600 * _HOURS_OF_RAIN[name] if name in _HOURS_OF_RAIN else -held["timePeriod"]
            quantity = (
                f"{_RAIN}_{seconds / 60:.0f}min" if seconds % 3600 else f"{_RAIN}_{seconds / 3600:.0f}h"
            )
            value = max(float(value), 0.0)  # -0.1 is a trace.
        elif quantity == "sea_water_temperature":
            quantity = None if held[_DEPTH] > 10 else "sea_surface_temperature"
        elif quantity in ("geopotential_height", "sea_water_salinity"):
            quantity = None
        elif name in ("airTemperature", "dewpointTemperature", "relativeHumidity") and held[_SENSOR] < 1:
            quantity = None  # over the grass, and not in the screen
        if quantity and quantity not in row:
            row |= {quantity: value, f"{quantity}_flag": flag}
    # North is 360. A direction of 0 is calm or variable.
    if row.get("wind_from_direction") == 0:
        del row["wind_from_direction"]
    return row


def _at_levels(report: list[_Element]) -> Iterator[Row]:
    """A row for each level of a profile, or each point of a flight."""
    whole: Row = {}
    level: Row = {}
    has_values = False
    for name, value, flag in report:
        quantity = _QUANTITY.get(name)
        if (has_values and name in _OPENING) or (quantity or name) in level:
            yield whole | level
            level, has_values = {}, False
        if name == "timePeriod":
            level.pop("height", None)  # of the release
        if quantity:
            level |= {quantity: value, f"{quantity}_flag": flag}
            has_values = True
        else:
            (whole if name in _OF_REPORT else level)[name] = value
    yield whole | level


def _station(row: Row) -> str:
    def text(name: str) -> str:
        return "" if pd.isna(value := row.get(name, nan)) else str(value).removesuffix(".0")

    if text("blockNumber") and text("stationNumber"):
        return f"{text('blockNumber'):0>2}{text('stationNumber'):0>3}"
    return (
        "-".join(map(text, _WIGOS)) if all(map(text, _WIGOS)) else next(filter(None, map(text, _NAMES)), "")
    )


def _rows(message: Message, kind: str) -> Iterator[Row]:
    for report in _reports(message):
        rows = [_at_surface(report)] if kind.endswith("surface") else _at_levels(report)
        for row in rows:
            known = {name: value for name, value in row.items() if not pd.isna(value)}
            if kind != "ocean" and _DEPTH not in known and "sea_water_temperature" in known:
                del known["sea_water_temperature"]  # under a ship that launched a sonde
            if any(name in _MEASURED or name.startswith(_RAIN) for name in known):
                yield known | {SET: kind, "station": _station(known)}


def _read(path: Path) -> pd.DataFrame:
    import eccodes
    from pdbufr.high_level_bufr.bufr import BufrFile

    rows: list[Row] = []
    tables = []
    skipped: Counter[str] = Counter()
    with BufrFile(path) as messages:
        for message in messages:
            with message:
                if (category := message["dataCategory"]) not in _SETS:
                    skipped[f"of category {category}"] += 1
                    continue
                try:
                    message["unpack"] = 1
                except eccodes.CodesInternalError:
                    skipped["that are damaged, or need local tables"] += 1
                    continue
                rows += _rows(message, _SETS[category])
            # Columns take far less room than rows.
            if len(rows) > 50_000:
                tables.append(pd.DataFrame(rows))
                rows = []
                limits.check_rows(path, sum(map(len, tables)))
    table = pd.concat([*tables, pd.DataFrame(rows)], ignore_index=True)
    if skipped:
        left = " and ".join(f"{count} BUFR message(s) {why}" for why, count in skipped.items())
        if table.empty:
            raise FileError(f"{path}: has only {left}; those of {listed(_SETS.values())} are read")
        warnings.warn(f"{path}: {left} are left out", XmmdaWarning, stacklevel=2)
    elif not messages.message:
        raise FileError(f"{path}: is truncated or damaged (no BUFR message is whole); {AGAIN}")
    return table


def standard_pressure(altitude: Floats) -> Floats:
    """In Pa, at an altitude in m of ICAO's standard atmosphere, up to 20 km. Altimeters assume it."""
    gas, lapse, ground, tropopause = 287.05287, 0.0065, 288.15, 11_000
    temperature = ground - lapse * np.minimum(altitude, tropopause)
    above = np.maximum(altitude - tropopause, 0)
    below: Floats = 101_325 * (temperature / ground) ** (_GRAVITY / (gas * lapse))
    return below * np.exp(-_GRAVITY * above / (gas * temperature))


def _first(table: pd.DataFrame, *names: str) -> Floats:
    """In each row, the first of some elements that it has."""
    values = np.full(len(table), nan)
    for name in filter(table.__contains__, names):
        values = np.where(np.isnan(values), table[name].to_numpy(float), values)
    return values


def _coordinates(table: pd.DataFrame) -> dict[str, ArrayLike]:
    dates = pd.to_datetime({part: _first(table, part) for part in _DATE[:3]}, errors="coerce")
    seconds = 3600 * _first(table, "hour") + 60 * np.nan_to_num(_first(table, "minute"))
    seconds += np.nan_to_num(_first(table, "second"))
    # A sonde states how long it has flown, and how far it has drifted.
    seconds += np.nan_to_num(_first(table, "timePeriod")) * (table[SET] == "sounding").to_numpy()
    north, east = (np.nan_to_num(_first(table, name)) for name in _DRIFT)
    elevation = _first(table, *_ELEVATIONS)
    height = _first(table, "geopotential_height", "geopotentialHeight", "flightLevel", "height")
    height = np.where(np.isnan(height), elevation + _first(table, "heightAboveStation"), height)
    pressure, is_flying = _first(table, "pressure"), (table[SET] == "aircraft").to_numpy()
    dates = dates.where(dates.between(pd.Timestamp.min, pd.Timestamp.max)).astype("datetime64[ns]")
    return {
        "time": (dates + pd.to_timedelta(seconds, "s")).to_numpy(),
        "lat": (_first(table, "latitude") + north).clip(-90, 90),
        "lon": _first(table, "longitude") + east,
        "pressure": np.where(is_flying & np.isnan(pressure), standard_pressure(height), pressure),
        "height": np.where(is_flying, nan, height),
        "depth": _first(table, _DEPTH),
        "elevation": elevation,
        "station": table["station"].to_numpy(str),
        SET: table[SET].to_numpy(str),
    }


def read_bufr(path: Path) -> xr.Dataset:
    """A row for each report or level. ``set`` is its category, and winds have their components too."""
    require_extra(path, "pdbufr", "bufr")
    with reporting_damage(path):
        table = _read(path)
    if table.empty:
        warnings.warn(f"{path}: no report has a quantity that is read", XmmdaWarning, stacklevel=2)
        return xr.Dataset()
    coords = _coordinates(table)
    rain = [name for name in table if name.startswith(_RAIN) and not name.endswith("_flag")]
    if "geopotential_height" in table:
        # Without a pressure it only places the level.
        table.loc[np.isnan(_first(table, "pressure")), "geopotential_height"] = nan
    if "wind_speed" in table:
        table["wind_from_direction"] = _first(table, "wind_from_direction")
    variables: dict[str, xr.Variable] = {}
    for name in (*filter(table.__contains__, _MEASURED), *rain):
        flags = _first(table, f"{name}_flag")
        flags = np.where(_first(table, _ROLL) == 1, 2, flags) if "wind" in name else flags
        meaning, units = (_RAIN, "kg m-2") if name in rain else (name, _MEASURED[name][0])
        about = {"standard_name": meaning, "units": units, "cell_methods": "time: sum" * (name in rain)}
        variables |= observed(name, _first(table, name), about, flags=(_QUALITY, flags))
    has_level = np.any([np.isfinite(coords[name]) for name in ("pressure", "height", "depth")], axis=0)
    data = as_dataset(variables, coords, ~has_level & ~table[SET].str.endswith("surface").to_numpy())
    for name in rain:
        period = pd.Timedelta(name.rpartition("_")[2])
        data = with_periods(data, name, xr.Variable((), period.total_seconds()))
    return with_components(data)
