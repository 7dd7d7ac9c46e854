"""Reports in the terms of a model's own state: winds along its grid, and WRF's potential temperature."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping

import numpy as np
import xarray as xr

from xmmda.files.decisions import decide
from xmmda.files.places.winds import grid_angle, is_along_grid
from xmmda.files.quantities.parameters import standard_name
from xmmda.files.quantities.quality import ERROR, error_name, observed_variables, standard_error
from xmmda.files.quantities.units import convert
from xmmda.files.reports.winds import shared
from xmmda.files.tables.ragged import QUANTITY
from xmmda.grids.axes import is_pressure, latitude_longitude
from xmmda.grids.geometry import Geometry
from xmmda.grids.levels import to_si

# WRF's base state, its reference pressure, and R / cp.
_BASE, _REFERENCE, _KAPPA = 300.0, 1e5, 2 / 7
_KELVIN = xr.Variable((), 0.0, {"units": "K"})


def as_potential_temperature(obs: xr.Dataset, forecast: xr.Dataset) -> xr.Dataset:
    """Air temperatures that have a pressure, under the name of a perturbation potential temperature.

    The others stay, for a field at the surface.
    """
    fields = [
        n
        for n, f in forecast.items()
        if str(f.attrs.get("description")).startswith("perturbation potential temp")
    ]
    names = [n for n in observed_variables(obs) if standard_name(obs.variables[n]) == "air_temperature"]
    pressures = [c for c in obs[names[0]].coords.values() if is_pressure(c)] if fields and names else []
    if not pressures:
        return obs
    field, name = fields[0], names[0]
    decide("paired", f"the observed {name}, at its pressure, with the potential temperature {field}")
    own, exner = obs.variables[name], (pressures[0].variable * to_si(pressures[0]) / _REFERENCE) ** _KAPPA
    theta = convert(own, _KELVIN, (name, field), f"the observed {str(name)!r}") / exner - _BASE
    flags = [
        each
        for each in str(own.attrs.get("ancillary_variables", "")).split()
        if each != error_name(obs, name)
    ]
    new = {field: theta}
    if (error := standard_error(obs, name)) is not None:
        flags.append(f"{field}_{ERROR}")
        new[flags[-1]] = xr.Variable(
            theta.dims, (error.variable / exner).set_dims(theta.sizes).data, {"units": "K"}
        )
    theta.attrs = {"units": "K", "ancillary_variables": " ".join(flags)}
    is_aloft = pressures[0].variable.notnull()
    if QUANTITY in obs.coords:
        labels = obs.variables[QUANTITY]
        obs = obs.assign_coords(
            {QUANTITY: (labels.dims, np.where((labels == name) & is_aloft, str(field), labels))}
        )
    rest = own.copy(data=own.where(~is_aloft).data)
    if field != name and rest.notnull().any():
        return obs.assign({name: rest, **new})
    return obs.drop_vars({name, error_name(obs, name)} - {None}, errors="ignore").assign(new)


def components_to_turn(
    obs: xr.Dataset, forecast: xr.Dataset, pairs: Mapping[Hashable, Hashable]
) -> Iterator[tuple[Hashable, Hashable]]:
    """The forecast's fields along its grid of which both an eastward and a northward part are observed."""
    stated = {
        str(standard_name(obs.variables[n])): new for n, new in pairs.items() if is_along_grid(forecast[new])
    }
    for meaning, x in stated.items():
        y = stated.get(meaning.replace("eastward", "northward"))
        if meaning.startswith("eastward") and y is not None and grid_angle(forecast[x]) is not None:
            yield x, y


def turned_to_grid(obs: xr.Dataset, forecast: xr.Dataset, x: Hashable, y: Hashable) -> xr.Dataset:
    """By the grid's angle at the nearest point. A component without the other is missing."""
    decide("winds", f"the observed {x} and {y} are turned to the axes of the forecast's grid")
    angle, grid, places = grid_angle(forecast[x]), latitude_longitude(forecast[x]), latitude_longitude(obs[x])
    if angle is None or grid is None or places is None:
        return obs
    places = tuple(xr.broadcast(*places))  # type: ignore[assignment]
    model = Geometry.spherical(*(each.transpose(*angle.dims).values.ravel() for each in grid))
    points = Geometry.spherical(*(np.nan_to_num(each.values.ravel()) for each in places)).points
    angle = xr.Variable(
        places[0].dims, angle.values.ravel()[model.tree.query(points)[1]].reshape(places[0].shape)
    )
    u, v = obs.variables[x], obs.variables[y]
    east, north = (shared(obs, each) for each in (u, v))
    turned = east * np.cos(angle) + north * np.sin(angle), north * np.cos(angle) - east * np.sin(angle)
    pairs = zip((x, y), (u, v), turned, strict=True)
    return obs.assign(
        {n: old.copy(data=new.where(old.notnull()).transpose(*old.dims).data) for n, old, new in pairs}
    )
