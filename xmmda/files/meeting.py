"""Observations and forecasts under one another's names and units, if they are the same things."""

from __future__ import annotations

import warnings
from collections.abc import Hashable

import xarray as xr

from xmmda.exceptions import InputError, XmmdaWarning, listed
from xmmda.files.places.winds import grid_angle, is_along_grid
from xmmda.files.quantities.identity import Difference, Quantity, complain
from xmmda.files.quantities.levels import level_of
from xmmda.files.quantities.parameters import standard_name
from xmmda.files.quantities.periods import is_finer, require_observed_period
from xmmda.files.quantities.quality import (
    ERROR,
    as_flag,
    flagged,
    observed_variables,
    standard_error,
    with_adjusted,
)
from xmmda.files.quantities.rates import convert_field
from xmmda.files.quantities.units import convert, units_of
from xmmda.files.quantities.variables import keep_variables, pair_names
from xmmda.files.reports.model_terms import as_potential_temperature, components_to_turn, turned_to_grid
from xmmda.files.reports.pairing import by_field, relabelled
from xmmda.grids.axes import is_pressure, is_vertical
from xmmda.grids.level_formulas import formulas


def pressure_columns(obs: xr.Dataset) -> list[Hashable]:
    """The fields that may be the level of the others, and may be an observed pressure."""
    return [name for name, field in obs.items() if is_vertical(field) and is_pressure(field)]


def _with_pressure_as_level(obs: xr.Dataset, forecast: xr.Dataset) -> xr.Dataset:
    """A pressure beside other observations is their level if the forecast is on pressure or model levels."""
    levels = [level_of(forecast, name) for name in forecast.data_vars]
    if formulas(forecast) or any(level is not None and level.kind == "pressure" for level in levels):
        columns = [name for name in pressure_columns(obs) if name not in forecast.data_vars]
        return obs.set_coords(columns) if len(columns) < len(observed_variables(obs)) else obs
    return obs


def _require_same_axes(observed: xr.DataArray, field: xr.DataArray) -> None:
    if is_along_grid(field) and not is_along_grid(observed) and grid_angle(field) is not None:
        is_stated = any(word in str(standard_name(observed.variable)) for word in ("eastward", "northward"))
        remedy = "direction: observe both components, with their standard names"
        difference = Difference("to the east or north", "along its grid", remedy, is_stated)
        complain(difference, f"the observed {str(observed.name)!r}", f"the forecast's {str(field.name)!r}")


def _pairs(obs: xr.Dataset, forecast: xr.Dataset, over_periods: bool) -> dict[Hashable, Hashable]:
    quantities, known = Quantity.of(obs, observed=True), Quantity.of(forecast)
    observed = {name: quantities[name] for name in observed_variables(obs)}
    # An empty column is nobody's rival.
    empty = [
        n
        for n in observed
        if n not in known and obs[n].ndim == 1 and not obs[n].chunks and obs[n].isnull().all()
    ]
    observed = {name: each for name, each in observed.items() if name not in empty} or observed
    pairs = pair_names(observed, known)
    unmatched = [name for name in observed if name not in pairs]
    problem = f"the observed {listed(unmatched)} match none of the forecast's {listed(forecast.data_vars)}"
    if not pairs:
        raise InputError(f"{problem}; choose one with variable=, or give them the same name or standard_name")
    if unmatched:
        warnings.warn(f"{problem} and are not used; rename any that should be", XmmdaWarning, stacklevel=3)
    for name, new in pairs.items():
        for difference in observed[name].differences(known[new]):
            complain(difference, f"the observed {str(name)!r}", f"the forecast's {str(new)!r}")
        if not (over_periods and is_finer(forecast, new, obs, name)):
            require_observed_period(obs, name, forecast, new)
        if not any(new in each for each in components_to_turn(obs, forecast, pairs)):
            _require_same_axes(obs[name], forecast[new])
    return pairs


def match_variables(obs: xr.Dataset, forecast: xr.Dataset, *, over_periods: bool = False) -> xr.Dataset:
    """The observations with their errors and flags, under the forecast's names and in its units.

    ``over_periods`` is whether the forecast will be averaged, or summed, over the observations' periods.
    """
    obs = _with_pressure_as_level(with_adjusted(obs), forecast)
    obs = by_field(as_potential_temperature(obs, forecast), forecast)
    pairs = _pairs(obs, forecast, over_periods)
    matched: dict[Hashable, xr.Variable] = {}
    for name, new in pairs.items():
        own, like, what = obs.variables[name], forecast.variables[new], f"the observed {str(name)!r}"
        matched[new] = convert_field(obs, like, (name, new), what).copy(deep=False)
        matched[new].attrs.pop("ancillary_variables", None)
        stem = str(new).replace(" ", "_")
        if (rejected := flagged(obs, name)) is not None:
            matched[f"{stem}_flag"] = as_flag(rejected)
            matched[new].attrs["ancillary_variables"] = f"{stem}_flag"
        stated = standard_error(obs, name)
        if stated is None:
            continue
        error = stated.variable.copy(deep=False)
        error.attrs = own.attrs | {"units": units_of(error) or units_of(own)}
        error = convert(error, like, (name, new), f"the error of {what}", difference=True)
        if ERROR in own.attrs:
            matched[new].attrs[ERROR] = float(error.values)
        else:
            error.attrs = {"units": units_of(like)} if units_of(like) else {}
            matched[f"{stem}_{ERROR}"] = error
            flag = matched[new].attrs.get("ancillary_variables", "")
            matched[new].attrs["ancillary_variables"] = f"{stem}_{ERROR} {flag}".strip()
    kept = relabelled(keep_variables(obs, list(pairs)), pairs)
    kept = kept.drop_vars([*pairs, *matched], errors="ignore").assign(matched)
    for x, y in components_to_turn(obs, forecast, pairs):
        kept = turned_to_grid(kept, forecast, x, y)
    return kept


def in_units_of(data: xr.Dataset, reference: xr.Dataset, owner: str) -> xr.Dataset:
    """A forecast with each variable that another has too in that one's units."""
    pairs = pair_names(Quantity.of(data), Quantity.of(reference))
    return data.assign(
        {
            name: convert_field(data, reference.variables[new], (name, new), f"{str(name)!r} of {owner!r}")
            for name, new in pairs.items()
        }
    )
