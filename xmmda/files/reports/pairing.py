"""Which of a forecast's fields each report is of.

One quantity's reports may be of several fields, as temperatures are of ``T`` aloft and of ``t2m`` at the
surface. Several quantities' may be of one, as the sea's temperatures at and below its surface are.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xmmda.files.decisions import decide
from xmmda.files.quantities.identity import Quantity
from xmmda.files.quantities.parameters import are_related, standard_name
from xmmda.files.quantities.plain_names import is_plain_temperature, plain_parameter
from xmmda.files.quantities.quality import ERROR, ancillaries, flagged, observed_variables, standard_error
from xmmda.files.quantities.units import convert, units_of
from xmmda.files.quantities.variables import pair_names
from xmmda.files.reports.rows import LEVELS, Scale, observed
from xmmda.files.reports.winds import COMPONENTS, speed_and_direction, with_components
from xmmda.files.tables.ragged import QUANTITY, ROWS, SET

Rows = NDArray[np.bool_]

# What models call these. Such a name is too weak to pair anything but reports, which say what they are.
_SHORT_NAMES = {
    "air_temperature": "ta",
    "eastward_wind": "u|ua|u_?wind",
    "northward_wind": "v|va|v_?wind",
    "specific_humidity": "q|hus|huss|q2|sh2",
    "relative_humidity": "r|rh|r2|hur|hurs",
    "surface_air_pressure": "ps|sp",
    "sea_water_temperature": "thetao",
    "sea_water_salinity": "s",
    "eastward_sea_water_velocity": "u|uo|uvel",
    "northward_sea_water_velocity": "v|vo|vvel",
    "sea_surface_height_above_geoid": "ssh|zos|zeta",
}
_AT_SURFACE = {
    "sea_surface_temperature": "sea_water_temperature",
    "sea_surface_salinity": "sea_water_salinity",
}
_VERDICT = Scale("report", {0: "accepted", 1: "rejected"})


def _likeness(meaning: str, field: Quantity) -> int:
    """2 if a field is this quantity, 1 if it may stand for it, and else 0."""
    if field.statistic in ("maximum", "minimum") or field.is_anomaly:
        return 0
    if (own := plain_parameter(field.name, field.variable)) is not None:
        return 2 if own == meaning else int(own.startswith("sea_water") and are_related(own, meaning))
    meaning = _AT_SURFACE.get(meaning, meaning)
    if is_plain_temperature(field.name):
        # WRF's T is a departure from a potential temperature of 300 K.
        words = " ".join(str(field.variable.attrs.get(key)) for key in ("long_name", "description")).lower()
        is_air = not re.search("potential|perturbation|soil|sea|ocean", words)
        is_sea = not re.search("perturbation|soil|air", words)
        return int({"air_temperature": is_air, "sea_water_temperature": is_sea}.get(meaning, False))
    return int(bool(re.fullmatch(_SHORT_NAMES.get(meaning, "(?!)"), str(field.name).lower())))


def _fields(meaning: str, known: Mapping[Hashable, Quantity]) -> tuple[Quantity | None, Quantity | None]:
    """The field for a quantity's reports at the surface, and that for the others, if each is clear."""
    likeness = {name: _likeness(meaning, field) for name, field in known.items()}
    alike = [known[name] for name in known if likeness[name]]
    fewest = min((field.variable.ndim for field in alike), default=0)

    def is_layered(field: Quantity) -> bool:
        return field.variable.ndim > fewest or (field.level is not None and np.isnan(field.level.value))

    def clearest(fields: list[Quantity]) -> Quantity | None:
        best = [each for each in fields if likeness[each.name] == max(likeness[f.name] for f in fields)]
        return best[0] if len(best) == 1 else None

    single = [field for field in alike if not is_layered(field)]
    lowest = [field for field in single if "100" not in str(field.name)] or single
    surface, aloft = clearest(lowest), clearest([field for field in alike if is_layered(field)])
    return (surface, aloft) if surface and aloft else (surface or aloft, surface or aloft)


