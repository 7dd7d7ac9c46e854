"""Where each value of a state on model levels really is."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING

import dask
import numpy as np
import xarray as xr

from xmmda.exceptions import InputError, listed
from xmmda.grids.axes import ENSEMBLE_DIMS, FORECAST_DIMS, direction, is_pressure, is_vertical
from xmmda.grids.axes import latitude_longitude as sphere_of
from xmmda.grids.geometry import Geometry
from xmmda.grids.level_formulas import Formula, formulas, term_names
from xmmda.kernels.arrays import Floats
from xmmda.kernels.threads import cached_property

if TYPE_CHECKING:
    from xmmda.grids.space import Field, Space

# By kind of position, an array (place, layer) that is NaN for the values that have none.
Positions = dict[str, Floats]

_PASCALS = {"hpa": 100, "mb": 100, "mbar": 100, "millibar": 100, "kpa": 1e3, "dbar": 1e4, "decibar": 1e4}
_FACTORS = {**_PASCALS, "bar": 1e5, "km": 1e3, "cm": 0.01, "centimeter": 0.01, "ft": 0.3048}


def to_si(variable: xr.Variable | xr.DataArray) -> float:
    """The factor to Pa or m."""
    return _FACTORS.get(str(variable.attrs.get("units")).lower().removesuffix("s"), 1.0)


class ModelLevels:
    """The levels are those of the members' mean."""

    def __init__(self, data: xr.Dataset, space: Space) -> None:
        self._space = space
        own = formulas(data)
        self.formulas: dict[Hashable, Formula] = {
            field.name: own[dim] for field in space.fields for dim in field.layer_dims if dim in own
        }
        names = term_names(data, self.formulas)
        self._terms = {name: data.variables[name].to_base_variable() for name in names}
        spheres = (sphere_of(data[name]) for name in names)
        self._sphere = next((tuple(c.variable for c in each) for each in spheres if each), None)

    def __bool__(self) -> bool:
        return bool(self.formulas)

    @cached_property
    def first(self) -> Positions:
        return self._positions(self._terms_at({}))

    def at(self, forecast: Mapping[Hashable, int]) -> Positions:
        """By the forecast's index along each of its dimensions."""
        if not any(forecast.get(dim) for term in self._terms.values() for dim in term.dims):
            return self.first
        return self._positions(self._terms_at(forecast))

    def of(self, members: Floats) -> Positions:
        """With the terms that are part of the state taken from its ``members`` (place, layer, member)."""
        fields = [field for field in self._space.fields if field.name in self._terms]
        if not fields:
            return self.first
        terms = self._terms_at({})
        for field in fields:
            own = xr.Variable(
                (*field.dims, "member"),
                members[field.places, field.layers].reshape(*field.template.shape, -1),
            )
            terms[str(field.name)] = mean_of_members(own) * to_si(field.template)
        return self._positions(terms)

    def kinds(self, field: Field) -> list[str]:
        """Those of position that a field has. It is refused if there is none."""
        found = [k for k, each in self.first.items() if np.isfinite(each[field.places, field.layers]).any()]
        if not found:
            formula = self.formulas[field.name]
            lacking = [name for name in formula.terms.values() if name not in self._terms]
            raise InputError(
                f"{str(formula.dim)!r} holds model levels, and where they lie is not known without "
                f"{listed(lacking) or 'its formula_terms'}; pass a Dataset or files that have them"
            )
        return found

    @cached_property
    def _means(self) -> dict[str, xr.Variable]:
        means = dask.compute(*(mean_of_members(term) * to_si(term) for term in self._terms.values()))
        return {name: mean.compute() for name, mean in zip(self._terms, means, strict=True)}

    def _terms_at(self, forecast: Mapping[Hashable, int]) -> dict[str, xr.Variable]:
        index = {dim: forecast.get(dim, 0) for dim in FORECAST_DIMS}
        return {name: term.isel(index, missing_dims="ignore") for name, term in self._means.items()}

    def _positions(self, terms: dict[str, xr.Variable]) -> Positions:
        found: Positions = {}
        by_dim = {each.dim: each.positions(dict(terms.items())) for each in self.formulas.values()}
        for field in (each for each in self._space.fields if each.name in self.formulas):
            for kind, values in by_dim[self.formulas[field.name].dim].items():
                if (own := self._on_grid_of(field, values)) is not None:
                    found.setdefault(kind, np.full(self._space.shape, np.nan))[field.places, field.layers] = (
                        own
                    )
        return found

    def _on_grid_of(self, field: Field, values: xr.Variable) -> Floats | None:
        """A staggered point takes the mean of the two points beside it."""
        if set(values.dims) <= set(field.dims):
            return np.asarray(field.spread(values, field.dims).reshape(field.shape))
        if self._sphere is None or sphere_of(field.template) is None:
            return None
        places = {dim: size for each in self._sphere for dim, size in each.sizes.items()}
        layers = {dim: field.sizes[dim] for dim in field.layer_dims}
        source = Geometry.spherical(*(each.set_dims(places).values.ravel() for each in self._sphere))
        distances, nearest = source.tree.query(self._space.geometry.points[field.places], k=2)
        weights = (distances[:, ::-1] ** 2 / (distances**2).sum(axis=1, keepdims=True))[..., None]
        columns = values.set_dims(places | layers).values.reshape(len(source), -1)[nearest]
        # Land may have no levels.
        columns = np.where(np.isnan(columns), columns[:, ::-1], columns)
        return np.asarray((weights * columns).sum(axis=1))


def mean_of_members(term: xr.Variable) -> xr.Variable:
    dims = [dim for dim in term.dims if dim in ENSEMBLE_DIMS]
    if not dims:
        return term.astype(float)
    count = term.count(dims)
    mean: xr.Variable = term.astype(float).sum(dims) / count.where(count > 0)
    mean.attrs = term.attrs
    return mean


def vertical_coordinates(data: xr.DataArray) -> list[Hashable]:
    return [
        name
        for name, each in data.coords.items()
        if each.dtype.kind in "iuf" and (is_vertical(each) or direction(each))
    ]


def stated_positions(data: xr.DataArray, *, in_ocean: bool) -> dict[str, xr.Variable]:
    """Where some observations, or a field on plain levels, say that they are."""
    found: dict[str, xr.Variable] = {}
    for coordinate in (data[name] for name in vertical_coordinates(data)):
        values = coordinate.variable.to_base_variable().astype(float) * to_si(coordinate)
        meaning, way = coordinate.attrs.get("standard_name"), direction(coordinate)
        if is_pressure(coordinate) and "units" not in coordinate.attrs:
            raise InputError(f"{str(coordinate.name)!r} has no units; give them, such as 'hPa' or 'dbar'")
        if is_pressure(coordinate) and in_ocean:
            # Saunders (1981), in decibars.
            latitude = np.radians(sphere[0].variable) if (sphere := sphere_of(data)) else np.pi / 4
            slope = 1 - (5.92e-3 + 5.25e-3 * np.sin(latitude) ** 2)
            found.setdefault("depth", slope * (values / 1e4) - 2.21e-6 * (values / 1e4) ** 2)
        elif is_pressure(coordinate):
            found.setdefault("pressure", values)
        elif in_ocean and (way or str(coordinate.name).lower() == "depth"):
            # Some write depths as negative numbers, and some as heights.
            depth = values if way == "down" else -values if way == "up" else abs(values)
            found["depth"] = depth.fillna(found.get("depth", np.nan))
        elif way == "up":
            found.setdefault("height" if meaning == "height" else "altitude", values)
    return found
