"""A labelled state as one array of places by layers, and back.

Places are the points of the horizontal grid, the ring or the list of stations. Layers are everything else
that a place has: variables, levels, scales. A flat state vector runs over places, then layers.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmmda.exceptions import InputError
from xmmda.grids.axes import ENSEMBLE_DIMS, FORECAST_DIMS, is_vertical, latitude_longitude, period, state_dims
from xmmda.grids.geometry import Geometry
from xmmda.grids.level_formulas import formulas
from xmmda.grids.levels import ModelLevels
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.threads import cached_property

Dims = tuple[Hashable, ...]

STATION_DIMS = ("station", "location", "site", "point")
_NOT_STATE = (*FORECAST_DIMS, *ENSEMBLE_DIMS, "forecast_reference_time", "has_member", "source_model")
_ROW_DIMS = ("lat", "latitude", "y", "rlat", "j", "south_north")


@dataclass(frozen=True, eq=False)
class Field:
    """One variable's part of the state. ``template`` has its coordinates, place dimensions first."""

    name: Hashable
    template: xr.DataArray
    place_dims: Dims
    places: slice
    layers: slice

    @cached_property
    def dims(self) -> Dims:
        return self.template.dims

    @cached_property
    def sizes(self) -> dict[Hashable, int]:
        return dict(self.template.sizes)

    @property
    def layer_dims(self) -> Dims:
        return self.dims[len(self.place_dims) :]

    @property
    def shape(self) -> tuple[int, int]:
        return self.places.stop - self.places.start, self.layers.stop - self.layers.start

    def spread(self, values: xr.Variable, dims: Dims) -> Any:
        """A coordinate's values, flat over some of the field's dimensions."""
        sizes = {dim: self.template.sizes[dim] for dim in dims}
        return values.set_dims(sizes).transpose(*dims).values.ravel()

    @property
    def has_positions(self) -> bool:
        """Whether coordinates say where its places are, which are otherwise only counted."""
        positions = _sphere(self.template) or _positions(self.template, self.place_dims)
        return all(coordinate.name in self.template.coords for coordinate in positions)

    def positions_in(self, other: xr.DataArray) -> Sequence[xr.DataArray]:
        """The coordinates that say where other data lie on this field's grid; none unless they have all."""
        if _sphere(self.template):
            return latitude_longitude(other) or ()
        names = [coordinate.name for coordinate in _positions(self.template, self.place_dims)]
        is_placed = all(name in other.coords and other[name].dtype.kind in "iuf" for name in names)
        return [other[name] for name in names] if is_placed else ()


