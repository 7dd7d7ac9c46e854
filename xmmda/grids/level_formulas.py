"""Levels that follow the ground or the sea floor: the parametric ones of CF's appendix D, and WRF's.

A position is a ``pressure`` in Pa, or in m an ``altitude`` above the sea, a ``height`` above the ground, or a
``depth`` below the sea's surface.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmmda.grids.axes import Labelled

Terms = Mapping[str, Any]
Positions = dict[str, xr.Variable]

# Of WRF.
_GRAVITY = 9.81
_MASS, _STAGGERED = "bottom_top", "bottom_top_stag"
# The terms that a model forecasts. The others are constants of its grid.
_FORECAST_TERMS = ("ps", "eta", "P", "PB", "PH", "PHB")


def _above(altitude: xr.Variable, ground: xr.Variable) -> Positions:
    return {"altitude": altitude, "height": altitude - ground}


def _below(t: Terms, z: xr.Variable) -> Positions:
    return {"depth": t["eta"] - z}


def _song_haidvogel(t: Terms) -> Positions:
    s, a, b = t["s"], t["a"], t["b"]
    c = (1 - b) * np.sinh(a * s) / np.sinh(a) + b * (np.tanh(a * (s + 0.5)) / (2 * np.tanh(a / 2)) - 0.5)
    return _below(t, t["eta"] * (1 + s) + t["depth_c"] * s + (t["depth"] - t["depth_c"]) * c)


def _generic_1(t: Terms) -> Positions:
    at_rest = t["depth_c"] * t["s"] + (t["depth"] - t["depth_c"]) * t["c"]
    return _below(t, at_rest + t["eta"] * (1 + at_rest / t["depth"]))


def _generic_2(t: Terms) -> Positions:
    share = (t["depth_c"] * t["s"] + t["depth"] * t["c"]) / (t["depth_c"] + t["depth"])
    return _below(t, t["eta"] + (t["eta"] + t["depth"]) * share)


def _sigma_over_z(t: Terms) -> Positions:
    z = t["eta"] + t["sigma"] * (np.minimum(t["depth_c"], t["depth"]) + t["eta"])
    return _below(t, z.fillna(t["zlev"]))


def _sleve(t: Terms) -> Positions:
    z = t["a"] * t["ztop"] + t["b1"] * t["zsurf1"] + t["b2"] * t["zsurf2"]
    return _above(z, t["zsurf1"] + t["zsurf2"])


def _between(values: xr.Variable, old: str, new: str) -> xr.Variable:
    """On WRF's other levels. Beyond the first and the last mass level, the slope goes on."""
    others = [dim for dim in values.dims if dim != old]
    data = values.transpose(old, *others).values
    if new == _STAGGERED:
        data = np.pad(data, [(1, 1)] + [(0, 0)] * len(others), "reflect", reflect_type="odd")
    return xr.Variable((new, *others), (data[1:] + data[:-1]) / 2)


def _wrf(t: Terms, dim: str) -> Positions:
    found = {}
    if "P" in t and "PB" in t:
        pressure = t["P"] + t["PB"]
        found["pressure"] = pressure if dim == _MASS else _between(pressure, _MASS, dim)
    if "PH" in t and "PHB" in t:
        z = (t["PH"] + t["PHB"]) / _GRAVITY
        found |= _above(z if dim == _STAGGERED else _between(z, _STAGGERED, dim), z.isel({_STAGGERED: 0}))
    return found


# cf-xarray 0.11 has these too, but its first two s-coordinates are not CF's.
_FORMULAS: dict[str, Callable[[Terms], Positions]] = {
    "atmosphere_ln_pressure_coordinate": lambda t: {"pressure": t["p0"] * np.exp(-t["lev"])},
    "atmosphere_sigma_coordinate": lambda t: {"pressure": t["ptop"] + t["sigma"] * (t["ps"] - t["ptop"])},
    "atmosphere_hybrid_sigma_pressure_coordinate": lambda t: {
        "pressure": t["ap"] + t["a"] * t["p0"] + t["b"] * t["ps"]
    },
    "atmosphere_hybrid_height_coordinate": lambda t: _above(t["a"] + t["b"] * t["orog"], t["orog"]),
    "atmosphere_sleve_coordinate": _sleve,
    "ocean_sigma_coordinate": lambda t: _below(t, t["eta"] + t["sigma"] * (t["depth"] + t["eta"])),
    "ocean_s_coordinate": _song_haidvogel,
    "ocean_s_coordinate_g1": _generic_1,
    "ocean_s_coordinate_g2": _generic_2,
    "ocean_sigma_z_coordinate": _sigma_over_z,
    _MASS: lambda t: _wrf(t, _MASS),
    _STAGGERED: lambda t: _wrf(t, _STAGGERED),
}


class Formula(NamedTuple):
    """Where the levels along ``dim`` are. ``terms`` name the variable that holds each term."""

    dim: Hashable
    name: str
    terms: Mapping[str, str]

    @property
    def forecast_terms(self) -> list[str]:
        return [variable for term, variable in self.terms.items() if term in _FORECAST_TERMS]

    @property
    def is_wrf(self) -> bool:
        return self.name in (_MASS, _STAGGERED)

    @property
    def is_ocean(self) -> bool:
        return self.name.startswith("ocean")

    def positions(self, variables: Mapping[Hashable, xr.Variable]) -> Positions:
        """From the terms in Pa and m. As in CF, a term that is not named is zero."""
        given = {term: variables[name] for term, name in self.terms.items() if name in variables}
        if not self.is_wrf and (not given or len(given) < len(self.terms)):
            return {}
        # Land has no depth.
        with np.errstate(divide="ignore", invalid="ignore"):
            return _FORMULAS[self.name](defaultdict(float, given))


def is_parametric(coordinate: xr.Variable | xr.DataArray) -> bool:
    return str(coordinate.attrs.get("standard_name")) in _FORMULAS


def formulas(data: Labelled) -> dict[Hashable, Formula]:
    """By their dimension."""
    wrf = {name: name for name in ("P", "PB", "PH", "PHB")}
    found: dict[Hashable, Formula] = {
        dim: Formula(dim, dim, wrf) for dim in (_MASS, _STAGGERED) if dim in data.dims
    }
    variables = data.variables if isinstance(data, xr.Dataset) else data.coords.variables
    for variable in variables.values():
        if variable.ndim == 1 and is_parametric(variable):
            text = str(variable.attrs.get("formula_terms", variable.encoding.get("formula_terms", "")))
            terms = {term.lower(): name for term, name in re.findall(r"(\w+)\s*:\s*(\S+)", text)}
            if terms or variable.dims[0] not in found:
                found[variable.dims[0]] = Formula(variable.dims[0], variable.attrs["standard_name"], terms)
    return found


def term_names(data: xr.Dataset, of: Iterable[Hashable]) -> list[str]:
    """The variables that say where the levels ``of`` some fields are."""
    dims = {dim for name in of for dim in data.variables[name].dims}
    names = (name for dim, each in formulas(data).items() if dim in dims for name in each.terms.values())
    return [name for name in dict.fromkeys(names) if name in data.variables]


def constant_terms(data: xr.Dataset) -> list[str]:
    """Those that belong to the grid, and so are no fields."""
    own = formulas(data).values()
    return [name for each in own for name in each.terms.values() if name not in each.forecast_terms]
