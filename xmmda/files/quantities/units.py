"""Units as people spell them, and conversions between them."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import Any

import xarray as xr

from xmmda.exceptions import InputError

_SPELLINGS = {
    **dict.fromkeys(("c", "°c", "ºc", "℃", "degc", "degreec", "degreesc", "celsius", "celsiusscale"), "degC"),
    **dict.fromkeys(("degreecelsius", "degreescelsius", "centigrade"), "degC"),
    **dict.fromkeys(("f", "°f", "degf", "degreef", "degreesf", "fahrenheit", "fahrenheitscale"), "degF"),
    **dict.fromkeys(("k", "°k", "degk", "degreek", "degreesk", "kelvin", "kelvinscale"), "K"),
    **dict.fromkeys(("unitless", "dimensionless", "fraction", "(01)"), "1"),
    **dict.fromkeys(("mb", "hpa"), "hPa"),
    **{"gpm": "m", "psu": "1e-3", "kt": "knot", "kts": "knot", "mofwaterequivalent": "m"},
}
_WATER = re.compile(r"\bmm\b|precip|rain|lwe_|evapo|runoff", re.IGNORECASE)
# These describe values in the old units.
_STALE = ("valid_range", "valid_min", "valid_max", "actual_range")


def units_of(variable: xr.Variable | xr.DataArray) -> str | None:
    """The units that a variable states, if any."""
    units = str(variable.attrs.get("units", "")).strip()
    return None if units.lower() in ("", "unknown", "none", "-") else units


def spelled_for_cf(units: str) -> str:
    """Units under the name that UDUNITS knows them by: to it, ``C`` is the coulomb."""
    return _SPELLINGS.get(re.sub(r"[\s_-]", "", units).lower(), units)


@lru_cache(maxsize=256)
def parse_units(units: str) -> Any:
    """A ``cf_units.Unit``, or None if the text is not units."""
    import cf_units

    try:
        with cf_units.suppress_errors():
            unit = cf_units.Unit(spelled_for_cf(units))
    except ValueError:
        return None
    return None if unit.is_unknown() or unit.is_no_unit() else unit


def _scale_and_offset(old: str, new: str, is_water: bool) -> tuple[float, float] | None:
    source, target = parse_units(old), parse_units(new)
    if source is None or target is None:
        return None
    density = parse_units("1000 kg m-3")
    for unit in (source, source / density, source * density) if is_water else (source,):
        # UDUNITS also "converts" a unit to its reciprocal.
        if unit.is_convertible(target) and (unit / target).is_dimensionless():
            offset = float(unit.convert(0.0, target))
            return float(f"{(unit.convert(1e6, target) - offset) / 1e6:.15g}"), offset
    return None


def convert(variable: xr.Variable, like: xr.Variable, what: str, *, difference: bool = False) -> xr.Variable:
    """A variable in the units of another. A difference, such as an error, is only scaled."""
    old, new = units_of(variable), units_of(like)
    if new is None or old == new:
        return variable
    converted = variable.copy(deep=False)
    if old is not None and spelled_for_cf(old) != spelled_for_cf(new):
        clues = f"{old} {new} {variable.attrs.get('standard_name')} {like.attrs.get('standard_name')}"
        found = _scale_and_offset(old, new, bool(_WATER.search(clues)))
        if found is None:
            raise InputError(
                f"{what} is in {old!r}, which cannot be converted to {new!r}; "
                "correct the 'units' attribute, or choose another variable"
            )
        scale, offset = found
        converted = variable * scale + (0.0 if difference else offset)
    converted.attrs = {k: v for k, v in variable.attrs.items() if k not in _STALE} | {"units": new}
    return converted
