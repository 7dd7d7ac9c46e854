"""JEDI's observation files, which have a group for values, one for their errors and one for their places.

The names are those of IODA's ``ObsSpace.yaml``, of every version. The first version has no groups, and
calls a variable ``name@Group``.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from xmmda import limits
from xmmda.exceptions import InputError
from xmmda.files.decisions import decide
from xmmda.files.labels import as_text, is_text, natural_order
from xmmda.files.quantities.quality import PASSIVE
from xmmda.files.quantities.standard_names import CANONICAL_UNITS
from xmmda.files.quantities.units import convert, parse_units, units_of
from xmmda.files.reports import rows
from xmmda.files.tables.ragged import ROWS, SET, join_rows
from xmmda.files.time.decoding import decode_times

Group = Mapping[Hashable, xr.Variable]
Floats = NDArray[np.float64]

# Other metadata, such as a satellite's position or a sonde's time of release, would pass for the place.
_METADATA = {
    "lat": "latitude",
    "lon": "longitude",
    "station": "stationIdentification station_id Station_ID aircraftIdentifier aircraftFlightNumber",
    "elevation": "stationElevation station_elevation station_altitude station_height",
    "pressure": "pressure air_pressure",
    "height": "height altitude height_above_mean_sea_level geometric_height geopotentialHeight",
    "depth": "depthBelowWaterSurface depth ocean_depth",
    "channel": "sensorChannelNumber sensor_channel Channel nchans",
}
# Older versions use most of these standard names as they are.
_NAMES = {
    "air_temperature": "airTemperature",
    "virtual_temperature": "virtualTemperature",
    "air_potential_temperature": "potentialTemperature potential_temperature",
    "dew_point_temperature": "dewPointTemperature dewpointTemperature dewpoint_temperature",
    "surface_temperature": "skinTemperature skin_temperature",
    "brightness_temperature": "brightnessTemperature",
    "specific_humidity": "specificHumidity",
    "relative_humidity": "relativeHumidity",
    "humidity_mixing_ratio": "waterVaporMixingRatio",
    "eastward_wind": "windEastward",
    "northward_wind": "windNorthward",
    "wind_speed": "windSpeed",
    "wind_from_direction": "windDirection wind_direction",
    "surface_air_pressure": "stationPressure surfacePressure surface_pressure",
    "air_pressure_at_mean_sea_level": "pressureReducedToMeanSeaLevel",
    "geopotential_height": "geopotentialHeight",
    "surface_snow_thickness": "totalSnowDepth",
    "sea_water_temperature": "waterTemperature ocean_temperature",
    "sea_water_potential_temperature": "waterPotentialTemperature ocean_potential_temperature",
    "sea_surface_temperature": "seaSurfaceTemperature",
    "sea_water_salinity": "salinity ocean_salinity",
    "sea_surface_salinity": "seaSurfaceSalinity",
    "sea_surface_height_above_geoid": "absoluteDynamicTopography absolute_dynamic_topography",
    "sea_surface_wave_significant_height": "waveHeightSignificant",
    "eastward_sea_water_velocity": "waterZonalVelocity",
    "northward_sea_water_velocity": "waterMeridionalVelocity",
    "sea_ice_area_fraction": "seaIceFraction sea_ice_fraction",
    "sea_ice_thickness": "iceThickness",
}
_MEANINGS = {name: meaning for meaning, names in _NAMES.items() for name in names.split()}
_MEANINGS |= {meaning: meaning for meaning in CANONICAL_UNITS}
_ON_MAST = re.compile(r"At(2|10)M$")
# From UFO's QCflags.h. Its first versions counted their rejections from 2.
_OUTCOMES = rows.Scale(
    "jedi", {0: "pass", 1: "passive"} | {code: f"rejected_{code}" for code in range(2, 33)} | {10: "missing"}
)


def grouped(root: xr.Dataset) -> dict[str, xr.Dataset]:
    """The groups that a file of the first version stands for; none for any other file."""
    groups: dict[str, dict[str, xr.Variable]] = {}
    for label, variable in root.variables.items():
        name, _, group = str(label).partition("@")
        groups.setdefault(f"/{group}", {})[name] = variable
    if len(groups) == 1:
        return {}
    return {"/": root} | {group: xr.Dataset(each, attrs=root.attrs) for group, each in groups.items()}


def is_ioda(groups: Mapping[str, xr.Dataset]) -> bool:
    """Whether a file's groups are IODA's."""
    return {"/ObsValue", "/MetaData"} <= groups.keys()


def _numbers(variable: xr.Variable) -> xr.Variable:
    """As floats. Files that state no fill value have NetCDF's, JEDI's or GSI's."""
    values = variable.values.astype(np.result_type(variable.dtype, np.float32))
    size = np.abs(values)
    is_fill = (size > 1e35) | np.isclose(size[..., None], [1e9, 2**31, 1e10, 1e11], 1e-6).any(axis=-1)
    return xr.Variable(variable.dims, np.where(is_fill, np.nan, values), variable.attrs)


