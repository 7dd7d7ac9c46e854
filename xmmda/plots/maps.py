"""Draw a field on a grid or at stations, without a projection."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from xmmda.grids.axes import latitude_longitude
from xmmda.plots.fields import horizontal_dims
from xmmda.plots.style import DIVERGING, SEQUENTIAL, positions

# Beyond this latitude a map's true shape would be a sliver.
_STEEPEST = 70.0


def colours(field: xr.DataArray, *, signed: bool) -> dict[str, Any]:
    """A scale about zero, or from it, that a few extreme values do not flatten."""
    values = field.values[np.isfinite(field.values)]
    top = (float(np.quantile(np.abs(values), 0.995)) if values.size else 0.0) or 1.0
    if signed:
        return {"cmap": DIVERGING, "vmin": -top, "vmax": top}
    return {"cmap": SEQUENTIAL, "vmin": float(values.min(initial=0)), "vmax": top}


def longitudes_near(longitude: np.ndarray, centre: float) -> np.ndarray:
    return np.asarray((longitude - centre + 180) % 360 + centre - 180)


def draw_map(ax: Axes, field: xr.DataArray, scale: dict[str, Any]) -> ScalarMappable:
    horizontal = latitude_longitude(field)
    # Grey tells a missing value from the white of zero.
    ax.set_facecolor("0.85")
    if horizontal is None or not horizontal_dims(field):
        (y, y_label), (x, x_label) = (positions(field.sortby(dim)[dim]) for dim in field.dims)
        ax.set(xlabel=x_label, ylabel=y_label)
        return ax.pcolormesh(x, y, field.sortby(list(field.dims)).values, **scale)
    lat, lon = (c.variable.set_dims(dict(field.sizes)).values.astype(float) for c in horizontal)
    lon = _in_one_piece(lon)
    middle = np.clip((np.nanmin(lat) + np.nanmax(lat)) / 2, -_STEEPEST, _STEEPEST)
    ax.set(xlabel="longitude [°E]", ylabel="latitude [°N]", aspect=1 / np.cos(np.radians(middle)))
    ax.locator_params(nbins=5)
    if field.ndim == 2 and horizontal[0].ndim == horizontal[1].ndim == 1:
        lat, lon, values = (
            a if field.dims[0] in horizontal[0].dims else a.T for a in (lat, lon, field.values)
        )
        rows, columns = np.argsort(lat[:, 0]), np.argsort(lon[0])
        return ax.pcolormesh(lon[0, columns], lat[rows, 0], values[np.ix_(rows, columns)], **scale)
    if field.ndim == 2 and _is_unbroken(lat, lon):
        # Colours between the points need no cell edges, which a curvilinear grid does not give.
        return ax.pcolormesh(lon, lat, field.values, shading="gouraud", **scale)
    size = np.clip(10_000 / field.size, 1, 40)
    return ax.scatter(lon.ravel(), lat.ravel(), size, field.values.ravel(), linewidths=0, **scale)


def _in_one_piece(longitude: np.ndarray) -> np.ndarray:
    """The user's longitudes, unless their seam cuts the region in two."""
    others = (longitudes_near(longitude, centre) for centre in (0, 180))
    narrowest = min(others, key=_extent)
    return narrowest if _extent(narrowest) < 0.9 * _extent(longitude) else longitude


def _extent(values: np.ndarray) -> float:
    return float(np.nanmax(values) - np.nanmin(values))


def _is_unbroken(lat: np.ndarray, lon: np.ndarray) -> bool:
    return bool(np.isfinite(lat).all()) and all((abs(np.diff(lon, axis=a)) < 90).all() for a in (0, 1))
