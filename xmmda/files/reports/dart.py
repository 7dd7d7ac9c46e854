"""DART's observation sequences, as text.

The layout is that of ``write_obs_seq`` and ``write_obs_def``. Each observation has its copies and its quality
fields, then ``obdef``, its place, its type, any metadata of that type, its time and its error's variance.
"""

from __future__ import annotations

import mmap
import re
import warnings
from array import array
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from xmmda import limits
from xmmda.exceptions import FileError, XmmdaWarning
from xmmda.files.decisions import decide
from xmmda.files.formats import AGAIN, reporting_damage
from xmmda.files.quantities.quality import PASSIVE
from xmmda.files.reports.rows import MARKS, Scale, as_dataset, observed
from xmmda.files.tables.ragged import QUANTITY, SET

Floats = NDArray[np.float64]

_MISSING = -888888.0
_EPOCH = np.datetime64("1601-01-01", "s")
_START = re.compile(rb"\n[ \t]*OBS[ \t]*[\d*]+")
_HEADER = re.compile(
    r"obs_(?:type|kind)_definitions\s+\d+(?P<types>.*?)num_copies:\s*(?P<copies>\d+)\s+"
    r"num_qc:\s*(?P<qc>\d+)\s+num_obs:\s*(?P<size>\d+)[^\n]*\n(?P<names>.*)first:",
    re.DOTALL,
)
_FORTRAN = bytes.maketrans(b",D", b" E")
_SURFACE, _LEVEL, _PRESSURE, _HEIGHT, _SCALE_HEIGHT = -1, 1, 2, 3, 4
# From the manual of quality_control_mod.
_OUTCOMES = Scale(
    "dart",
    {
        0: "assimilated",
        1: "evaluated",
        2: "assimilated_without_posterior",
        3: "evaluated_without_posterior",
        4: "forward_operator_failed",
        5: "not_selected",
        6: "bad_incoming_quality",
        7: "rejected_as_outlier",
        8: "vertical_conversion_failed",
    },
)
_EVALUATED = (1, 3, 5)

# A file names only the types. Their quantities are those of the obs_def modules; the first match counts.
_PLATFORMS = "ARGO|ADCP|FLOAT|DRIFTER|GLIDER|MOORING|BOTTLE|[TX]?CTD|STD|[MXD]BT|APB|FERRYBOX|GTSPP"
_QUANTITIES = {
    r".*(SST|SEA_SURFACE_TEMPERATURE)": ("sea_surface_temperature", "degC"),
    rf"(({_PLATFORMS})_)?TEMPERATURE": ("sea_water_temperature", "degC"),
    r".*SSS": ("sea_surface_salinity", "1e-3"),
    r".*SALINITY": ("sea_water_salinity", "1e-3"),
    r".*U_CURRENT_COMPONENT": ("eastward_sea_water_velocity", "m s-1"),
    r".*V_CURRENT_COMPONENT": ("northward_sea_water_velocity", "m s-1"),
    r".*(SSH|SEA_SURFACE_HEIGHT)": ("sea_surface_height_above_geoid", "m"),
    r"(.*_)?U_(WIND_COMPONENT|10_METER_WIND)": ("eastward_wind", "m s-1"),
    r"(.*_)?V_(WIND_COMPONENT|10_METER_WIND)": ("northward_wind", "m s-1"),
    r".*(POT_TEMP_2_METER|POTENTIAL_TEMPERATURE)": ("air_potential_temperature", "K"),
    r"(?!.*(SOIL|SKIN|BRIGHT|VIRTUAL|ICE|SNOW|LEAF|ION_|ELEC|WATER|SURFACE_T)).+_TEMPERATURE(_2_METER)?": (
        "air_temperature",
        "K",
    ),
    r".*SPECIFIC_HUMIDITY(_2_METER)?": ("specific_humidity", "kg kg-1"),
    r".*RELATIVE_HUMIDITY(_2_METER)?": ("relative_humidity", "1"),
    r".*DEWPOINT(_2_METER)?": ("dew_point_temperature", "K"),
    r"(?!SEA_).*(SURFACE|SFC)_PRESSURE": ("surface_air_pressure", "Pa"),
    r".*GEOPOTENTIAL_(HGT|HEIGHT)": ("geopotential_height", "m"),
}
_ALTIMETER = "altimeter_setting"
_AT_SURFACE = re.compile(r"SFC|SURFACE|METAR|MESONET|_METER|SS[TSH]$")


