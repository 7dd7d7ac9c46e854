"""The taper between layers along one coordinate, which some variables may lack.

Each layer is a weighted mean ``A`` of points on the coordinate, between which the taper ``T`` is Gaspari and
Cohn's. So ``A T Aᵀ``, scaled to a unit diagonal, is positive semidefinite, and is ``T`` wherever both layers
have a level.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xmmda.grids.axes import direction, is_pressure, is_vertical
from xmmda.grids.levels import to_si
from xmmda.grids.space import Field, Space
from xmmda.kernels.arrays import Floats
from xmmda.kernels.covariance import unit_diagonal
from xmmda.kernels.taper import taper_matrix

_OCEAN_PRESSURE = ("dbar", "decibar", "decibars")
_LENGTHS = ("m", "meter", "meters", "metre", "metres", "km", "cm")


def layer_coordinates(space: Space) -> set[Hashable]:
    """The dimensions within a place, and the numeric coordinates that vary along them."""
    return {
        name
        for field in space.fields
        for name in (*field.layer_dims, *field.template.coords)
        if _along_layers(field, name) is not None
    }


def true_coordinates(space: Space) -> dict[Hashable, tuple[str, float]]:
    """What a radius may call the positions of model levels: their kind, and its unit in Pa or m.

    Levels that are labelled with a pressure or a length stand for the true one.
    """
    if not space.levels:
        return {}
    named = {"pressure": ("pressure", 100.0), "height": ("altitude", 1.0), "depth": ("depth", 1.0)}
    true: dict[Hashable, tuple[str, float]] = {k: v for k, v in named.items() if v[0] in space.levels.first}
    for formula in space.levels.formulas.values():
        if (axis := space.coords.get(formula.dim)) is not None:
            is_length = axis.attrs.get("units") in _LENGTHS
            key = "pressure" if is_pressure(xr.DataArray(axis, name="")) else "height" if is_length else None
            key = "depth" if is_length and formula.is_ocean else key
            if key in true:
                true[formula.dim] = true[key][0], to_si(axis)
    return true


def true_heights(space: Space, kind: str) -> Floats:
    """Of every value (place, layer). One that is on no level lies at the nearest column's surface."""
    positions = space.levels.first[kind]
    surface = (np.fmax if kind == "pressure" else np.fmin).reduce(positions, axis=1)
    if not (is_known := np.isfinite(surface)).all():
        points = space.geometry.points
        surface = surface[is_known][space.geometry.at(points[is_known]).tree.query(points)[1]]
    return np.where(np.isnan(positions), surface[:, None], positions)


def taper_along(space: Space, name: Hashable, half_width: float) -> Floats:
    """A variable without the coordinate lies at the surface if it can, and else is a mean over the column."""
    host = next(field for field in space.fields if _along_layers(field, name) is not None)
    positions = np.concatenate([_positions(space, field, host, name) for field in space.fields])
    known = np.isfinite(positions)
    points = np.unique(positions[known])
    weights = np.where(known[:, None], positions[:, None] == points, 1.0)
    taper = taper_matrix(points[:, None], np.full(len(points), float(half_width)), np.zeros(1))
    return unit_diagonal(weights @ taper @ weights.T)


def _along_layers(field: Field, name: Hashable) -> Floats | None:
    """A coordinate in each layer. One that also varies from place to place is averaged, and labels count."""
    if name not in (*field.layer_dims, *field.template.coords):
        return None
    coordinate = field.template[name].variable.to_base_variable()
    if coordinate.dtype.kind not in "iuf":
        if name not in field.layer_dims:
            return None
        coordinate = coordinate.copy(data=np.arange(coordinate.size))
    if not set(coordinate.dims) & set(field.layer_dims):
        return None
    coordinate = coordinate.astype(float).mean([dim for dim in coordinate.dims if dim in field.place_dims])
    return np.asarray(field.spread(coordinate, field.layer_dims))


def _positions(space: Space, field: Field, host: Field, name: Hashable) -> Floats:
    """Where a field's layers are on the host's coordinate; NaN for the whole column."""
    if (own := _along_layers(field, name)) is not None:
        return own
    column, axis = np.full(field.shape[1], np.nan), host.template[name]
    if field.name in space.observed_levels:
        return space.observed_levels[field.name].get(name, column)
    for other in _vertical_coordinates(field):
        if _kind(other) is None:
            return column
        if _kind(other) == _kind(axis):
            # Levels between the host's, as on a staggered grid.
            is_alike = other.attrs.get("units") == axis.attrs.get("units")
            return field.spread(other.variable, field.layer_dims).astype(float) if is_alike else column
    if len(field.place_dims) != len(host.place_dims):
        return column
    for guide in axis, *(each for each in _vertical_coordinates(host) if set(each.dims) <= set(axis.dims)):
        values, positions = _along_layers(host, guide.name), _along_layers(host, name)
        if (kind := _kind(guide)) and values is not None and positions is not None:
            return np.full_like(
                column, positions[np.nanargmin(-values if kind == "pressure" else abs(values))]
            )
    return column


def _vertical_coordinates(field: Field) -> list[xr.DataArray]:
    return [
        coordinate
        for coordinate in field.template.coords.values()
        if coordinate.dims and set(coordinate.dims) <= set(field.layer_dims)
        if coordinate.dtype.kind in "iuf" and (is_vertical(coordinate) or is_pressure(coordinate))
    ]


def _kind(coordinate: xr.DataArray) -> str | None:
    """A "pressure" is greatest at the surface, and a "height" or a "depth" is nearest to zero there."""
    units, meaning = coordinate.attrs.get("units"), str(coordinate.attrs.get("standard_name"))
    name, way = str(coordinate.name).lower(), direction(coordinate)
    if is_pressure(coordinate):
        return "depth" if units in _OCEAN_PRESSURE or meaning.startswith("sea_water") else "pressure"
    if way == "down":
        # Sigma, hybrid and numbered levels of an atmosphere grow downwards too.
        is_depth = units in _LENGTHS or any(word in name + meaning for word in ("depth", "ocean"))
        return "depth" if is_depth else "pressure"
    if (
        way == "up"
        or name in ("depth", "height", "altitude")
        or (units in _LENGTHS and is_vertical(coordinate))
    ):
        return "depth" if (coordinate.values <= 0).all() else "height"
    # Levels that reach the lower troposphere's hPa are not a count of levels.
    return "pressure" if units is None and is_vertical(coordinate) and coordinate.max() >= 500 else None