def _texts(variable: xr.Variable) -> xr.Variable:
    return as_text(variable.copy(data=np.where(pd.isna(variable.values), "", variable.values)))


def _times(metadata: Group, attrs: Mapping[Hashable, object]) -> xr.Variable:
    name = next((name for name in ("dateTime", "datetime", "time") if name in metadata), None)
    if name is None:
        raise InputError("IODA's MetaData has no dateTime; add it")
    given = metadata[name]
    if given.dtype.kind == "M":
        return given
    if is_text(given):
        dates = pd.to_datetime(_texts(given).values.ravel(), format="ISO8601", utc=True, errors="coerce")
        return xr.Variable(given.dims, dates.tz_localize(None).as_unit("ns").to_numpy().reshape(given.shape))
    units = units_of(given) or ""
    if "since" not in units:
        start = pd.to_datetime(str(attrs.get("date_time")), format="%Y%m%d%H") if name == "time" else None
        units = f"hours since {start}" if start else "seconds since 1970-01-01"
    # No date is thousands of years away, so that is a fill value.
    counts = given.values.astype(float)
    counted = xr.Variable(given.dims, np.where(np.abs(counts) < 1e11, counts, np.nan), {"units": units})
    return decode_times(xr.Dataset(coords={"valid_time": counted})).variables["valid_time"]


def _places(groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Variable]:
    metadata = {**groups["/"].variables, **groups["/MetaData"].variables}
    places = {"time": _times(metadata, groups["/"].attrs)}
    for role, names in _METADATA.items():
        name = next(filter(metadata.__contains__, names.split()), None)
        if name is None:
            continue
        place = _texts(metadata[name]) if role == "station" else _numbers(metadata[name])
        if role in rows.LEVELS and parse_units(units_of(place) or "") is not None:
            like = xr.Variable((), 0, rows.PLACES[role])
            place = convert(place, like, (name, role), f"IODA's {name}")
        places[role] = place.copy(data=np.char.strip(place.values)) if role == "station" else place
    return places


def _about(name: str, values: xr.Variable) -> dict[str, object]:
    meaning = _MEANINGS.get(_ON_MAST.sub("", name))
    units = units_of(values)
    if units is None and meaning is not None and meaning != "relative_humidity":
        units = "1e-3" if meaning.endswith("salinity") else CANONICAL_UNITS[meaning]
        # The convention is kelvin, but the marine converters write Celsius.
        if units == "K" and meaning.startswith("sea_") and not (values > 100).any():
            units = "degC"
        decide("values", f"{name} states no units, and is taken to be in {units}")
    return {"standard_name": meaning, "units": units, "long_name": values.attrs.get("long_name")}


def _is_at_surface(name: str) -> bool:
    return bool(_ON_MAST.search(name) or re.search("surface|sea_level|sea_ice", _MEANINGS.get(name, "")))


