"""Units as people spell them, and conversions between them."""

from __future__ import annotations

import re
from collections.abc import Hashable
from functools import lru_cache
from typing import Any

import xarray as xr

from xmmda.exceptions import InputError
from xmmda.files.quantities.parameters import is_anomaly, parameter

_SPELLINGS = {
    **dict.fromkeys(("unitless", "dimensionless", "fraction", "proportion", "numeric", "(01)"), "1"),
    **dict.fromkeys(("okta", "oktas", "octa", "octas"), "0.125"),
    **dict.fromkeys(("mb", "hpa"), "hPa"),
    **dict.fromkeys(("psu", "pss", "pss78", "‰", "permil", "partsperthousand"), "1e-3"),
    **{"gpm": "m", "kt": "knot", "kts": "knot", "mofwaterequivalent": "m", "mph": "mile/hour"},
    **{"degt": "degree", "nmi": "nautical_mile"},
}
# What people type in any case, and UDUNITS rejects or takes for something else.
_TYPED = {
    r"km/?h(r|our)?|kph|kmph|kmperhour": "km/h",
    r"m/s(ec)?|mps|met(er|re)s?(/|per)sec(ond)?": "m/s",
    r"kn|kno?ts?": "knot",
    r"mi(les?)?(/|per)h(r|our)?": "mile/hour",
    r"mm": "mm",
    r"cm": "cm",
    r"m": "m",
    r"in|inch(es)?": "inch",
    r"ft|feet": "ft",
    r"mm/h(r|our)?": "mm/h",
    r"mm/d(ay)?": "mm/day",
    r"in(ch(es)?)?(of)?hg": "inch_Hg",
    r"mbars?|millibars?": "hPa",
    r"kpa": "kPa",
    r"pa": "Pa",
    r"w/m[2²]": "W/m2",
    r"cfs": "ft3/s",
    r"pct|percent|%rh|rh%": "%",
    r"°|º|deg\.?": "degree",
}
# Each scale's names, the kelvins in its degree, and the degrees from absolute zero to its zero.
_TEMPERATURES = {
    "degC": ("c|℃|celsius|celcius|centigrade", 1.0, 273.15),
    "degF": ("f|℉|fahrenheit", 5 / 9, 459.67),
    "K": ("k|kelvins?", 1.0, 0.0),
}
_DEGREES = r"(?:°|º|deg\.?|degrees?(?:of)?)?"
_FRACTIONS = (
    r"(?P<times>0\.0*1|1e-\d)[ *]*(?P<units>\D+)",
    r"1/(?P<over>10+) *(?P<units>\D+)",
    r"(?P<units>\D+)/ *(?P<over>10+)",
)
# A parameter that the pattern finds may be given times or over this constant.
_CONSTANTS = {
    r"\bmm\b|precip|rain|lwe_|evapo|runoff|snowfall|water equivalent": "1000 kg m-3",
    r"geopotential|\bgpm\b": "9.80665 m s-2",
}
# All of these mean about 35 in the ocean, though to UDUNITS they differ by up to twelve powers of ten.
_SALINITY_UNITS = ("1", "1e-3", "0.001", "ppt", "g/kg", "g kg-1", "g kg**-1", "g kg^-1", "1.e-3", "1e-03")
# These describe values in the old units.
_STALE = ("valid_range", "valid_min", "valid_max", "actual_range")


def units_of(variable: xr.Variable | xr.DataArray) -> str | None:
    """The units that a variable states, if any."""
    units = str(variable.attrs.get("units", "")).strip()
    return None if units.lower() in ("", "unknown", "none", "-") else units


def _respelled(units: str) -> str:
    letters = re.sub(r"[\s_-]", "", units).lower()
    for scale, (names, _, _) in _TEMPERATURES.items():
        if re.fullmatch(f"{_DEGREES}({names})(scale|degrees?)?", letters):
            return scale
    if letters in _SPELLINGS:
        return _SPELLINGS[letters]
    typed = re.sub(r"(?<=/) | (?=/)|[ _](?=per|of|hg|rh)|(?<=per)[ _]|(?<=of)[ _]", "", units.lower())
    return next((known for pattern, known in _TYPED.items() if re.fullmatch(pattern, typed)), units)


@lru_cache(maxsize=256)
def spelled_for_cf(units: str) -> str:
    """Units under the name that UDUNITS knows them by.

    To it ``C`` is the coulomb, ``degrees Kelvin`` has an angle in it, and ``0.1 degC`` counts from 0 K.
    """
    for pattern in _FRACTIONS:
        found = re.fullmatch(pattern, units.strip())
        if found and (scale := _respelled(found["units"])) in _TEMPERATURES:
            share = float(found["times"]) if "times" in found.groupdict() else 1 / float(found["over"])
            _, size, zero = _TEMPERATURES[scale]
            return f"({share * size:.15g} K) @ {zero / share:.15g}"
    return _respelled(units)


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


def _scale_and_offset(old: str, new: str, clues: str) -> tuple[float, float] | None:
    if re.search(r"salin|\bps[us]\b", clues) and all(
        spelled_for_cf(u).lower() in _SALINITY_UNITS for u in (old, new)
    ):
        return 1.0, 0.0
    source, target = parse_units(old), parse_units(new)
    if source is None or target is None:
        return None
    constants = [
        parse_units(constant) for pattern, constant in _CONSTANTS.items() if re.search(pattern, clues)
    ]
    try:
        for unit in (source, *(source / each for each in constants), *(source * each for each in constants)):
            # UDUNITS also "converts" a unit to its reciprocal.
            if unit.is_convertible(target) and (unit / target).is_dimensionless():
                offset = float(unit.convert(0.0, target))
                return float(f"{(unit.convert(1e6, target) - offset) / 1e6:.15g}"), offset
    except ValueError:  # Logarithmic units, such as dBZ, have no product and no scale.
        return None
    return None


def convert(
    variable: xr.Variable,
    like: xr.Variable,
    names: tuple[Hashable, Hashable],
    what: str,
    *,
    difference: bool = False,
) -> xr.Variable:
    """A variable in the units of another. A difference, such as an error or an anomaly, is only scaled."""
    old, new = units_of(variable), units_of(like)
    if new is None or old == new:
        return variable
    converted = variable.copy(deep=False)
    if old is not None and spelled_for_cf(old) != spelled_for_cf(new):
        both = list(zip(names, (variable, like), strict=True))
        clues = [f"{n} {parameter(n, v)} {v.attrs.get('long_name')} {units_of(v)}" for n, v in both]
        found = _scale_and_offset(old, new, " ".join(clues).lower())
        if found is None:
            raise InputError(
                f"{what} is in {old!r}, which cannot be converted to {new!r}; "
                "correct the 'units' attribute, or choose another variable"
            )
        scale, offset = found
        difference = difference or any(is_anomaly(*each) for each in both)
        converted = variable * scale + (0.0 if difference else offset)
    converted.attrs = {k: v for k, v in variable.attrs.items() if k not in _STALE} | {"units": new}
    return converted
