"""Winds that were reported as a speed and a direction, as components."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xmmda.files.decisions import decide
from xmmda.files.quantities.plain_names import full_turn, plain_parameter
from xmmda.files.quantities.quality import (
    ERROR,
    as_flag,
    error_name,
    flagged,
    observed_variables,
    without_flagged,
)
from xmmda.files.quantities.units import units_of
from xmmda.files.tables.ragged import QUANTITY, ROWS

COMPONENTS = {"eastward_wind": np.sin, "northward_wind": np.cos}
_OF_REPORT = ("time", "lat", "lon", "station", "set", "pressure", "height", "depth", "level")


def speed_and_direction(obs: xr.Dataset) -> tuple[Hashable, Hashable] | None:
    """The observations' wind, if they have one of each."""
    meanings = {name: plain_parameter(name, obs.variables[name]) for name in observed_variables(obs)}
    speeds = [name for name, meaning in meanings.items() if meaning == "wind_speed"]
    directions = [
        name
        for name, meaning in meanings.items()
        if meaning == "wind_from_direction"
        or (meaning is None and full_turn(name, obs.variables[name]) and _is_of_wind(name))
    ]
    return (speeds[0], directions[0]) if len(speeds) == len(directions) == 1 else None


def _is_of_wind(name: Hashable) -> bool:
    lower = str(name).lower()
    return lower in ("wdir", "wd", "dd", "drct") or ("wind" in lower and "to" not in lower.split("_"))


def shared(obs: xr.Dataset, variable: xr.Variable) -> xr.Variable:
    """In a long table, each row of a report gets what its others have."""
    if QUANTITY not in obs.coords or variable.dims != (ROWS,):
        return variable
    keys = [obs[name].values for name in _OF_REPORT if name in obs.coords and obs[name].dims == (ROWS,)]
    values = pd.Series(variable.values, dtype=float)
    return xr.Variable(ROWS, values.fillna(values.groupby(keys, dropna=False).transform("first")).to_numpy())


def with_components(obs: xr.Dataset) -> xr.Dataset:
    """The observations with ``eastward_wind`` and ``northward_wind``, which take the speed's error."""
    if (names := speed_and_direction(obs)) is None:
        return obs
    decide("winds", f"the components are from {names[0]} and {names[1]}")
    given = obs.variables[names[0]]
    checked = without_flagged(obs)
    speed, direction = (shared(obs, checked.variables[name]) for name in names)
    turn = full_turn(names[1], obs.variables[names[1]]) or 360
    # A calm has no direction.
    angle = direction.where(speed != 0, 0) * (2 * np.pi / turn)
    flags = [flag for name in names if (flag := flagged(checked, name)) is not None]
    error = error_name(obs, names[0])
    for (name, part), own in zip(COMPONENTS.items(), names, strict=True):
        is_own = obs.variables[QUANTITY] == own if QUANTITY in obs.coords else True
        component = (0 - speed * part(angle)).where(is_own)
        if name in obs.variables:
            obs = obs.assign({name: obs.variables[name].fillna(component)})
            continue
        ancillaries = {}
        if error is not None:
            ancillaries[f"{name}_{ERROR}"] = shared(obs, obs.variables[error]).copy(deep=False)
            ancillaries[f"{name}_{ERROR}"].attrs.pop("standard_name", None)
        if flags:
            ancillaries[f"{name}_flag"] = as_flag((flags[0] | flags[-1]) & is_own)
        about = {"units": units_of(given), ERROR: given.attrs.get(ERROR), "standard_name": name}
        about["ancillary_variables"] = " ".join(ancillaries) or None
        component.attrs = {key: value for key, value in about.items() if value is not None}
        obs = obs.assign({name: component, **ancillaries})
    return obs