class _Numbers(NamedTuple):
    """Each observation's numbers. ``x`` and ``y`` are in radians on the sphere."""

    value: Floats
    quality: Floats
    x: Floats
    y: Floats
    z: Floats
    vertical: Floats
    kind: Floats
    seconds: Floats
    days: Floats
    variance: Floats


def _pieces(data: mmap.mmap) -> Iterator[bytes]:
    """The header, then each observation."""
    end = 0
    for found in _START.finditer(data):
        yield data[end : found.start()]
        end = found.end()
    yield data[end:]


def _numbers(piece: bytes, size: int, copy: int, quality: int | None, path: Path) -> list[float]:
    words = piece.translate(_FORTRAN).split()
    # The copies and quality fields are followed by three links to other observations.
    marker, geometry, *rest = words[size + 3 :]
    if marker != b"obdef" or len(rest) < rest.index(b"kind") + 5:
        raise ValueError("an observation lacks some of its lines")
    if geometry not in (b"loc3d", b"loc1d"):
        raise FileError(
            f"{path}: has places of the kind {geometry.decode(errors='replace')!r}, and only loc3d and loc1d "
            "are read; convert it with DART's obs_seq_to_netcdf"
        )
    place = rest[:4] if geometry == b"loc3d" else [rest[0], b"nan", b"nan", b"nan"]
    mark = b"nan" if quality is None else words[quality]
    return list(map(float, (words[copy], mark, *place, rest[rest.index(b"kind") + 1], *rest[-3:])))


def _observed_copy(names: list[str], path: Path) -> int:
    """The first with "observation" in its name, as in DART, or else the first that is no model's."""
    own = [i for i, name in enumerate(names) if not re.match("prior|posterior", name)]
    if not own:
        raise FileError(
            f"{path}: has places and times but no observed values; give obs_seq.out or obs_seq.final"
        )
    copy = next((i for i in own if "observation" in names[i]), own[0])
    decide("values", f"DART's copy {names[copy]!r}")
    return copy


def _read(path: Path) -> tuple[_Numbers, dict[int, str], Scale]:
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        pieces = _pieces(data)
        try:
            header = _HEADER.search(next(pieces).decode("latin-1"))
            if header is None:
                raise ValueError("it lacks the header of an obs_seq file")
            copies, size = int(header["copies"]), int(header["copies"]) + int(header["qc"])
            limits.check_rows(path, int(header["size"]))
            names = [name.strip().lower() for name in header["names"].split("\n")[:size]]
            copy = _observed_copy(names[:copies], path)
            # The filter has judged the incoming marks by its user's threshold, so its verdict goes first.
            verdict = next((i for i in range(copies, size) if names[i].startswith("dart quality")), None)
            quality = copies if verdict is None and size > copies else verdict
            numbers = array("d")
            for piece in pieces:
                numbers.extend(_numbers(piece, size, copy, quality, path))
        finally:
            del pieces  # which holds the map open
    table = np.array(numbers).reshape(-1, len(_Numbers._fields))
    if len(table) != int(header["size"]):
        raise FileError(f"{path}: is truncated, with {len(table)} of {header['size']} observations; {AGAIN}")
    table[table == _MISSING] = np.nan
    types = {int(number): name for number, name in re.findall(r"(\d+)\s+(\w+)", header["types"])}
    return _Numbers(*table.T), types, MARKS if verdict is None else _OUTCOMES


