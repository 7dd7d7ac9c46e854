"""Which of a forecast's fields each report is of.

One quantity's reports may be of several fields, as temperatures are of ``T`` aloft and of ``t2m`` at the
surface. Several quantities' may be of one, as the sea's temperatures at and below its surface are.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from xmmda.exceptions import InputError, XmmdaWarning, listed
from xmmda.files.decisions import decide
from xmmda.files.quantities.identity import Quantity
from xmmda.files.quantities.levels import NEAR_SURFACE, level_at
from xmmda.files.quantities.parameters import are_related, standard_name
from xmmda.files.quantities.plain_names import is_plain_temperature, plain_parameter
from xmmda.files.quantities.quality import ERROR, ancillaries, flagged, observed_variables, standard_error
from xmmda.files.quantities.units import convert, units_of
from xmmda.files.quantities.variables import pair_names
from xmmda.files.reports.rows import LEVELS, PLACES, Scale, observed
from xmmda.files.reports.winds import COMPONENTS, speed_and_direction, with_components
from xmmda.files.tables.ragged import QUANTITY, ROWS, are_reports
from xmmda.grids.axes import direction, is_vertical

Rows = NDArray[np.bool_]
Fields = Mapping[Hashable, Quantity]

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
_OF_SURFACE = re.compile(
    r"[a-z]+(2|10)m?|(2|10)m?_?[a-z_]+|[tuv]as|hu[rs]s|sfcwind|ss[ts]|[ts]os", re.IGNORECASE
)
_VERDICT = Scale("report", {0: "accepted", 1: "rejected"})


def _is_marine(meaning: str) -> bool:
    return "sea_" in meaning and "air_" not in meaning


def _has_levels(field: Quantity) -> bool:
    return field.level is not None and bool(np.isnan(field.level.value))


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


def _fields(meaning: str, known: Fields) -> tuple[Quantity | None, Quantity | None]:
    """The field for a quantity's reports at the surface, and that for the others, if each is clear."""
    likeness = {name: _likeness(meaning, field) for name, field in known.items()}
    alike = [known[name] for name in known if likeness[name]]
    fewest = min((field.variable.ndim for field in alike), default=0)

    def is_layered(field: Quantity) -> bool:
        return field.variable.ndim > fewest or _has_levels(field)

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


def _with_winds(obs: xr.Dataset, known: Fields) -> xr.Dataset:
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


def _is_of_sea(forecast: xr.Dataset, field: Quantity) -> bool | None:
    """What its levels say of a field with a bare name, such as ``T``, which either air or sea may have."""
    for level in (c for c in forecast[field.name].coords.values() if c.ndim == 1 and is_vertical(c)):
        if str(level.attrs.get("standard_name")).startswith("ocean_"):
            return True
        if level_at(level).kind == "height" and direction(level) == "down":
            return True
        if level_at(level).kind == "pressure" and not str(units_of(level)).startswith("d"):
            return False
    return None


def _within_reach(obs: xr.Dataset, field: Quantity) -> Rows:
    """The rows that are at a field's level, if it is known to have just one."""

    def level(name: str) -> NDArray[np.float64]:
        place = obs.coords.variables.get(name)
        if place is None or place.dims != (ROWS,) or place.dtype.kind not in "iuf":
            return np.full(obs.sizes[ROWS], np.nan)
        return np.asarray(convert(place, xr.Variable((), 0, PLACES[name]), (name, name), name).values, float)

    kind, value = field.level or ("", np.nan)
    if kind == "pressure" and np.isfinite(value) and "pressure" in obs.coords:
        return np.isclose(level("pressure"), value, rtol=1e-3)
    is_low = abs(value) < NEAR_SURFACE if kind == "height" else _OF_SURFACE.fullmatch(str(field.name))
    if is_low and not _has_levels(field):
        # A table's height may be its station's.
        is_high = "height" in obs.coords and standard_name(obs.variables["height"]) == "altitude"
        aloft = [level("pressure"), level("model_level"), *([level("height")] if is_high else [])]
        return np.asarray(np.isnan(aloft).all(axis=0) & ~(level("depth") > NEAR_SURFACE))
    return np.ones(obs.sizes[ROWS], bool)