def _gathered(obs: xr.Dataset, name: Hashable, parts: Mapping[Hashable, Rows]) -> dict[str, xr.Variable]:
    """Some rows of some variables as one, in the units of the first."""
    like = obs.variables[next(iter(parts))]
    values, errors, flags = np.full((3, obs.sizes[ROWS]), np.nan)
    for source, rows in parts.items():
        own, what = obs.variables[source], f"the observed {str(source)!r}"
        rejected = flagged(obs, source)
        if rejected is not None:
            flags[rows & rejected.values & np.isnan(values)] = 1
        rows = rows & own.notnull().values & np.isnan(values)
        values[rows] = convert(own, like, (source, name), what).values[rows]
        if (stated := standard_error(obs, source)) is not None:
            error = stated.variable.set_dims(own.sizes).copy(deep=False)
            error.attrs = {"units": units_of(error) or units_of(own)}
            errors[rows] = convert(error, like, (source, name), what, difference=True).values[rows]
    about = {key: value for key, value in like.attrs.items() if key not in (ERROR, "ancillary_variables")}
    variables = observed(str(name), values, about, errors)
    if (flags == 1).any():
        variables[f"{name}_flag"] = _VERDICT.flag(flags)
    return variables


def _with_winds(obs: xr.Dataset, known: Mapping[Hashable, Quantity]) -> xr.Dataset:
    """Components take the place of speed and direction if the forecast has them."""
    if not any(_likeness(name, field) for name in COMPONENTS for field in known.values()):
        return obs
    if (names := speed_and_direction(obs)) is None:
        return obs
    own = Quantity.of(obs, observed=True)
    has_components = any(_likeness(name, each) for name in COMPONENTS for each in own.values())
    if not has_components and not pair_names(own, known).keys().isdisjoint(names):
        return obs
    if not has_components:
        obs = relabelled(with_components(obs), dict(zip(names, COMPONENTS, strict=True)))
    return _without(obs, list(names))


def _without(obs: xr.Dataset, names: list[Hashable]) -> xr.Dataset:
    needed = {
        each for name in observed_variables(obs) if name not in names for each in ancillaries(obs, name)
    }
    unused = {each for name in names for each in ancillaries(obs, name)} - needed
    return obs.drop_vars([*names, *unused])


def relabelled(obs: xr.Dataset, names: Mapping[Hashable, Hashable]) -> xr.Dataset:
    """The observations with new names in their coordinate ``quantity``, if they have one."""
    if QUANTITY not in obs.coords:
        return obs
    labels = obs.variables[QUANTITY]
    distinct, index = np.unique(labels.values, return_inverse=True)
    renamed = np.array([str(names.get(label, label)) for label in distinct], str)
    return obs.assign_coords({QUANTITY: (labels.dims, renamed[index].reshape(labels.shape))})


def by_field(obs: xr.Dataset, forecast: xr.Dataset) -> xr.Dataset:
    """Reports with a variable for each field that they are of, under its name. Other variables stay."""
    known = Quantity.of(forecast)
    obs = _with_winds(obs, known)
    if set(obs.dims) != {ROWS} or obs.coords.keys().isdisjoint((SET, QUANTITY)):
        return obs
    is_aloft = np.zeros(obs.sizes[ROWS], bool)
    for level in obs.coords.keys() & LEVELS:
        is_aloft |= obs[level].notnull().values
    own = observed_variables(obs)
    free = {name: field for name, field in known.items() if name not in own}
    targets: dict[Hashable, dict[Hashable, Rows]] = {}
    for name in own:
        meaning = standard_name(obs.variables[name])
        # Totals pair by their periods.
        if name in known or meaning is None or "cell_methods" in obs.variables[name].attrs:
            continue
        for field, rows in zip(_fields(meaning, free), (~is_aloft, is_aloft), strict=True):
            if field is not None:
                parts = targets.setdefault(field.name, {})
                parts[name] = parts.get(name, False) | rows
    variables: dict[str, xr.Variable] = {}
    labels = obs[QUANTITY].values.astype(object) if QUANTITY in obs.coords else None
    used: list[Hashable] = []
    for target, parts in targets.items():
        # A bare name, such as T, does not say whether it is of the air or of the sea.
        if len({"sea_" in str(standard_name(obs.variables[name])) for name in parts}) > 1:
            continue
        decide("paired", f"the observed {' and '.join(map(str, parts))} with {target}")
        variables |= _gathered(obs, target, parts)
        used += parts
        if labels is not None:
            for name, rows in parts.items():
                labels[rows & (obs[QUANTITY].values == name)] = target
    obs = _without(obs, list(dict.fromkeys(used))).assign(variables)
    return obs if labels is None else obs.assign_coords({QUANTITY: (ROWS, labels.astype(str))})