def _quantity(name: str) -> tuple[str, dict[str, str]]:
    """The variable that a type belongs to. An unknown type is a variable of its own."""
    for pattern, (meaning, units) in _QUANTITIES.items():
        if re.fullmatch(pattern, name):
            return meaning, {"standard_name": meaning, "units": units}
    return (_ALTIMETER, {"units": "hPa"}) if name.endswith("ALTIMETER") else (name.lower(), {})


def _on_sphere(
    numbers: _Numbers, at_surface: NDArray[np.bool_], in_sea: NDArray[np.bool_]
) -> dict[str, ArrayLike]:
    def level(vertical: int, rows: NDArray[np.bool_]) -> Floats:
        return np.where((numbers.vertical == vertical) & rows, numbers.z, np.nan)

    times = _EPOCH + (86400 * numbers.days + numbers.seconds).astype("timedelta64[s]")
    fits = not times.size or pd.Timestamp.min < times.min() <= times.max() < pd.Timestamp.max
    return {
        "time": times.astype("datetime64[ns]") if fits else times,
        "lat": np.degrees(numbers.y).clip(-90, 90),
        "lon": np.degrees(numbers.x),
        "pressure": level(_PRESSURE, ~at_surface),
        "height": level(_HEIGHT, ~at_surface & ~in_sea),
        # Some ocean models count their heights downwards.
        "depth": np.abs(level(_HEIGHT, ~at_surface & in_sea)),
        "model_level": level(_LEVEL, ~at_surface),
        "elevation": np.fmax(level(_SURFACE, ~in_sea), level(_HEIGHT, at_surface & ~in_sea)),
    }


def read_obs_seq(path: Path) -> xr.Dataset:
    """A variable for each quantity, whatever its types. ``set`` is each row's type."""
    with reporting_damage(path):
        numbers, types, scale = _read(path)
        kinds, index = np.unique(numbers.kind.clip(-1).astype(int), return_inverse=True)
        if unknown := set(kinds[kinds >= 0].tolist()) - types.keys():
            raise ValueError(f"its header lacks the type {min(unknown)}")
    # A negative type is the index of an element of the model's state.
    sets = [types.get(kind, "IDENTITY") for kind in kinds]
    quantities = [_quantity(name) for name in sets]
    names = np.array([name for name, _ in quantities], str)[index]
    limits.check_cells(path, len(index), 3 * len(dict(quantities)))
    errors = np.sqrt(np.where(numbers.variance >= 0, numbers.variance, np.nan))
    variables: dict[str, xr.Variable] = {}
    for name, about in dict(quantities).items():
        own = np.where(names == name, 1.0, np.nan)
        if name.endswith("salinity") and not (own * numbers.value > 0.1).any():
            decide("values", f"{name} is in kg/kg, and becomes g/kg")
            own *= 1000
        variables |= observed(name, own * numbers.value, about, own * errors, (scale, numbers.quality))
    at_surface = np.array([bool(_AT_SURFACE.search(name)) for name in sets], bool)[index]
    in_sea = np.array(["sea_" in name or "HFRADAR" in name.upper() for name, _ in quantities], bool)[index]
    coords: dict[str, ArrayLike] = {SET: np.array(sets, str)[index], QUANTITY: names}
    if len(index) and np.isnan(numbers.vertical).all():
        decide("place", "x runs from 0 to 1, and time is in days")
        coords |= {"time": numbers.days + numbers.seconds / 86400, "x": numbers.x}
    else:
        coords |= _on_sphere(numbers, at_surface, in_sea)
    if scale is _OUTCOMES:
        coords[PASSIVE] = np.isin(numbers.quality, _EVALUATED)
    is_aloft = np.isin(numbers.vertical, (_LEVEL, _PRESSURE, _HEIGHT)) & np.isnan(numbers.z)
    if (by_scale := (numbers.vertical == _SCALE_HEIGHT) & ~at_surface).any():
        warnings.warn(
            f"{path}: {by_scale.sum()} observation(s) are placed by scale height, whose origin is the "
            "model's, and are not used; give them pressures",
            XmmdaWarning,
            stacklevel=2,
        )
    return as_dataset(variables, coords, by_scale | (is_aloft & ~at_surface))