def _targets(obs: xr.Dataset, forecast: xr.Dataset, known: Fields) -> dict[Hashable, dict[Hashable, Rows]]:
    """For each field, the rows of each variable that are of it, at whatever level."""
    is_aloft = np.zeros(obs.sizes[ROWS], bool)
    for level in obs.coords.keys() & LEVELS:
        is_aloft |= obs[level].notnull().values
    own = observed_variables(obs)
    free = {name: _is_of_sea(forecast, field) for name, field in known.items() if name not in own}
    targets: dict[Hashable, dict[Hashable, Rows]] = {}
    for name in own:
        meaning = standard_name(obs.variables[name])
        # Totals pair by their periods.
        if name in known or meaning is None or "cell_methods" in obs.variables[name].attrs:
            continue
        fields = {each: known[each] for each, of_sea in free.items() if of_sea in (None, _is_marine(meaning))}
        rejected = flagged(obs, name)
        is_given = obs[name].notnull().values | (rejected is not None and rejected.values)
        for field, rows in zip(_fields(meaning, fields), (~is_aloft, is_aloft), strict=True):
            if field is not None and (rows & is_given).any():
                parts = targets.setdefault(field.name, {})
                parts[name] = parts.get(name, False) | (rows & is_given)
    # If both air and sea claim a field, its name does not say which it is of.
    return {
        target: parts
        for target, parts in targets.items()
        if len({_is_marine(str(standard_name(obs.variables[name]))) for name in parts}) == 1
    }


def _with_surface(obs: xr.Dataset, field: xr.DataArray) -> xr.Dataset:
    """Levels for the reports at the surface that meet a field on levels. The sea's meet its top level."""
    name = field.name
    levels = [obs[level].isnull().values for level in obs.coords.keys() & LEVELS]
    none = xr.Variable(ROWS, np.full(obs.sizes[ROWS], np.nan))
    if not _is_marine(str(standard_name(obs.variables[name]))):
        return obs if levels else obs.assign_coords(pressure=(ROWS, none.values, PLACES["pressure"]))
    depth = obs.coords.variables.get("depth", xr.Variable(ROWS, none.values, PLACES["depth"]))
    axes = [
        c for c in field.coords.values() if c.ndim == 1 and is_vertical(c) and level_at(c).kind == "height"
    ]
    tops = [abs(level_at(axis[int(np.abs(axis.values).argmin())]).value) for axis in axes]
    top = min((top for top in tops if top < NEAR_SURFACE), default=0)
    at_surface = np.all([obs[name].notnull().values, *levels], axis=0)
    return obs.assign_coords(depth=depth.copy(data=np.where(at_surface, top, depth.values)))


def by_field(obs: xr.Dataset, forecast: xr.Dataset) -> xr.Dataset:
    """Reports with a variable for each field that they are of, under its name. Other variables stay."""
    known = Quantity.of(forecast)
    obs = _with_winds(obs, known)
    if not are_reports(obs):
        return obs
    variables: dict[str, xr.Variable] = {}
    labels = obs[QUANTITY].values.astype(object) if QUANTITY in obs.coords else None
    targets = _targets(obs, forecast, known)
    apart = []
    for target, parts in targets.items():
        decide("paired", f"the observed {' and '.join(map(str, parts))} with {target}")
        is_near = _within_reach(obs, known[target])
        if count := sum(int((rows & ~is_near).sum()) for rows in parts.values()):
            apart.append(f"{count} of the observed {listed(parts)} are not at the level of {str(target)!r}")
        if parts := {name: rows & is_near for name, rows in parts.items() if (rows & is_near).any()}:
            variables |= _gathered(obs, target, parts)
        if labels is not None:
            for name, rows in parts.items():
                labels[rows & (obs[QUANTITY].values == name)] = target
    obs = _without(obs, list({name for parts in targets.values() for name in parts})).assign(variables)
    if apart:
        remedy = "give the forecast a field on levels"
        if not any(name in known for name in obs.data_vars):
            raise InputError(f"{'; '.join(apart)}; {remedy}")
        warnings.warn(f"{'; '.join(apart)}, so they are not used; {remedy}", XmmdaWarning, stacklevel=3)
    for target in (target for target in targets if target in variables and _has_levels(known[target])):
        obs = _with_surface(obs, forecast[target])
    return obs if labels is None else obs.assign_coords({QUANTITY: (ROWS, labels.astype(str))})