class Space:
    """The layout of a Dataset's state. It does not depend on the order of variables or dimensions."""

    def __init__(self, data: xr.Dataset) -> None:
        self.fields: list[Field] = []
        groups: dict[Dims, slice] = {}
        n_places = n_layers = 0
        for name in sorted(data.data_vars, key=str):
            template, place_dims = _template(data[name])
            places = prod(template.sizes[dim] for dim in place_dims)
            if not template.size:
                raise InputError(f"{name!r} is empty, with sizes {dict(template.sizes)}; check the selection")
            if place_dims not in groups:
                groups[place_dims] = slice(n_places, n_places + places)
                n_places += places
            layers = slice(n_layers, n_layers + template.size // places)
            self.fields.append(Field(name, template, place_dims, groups[place_dims], layers))
            n_layers = layers.stop
        self.shape = n_places, n_layers
        self.size = n_places * n_layers
        self.grids = list({field.place_dims: field for field in self.fields}.values())
        self.observed_levels: dict[Hashable, Mapping[Hashable, Floats]] = {}
        self._observed_points: dict[Dims, Floats] = {}
        self.levels = ModelLevels(data, self)

    def locate(
        self, field: Field, places: Integers, points: Floats, levels: Mapping[Hashable, Floats]
    ) -> None:
        """Put some of a field's places where their observations are, and its layers at their ``levels``.

        That is for observation equivalents, and must come before anything is localised.
        """
        unknown = np.full((field.shape[0], points.shape[1]), np.nan)
        self._observed_points.setdefault(field.place_dims, unknown)[places] = points
        self.observed_levels[field.name] = levels
        for derived in "geometry", "axes":
            vars(self).pop(derived, None)

    @cached_property
    def placeless(self) -> list[Field]:
        """The variables that have no place beside others that do, such as a parameter that is one number."""
        return [field for field in self.fields if not field.place_dims and len(self.grids) > 1]

    def elements(self, field: Field) -> Integers:
        """Where a field's values lie in the flat state, in the order of its template."""
        places, layers = (np.arange(part.start, part.stop) for part in (field.places, field.layers))
        return np.ravel(places[:, None] * self.shape[1] + layers)

    def first_layers_in(self, other: Space) -> Integers:
        """For each layer, the first of the same variable in another space, or -1."""
        firsts = {field.name: field.layers.start for field in other.fields}
        sizes = [field.shape[1] for field in self.fields]
        return np.repeat([firsts.get(field.name, -1) for field in self.fields], sizes)

    def is_same(self, other: Space) -> bool:
        return len(self.fields) == len(other.fields) and all(
            a.name == b.name
            and a.template.sizes == b.template.sizes
            and a.template.coords.equals(b.template.coords)
            for a, b in zip(self.fields, other.fields, strict=True)
        )

    def pack(
        self, data: xr.Dataset | Mapping[Hashable, xr.Variable], before: Dims = (), after: Dims = ()
    ) -> Any:
        """An array (*before, place, layer, *after), lazy if the data are."""
        blocks = []
        for field in self.fields:
            values, dims = data[field.name], (*before, *field.dims, *after)
            variable = values.variable if isinstance(values, xr.DataArray) else values
            if variable.ndim < len(dims):
                sizes = {dim: size for other in self.fields for dim, size in data[other.name].sizes.items()}
                variable = variable.set_dims({dim: sizes[dim] for dim in dims})
            array = variable.data.transpose([variable.dims.index(dim) for dim in dims])
            block = array.reshape(
                *array.shape[: len(before)], *field.shape, *array.shape[len(dims) - len(after) :]
            )
            if field.shape[0] < self.shape[0]:
                padding = [(0, 0)] * block.ndim
                padding[len(before)] = field.places.start, self.shape[0] - field.places.stop
                block = np.pad(block.astype(float), padding, constant_values=np.nan)
            blocks.append(block)
        return blocks[0] if len(blocks) == 1 else np.concatenate(blocks, axis=len(before) + 1)

    def unpack(self, array: Any, before: Dims = (), after: Dims = ()) -> dict[Hashable, xr.Variable]:
        """The inverse of ``pack``."""
        variables = {}
        for field in self.fields:
            block = array[(*[slice(None)] * len(before), field.places, field.layers)]
            shape = *array.shape[: len(before)], *field.template.shape, *array.shape[len(before) + 2 :]
            variables[field.name] = xr.Variable((*before, *field.dims, *after), block.reshape(shape))
        return variables

    @cached_property
    def coords(self) -> dict[Hashable, xr.Variable]:
        return {name: c for field in self.fields for name, c in field.template.coords.variables.items()}

    @cached_property
    def geometry(self) -> Geometry:
        main = _geometry(self._main_grid)
        if len(self.grids) == 1:
            return main
        parts = []
        for field in sorted(self.grids, key=lambda field: field.places.start):
            own = _geometry(field)
            is_alike = len(own.periods) == len(main.periods) and own.on_sphere == main.on_sphere
            points = self._observed_points.get(field.place_dims, own.points if is_alike else None)
            # What has no position in the main grid's space is put out of reach of it.
            far = np.tile(main.points[0] + 3 * main.extent, (len(own), 1))
            parts.append(far if points is None else np.where(np.isnan(points), far, points))
        return main.at(np.concatenate(parts))

    @property
    def _main_grid(self) -> Field:
        return max(
            self.grids, key=lambda field: (field.place_dims not in self._observed_points, field.shape[0])
        )

    @cached_property
    def axes(self) -> list[set[Hashable]]:
        """For each axis of the geometry, the names that a radius may call it by."""
        field = self._main_grid
        if sphere := _sphere(field.template):
            return [{*field.place_dims, *(coordinate.name for coordinate in sphere)}] * 3
        return [{c.name, *c.dims[:1]} for c in _positions(field.template, field.place_dims)] or [set()]

    def element_labels(self) -> dict[Hashable, Any]:
        """The variable and the coordinates of each value of the flat state."""
        tables = [
            pd.DataFrame(
                {"variable": str(field.name)}
                | {n: field.spread(c, field.dims) for n, c in field.template.coords.variables.items()},
                index=self.elements(field),
            )
            for field in self.fields
        ]
        return {
            name: column.to_numpy() for name, column in pd.concat(tables).reindex(range(self.size)).items()
        }

    def per_layer(self, values: Mapping[Hashable, float], default: float) -> Floats:
        """Values given by variable, one for each layer."""
        return np.concatenate([np.full(f.shape[1], values.get(f.name, default), float) for f in self.fields])


def _template(data: xr.DataArray) -> tuple[xr.DataArray, Dims]:
    dims = state_dims(data)
    # The surface pressure, say, is no part of the grid even where it is not analysed.
    moving = [name for formula in formulas(data).values() for name in formula.forecast_terms]
    coords = {
        name: coordinate
        for name, coordinate in data.coords.variables.items()
        if set(coordinate.dims) <= set(dims) and name not in (*_NOT_STATE, *moving)
    }
    blank = np.broadcast_to(np.float64(0), [data.sizes[dim] for dim in dims])
    template = xr.DataArray(blank, coords, dims, data.name, data.attrs).copy(deep=False)
    for coordinate in template.coords.variables.values():
        coordinate.load()
    place_dims = _place_dims(template)
    return template.transpose(*place_dims, *sorted(set(dims) - set(place_dims), key=str)), place_dims


def _sphere(template: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray] | None:
    sphere = latitude_longitude(template)
    return sphere if sphere and (sphere[0].dims or sphere[1].dims) else None


def _place_dims(template: xr.DataArray) -> Dims:
    """The horizontal dimensions, rows first."""
    rows: Sequence[Hashable] = ()
    if sphere := _sphere(template):
        dims = {*sphere[0].dims, *sphere[1].dims}
        rows = sphere[0].dims if sphere[0].ndim == 1 else ()
    else:
        numeric = {dim for dim in template.dims if template[dim].dtype.kind in "iuf"}
        dims = {dim for dim in numeric if dim != "scale" and not is_vertical(template[dim])}
        dims -= formulas(template).keys()
        dims |= {dim for dim in template.dims if dim in STATION_DIMS}
        dims |= {dim for c in template.coords.values() if period(c) for dim in c.dims}
        dims = dims or numeric
    return tuple(
        sorted(dims, key=lambda d: (d not in rows, str(d).lower() not in _ROW_DIMS, d == "scale", str(d)))
    )


def _positions(template: xr.DataArray, place_dims: Dims) -> list[xr.DataArray]:
    """One coordinate for each axis. A periodic auxiliary coordinate stands for all of its dimensions."""
    chosen = [c for name, c in template.coords.items() if period(c) and c.dims and name not in template.dims]
    covered = {dim for coordinate in chosen for dim in coordinate.dims}
    for dim in place_dims:
        if dim not in covered:
            counted = xr.DataArray(np.arange(template.sizes[dim]), dims=[dim], name=dim)
            chosen.append(template[dim] if template[dim].dtype.kind in "iuf" else counted)
    return chosen


def points_of(grid: Field, columns: Sequence[Floats]) -> Floats:
    """Points in a grid's space, from the values of its ``positions_in`` something."""
    return Geometry.spherical(*columns).points if _sphere(grid.template) else np.stack(columns, axis=1)


def _geometry(field: Field) -> Geometry:
    sphere = _sphere(field.template)
    coordinates = sphere or _positions(field.template, field.place_dims)
    columns = [field.spread(c.variable, field.place_dims).astype(float) for c in coordinates]
    for coordinate, column in zip(coordinates, columns, strict=True):
        if not np.isfinite(column).all():
            raise InputError(
                f"the coordinate {coordinate.name!r} has missing values; fill them or drop those points"
            )
    if sphere:
        return Geometry.spherical(*columns)
    points = np.stack(columns or [np.zeros(1)], axis=1)
    return Geometry(points, np.array([period(c) or 0.0 for c in coordinates] or [0.0])).at(points)
