"""Winds along the axes of a grid, turned to east and north."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator

import numpy as np
import xarray as xr

from xmmda.files.decisions import decide
from xmmda.grids.axes import latitude_longitude
from xmmda.grids.projections import unprojected

_GRIB_FLAG = "GRIB_uvRelativeToGrid"
# Each component along the grid, and the one that it becomes.
_TURNED = {
    **{"x_wind": "eastward_wind", "grid_eastward_wind": "eastward_wind"},
    **{"y_wind": "northward_wind", "grid_northward_wind": "northward_wind"},
    **{
        "sea_water_x_velocity": "eastward_sea_water_velocity",
        "sea_water_y_velocity": "northward_sea_water_velocity",
    },
}
_COMPONENT = re.compile(r"[uv](\d+m?|gust|[uv])?(_\w+)?", re.IGNORECASE)
# WRF and ROMS say nothing of their winds and currents, which are along the grid that has these names.
_GRIDS = ("XLAT", "XLAT_U", "XLAT_V", "XLAT_M", "lat_u", "lat_v")
_X_DIMS = re.compile(r"x\d*|rlon|xi_\w+|west_east\w*|grid_longitude|projection_x_coordinate")
_NEGLIGIBLE = np.radians(0.05)


def is_along_grid(field: xr.DataArray) -> bool:
    """Whether a field is a component of wind or current along an axis of its grid."""
    meaning = str(field.attrs.get("standard_name"))
    is_component = bool(_COMPONENT.fullmatch(str(field.name)))
    if field.attrs.get(_GRIB_FLAG) == 1:
        return is_component or meaning in _TURNED.values()
    is_unstated = is_component and meaning not in _TURNED.values()
    return meaning in _TURNED or (is_unstated and any(name in field.coords for name in _GRIDS))


def is_mislabelled(data: xr.Dataset) -> bool:
    """Whether there are GRIB winds along the grid, which cfgrib calls eastward and northward all the same."""
    return any(data.variables[name].attrs.get(_GRIB_FLAG) == 1 for name in data.data_vars)


def grid_angle(field: xr.DataArray) -> xr.Variable | None:
    """The angle from east to the grid's x axis, anticlockwise; None if the two are the same everywhere."""
    horizontal = latitude_longitude(unprojected(field))
    if horizontal is None or horizontal[0].ndim != 2 or min(horizontal[0].shape) < 2:
        return None
    dims = horizontal[0].dims
    x = next(
        (dim for dim in dims if _X_DIMS.fullmatch(str(dim)) or field[dim].attrs.get("axis") == "X"), dims[-1]
    )
    lat, lon = (np.radians(c.transpose(*dims).values.astype(float)) for c in horizontal)
    # In three dimensions, which have no seam and no pole.
    position = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    dx, dy, dz = np.gradient(position, axis=1 + dims.index(x), edge_order=2 if field.sizes[x] > 2 else 1)
    east = dy * np.cos(lon) - dx * np.sin(lon)
    north = dz * np.cos(lat) - (dx * np.cos(lon) + dy * np.sin(lon)) * np.sin(lat)
    backwards = field.attrs.get("GRIB_iScansNegatively") == 1 or field[x].values[0] > field[x].values[-1]
    angle = np.arctan2(-north, -east) if backwards else np.arctan2(north, east)
    return xr.Variable(dims, angle) if (np.abs(angle) > _NEGLIGIBLE).any() else None


def partner_name(name: str) -> str:
    """What the other component of a wind is usually called."""
    return re.sub(
        "[uvUVxy]", lambda first: first[0].translate(str.maketrans("uvUVxy", "vuVUyx")), name, count=1
    )


def _pairs(data: xr.Dataset) -> Iterator[tuple[Hashable, Hashable]]:
    along = {str(name): field for name, field in data.data_vars.items() if is_along_grid(field)}
    meanings = {name: str(field.attrs.get("standard_name")) for name, field in along.items()}
    for name, field in along.items():
        # Currents are staggered even where their dimensions do not show it.
        if "sea_water" in meanings[name] or not re.match(
            "[uUx]|.*(x_|eastward_)wind", f"{name} {meanings[name]}"
        ):
            continue
        northward = [other for other in along if re.search("(y_|northward_)wind", meanings[other])]
        other = partner_name(name) if partner_name(name) in along.keys() - {name} else None
        other = other or (northward[0] if len(northward) == 1 and len(along) == 2 else None)
        if other is not None and along[other].sizes == field.sizes:
            yield name, other


def turned_to_east_and_north(data: xr.Dataset, *, back: bool = False) -> xr.Dataset:
    """Each pair of winds along the grid, if both are at the same points, turned; or turned ``back``."""
    for names in list(_pairs(data)):
        angle = grid_angle(data[names[0]])
        if angle is None:
            continue
        angle = -angle if back else angle
        decide("winds", f"{names[0]} and {names[1]} are turned from the grid's axes to east and north")
        u, v = (data.variables[name] for name in names)
        cos, sin = (angle.copy(data=part(angle.values).astype(u.dtype)) for part in (np.cos, np.sin))
        turned = {"eastward_wind": u * cos - v * sin, "northward_wind": u * sin + v * cos}
        for name, old, (meaning, new) in zip(names, (u, v), turned.items(), strict=True):
            new.attrs = (
                old.attrs | {"standard_name": meaning} | ({_GRIB_FLAG: 0} if _GRIB_FLAG in old.attrs else {})
            )
            data = data.assign({name: new.transpose(*old.dims)})
    return data