def _block(
    groups: Mapping[str, xr.Dataset], names: list[str], places: Mapping[str, xr.Variable], system: str
) -> xr.Dataset:
    """Variables that have the same dimensions, with a row for each channel or level at each location."""
    sizes = {
        dim: n for dim, n in groups["/ObsValue"].variables[names[0]].sizes.items() if "Event" not in str(dim)
    }

    def flat(variable: xr.Variable) -> xr.Variable | None:
        # Of the events that a PREPBUFR value has been through, the latest is the first.
        latest = variable.isel({dim: 0 for dim in variable.dims if "Event" in str(dim)})
        if not set(latest.dims) <= sizes.keys():
            return None
        return xr.Variable(ROWS, latest.set_dims(sizes).values.ravel(), variable.attrs)

    def first(name: str, *candidates: str) -> Floats | None:
        held = (groups[g].variables[name] for g in candidates if g in groups and name in groups[g].variables)
        found = next((each for each in map(flat, held) if each is not None), None)
        return None if found is None else _numbers(found).values

    # A run writes these at each outer loop, and the last is its verdict.
    verdicts = sorted((g for g in groups if re.fullmatch(r"/EffectiveQC\d*", g)), key=natural_order)[::-1]
    coords = {role: own.values for role, place in places.items() if (own := flat(place)) is not None}
    size = int(np.prod(list(sizes.values())))
    at_surface = np.full(size, _is_at_surface(names[0]))
    variables: dict[str, xr.Variable] = {}
    passive = {}
    for name in names:
        values = first(name, "/ObsValue")
        assert values is not None
        errors = first(name, "/ObsError", "/EffectiveError", "/EffectiveError0")
        errors = None if errors is None else np.where(errors >= 0, errors, np.nan)
        flags = None
        if (codes := first(name, *verdicts)) is not None:
            flags = _OUTCOMES, codes
            passive[name] = (codes == 1) & np.isfinite(values)
        elif (codes := first(name, "/PreQC", "/QualityMarker")) is not None:
            flags = rows.MARKS, np.where(codes >= 0, codes, np.nan)
        if (types := first(name, "/ObsType")) is not None:
            # PREPBUFR's types from 180 and from 280 are at the surface, though they have its pressure.
            at_surface |= (types > 100) & (types < 300) & (types % 100 >= 80)
        about = _about(name, xr.Variable(ROWS, values, groups["/ObsValue"].variables[name].attrs))
        variables |= rows.observed(name, values, about, errors, flags)
    for level in coords.keys() & rows.LEVELS:
        coords[level] = np.where(at_surface, np.nan, coords[level])
    data = rows.as_dataset(variables, coords | {SET: np.full(size, system)})
    return _with_passive(data, passive) if passive else data


def _with_passive(data: xr.Dataset, passive: Mapping[str, NDArray[np.bool_]]) -> xr.Dataset:
    """A location whose values are only partly passive gets a second row, for those."""
    names = [name for name in data.data_vars if not str(name).endswith(("_flag", "_error"))]
    is_passive = {name: passive.get(str(name), np.zeros(data.sizes[ROWS], bool)) for name in names}
    some = np.any(list(is_passive.values()), axis=0)
    active = np.any([data[name].notnull().values & ~own for name, own in is_passive.items()], axis=0)
    index = np.concatenate([np.arange(some.size), np.flatnonzero(some & active)])
    marks = np.concatenate([some & ~active, np.ones(index.size - some.size, bool)])
    data = data.isel({ROWS: index}).assign_coords({PASSIVE: (ROWS, marks)})
    for name, own in is_passive.items():
        for each in (name, *data[name].attrs.get("ancillary_variables", "").split()):
            data[each] = data.variables[each].copy(data=np.where(own[index] == marks, data[each], np.nan))
    return data


def as_dataset(groups: Mapping[str, xr.Dataset], path: Path) -> xr.Dataset:
    """The values under their own names. ``set`` is the platform, or else the file's name without its date."""
    decide("groups", "IODA's ObsValue, with the places of MetaData and the errors of ObsError")
    attrs = groups["/"].attrs
    system = str(attrs.get("platformCommonName") or re.sub(r"[._-]*\d{4}[\dTZ:-]*", "", path.stem) or "IODA")
    fields = {str(name): v for name, v in groups["/ObsValue"].variables.items() if v.dtype.kind in "iuf"}
    fields = {name: variable for name, variable in fields.items() if variable.dims not in ((), (name,))}
    limits.check_rows(path, largest := max((variable.size for variable in fields.values()), default=0))
    limits.check_cells(path, largest, 3 * len(fields))
    if not largest:
        return xr.Dataset()
    places = _places(groups)
    has_levels = not places.keys().isdisjoint(rows.LEVELS)
    alike: dict[object, list[str]] = {}
    for name, variable in fields.items():
        alike.setdefault((variable.dims, has_levels and _is_at_surface(name)), []).append(name)
    blocks = {f"{path}: {names[0]}": _block(groups, names, places, system) for names in alike.values()}
    if len(blocks) > 1:
        # Beside a profile, a value at the surface is in one of its many rows.
        blocks = {
            key: block.dropna(ROWS, how="all", subset=names)
            for (key, block), names in zip(blocks.items(), alike.values(), strict=True)
        }
    return join_rows(blocks).assign_attrs(attrs)
