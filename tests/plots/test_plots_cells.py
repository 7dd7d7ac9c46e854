"""Maps of curvilinear grids, judged by their pixels."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib.collections import LineCollection

from xmmda import plots


def curvilinear(lon, lat):
    """One model's weights, which are smooth on the sphere."""
    coords = {"model": ["a"], "lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}
    return xr.DataArray(smooth(lon, lat)[None], coords, ("model", "y", "x"))


def smooth(lon, lat):
    return 0.5 + 0.4 * np.cos(np.radians(lat)) * np.sin(np.radians(lon + 20))


def tilted(step, tilt):
    """The longitudes and latitudes of a global grid whose pole is ``tilt`` degrees from the Earth's."""
    lon, lat = np.radians(np.meshgrid(np.arange(step / 2, 360, step), np.arange(step / 2 - 90, 90, step)))
    turned = (np.cos(lat) * np.cos(lon) + 1j * np.sin(lat)) * np.exp(1j * np.radians(tilt))
    lon = np.arctan2(np.cos(lat) * np.sin(lon), turned.real)
    return np.degrees(lon), np.degrees(np.arcsin(turned.imag))


def painted(ax):
    """The longitude, latitude and value of each pixel within the frame; NaN where nothing is drawn."""
    mesh = ax.collections[0]
    for each in ax.collections:
        each.set(cmap="gray", clim=(0, 1), visible=not isinstance(each, LineCollection))
    ax.set_facecolor("red")
    ax.spines[:].set_visible(False)
    ax.figure.canvas.draw()
    image = np.asarray(ax.figure.canvas.buffer_rgba())[::-1] / 255
    left, low, right, high = ax.bbox.extents.astype(int)
    columns, rows = np.meshgrid(np.arange(left + 2, right - 1), np.arange(low + 2, high - 1))
    places = (mesh.get_transform().inverted()).transform(
        np.column_stack([columns.ravel(), rows.ravel()]) + 0.5
    )
    red, green = image[rows.ravel(), columns.ravel(), :2].T
    return *places.T, np.where(red == green, red, np.nan)


@pytest.mark.slow
@pytest.mark.parametrize("west", [-180, 0, 73])
@pytest.mark.parametrize(
    ("step", "tilt"),
    [(6, 0), (6, 36), (6, 33), (6, 90), (0.5, 37)],
    ids=["upright", "pole on a corner", "pole on an edge", "on its side", "finer than the pixels"],
)
def test_a_global_grid_fills_the_map_with_each_value_in_its_place(step, tilt, west):
    lon, lat = tilted(step, tilt)
    ax = plots.weights(curvilinear((lon - west) % 360 + west, lat))
    assert np.ptp(ax.get_xlim()) == pytest.approx(360)
    np.testing.assert_allclose(ax.get_ylim(), (-90, 90))
    lon, lat, values = painted(ax)
    assert np.abs(values - smooth(lon, lat)).max() < 0.05


def test_a_region_around_the_pole_is_filled_up_to_it():
    x, y = np.meshgrid(np.arange(-29.0, 30, 3), np.arange(-28.0, 30, 3))
    lon, lat, values = painted(plots.weights(curvilinear(np.degrees(np.arctan2(y, x)), 90 - np.hypot(x, y))))
    assert lat.max() > 89
    assert np.abs(values - smooth(lon, lat))[lat > 63].max() < 0.05
    assert np.isnan(values[lat < 55]).mean() > 0.5


@pytest.mark.slow
@pytest.mark.parametrize("position", [np.nan, 0, -1])
def test_land_without_true_positions_is_blank_and_bends_no_cell(position):
    lon, lat = np.meshgrid(np.arange(2.0, 360, 4), np.arange(-88.0, 90, 4))
    is_land = (np.abs(lon - 100) < 20) & (np.abs(lat - 42) < 20)
    sea = curvilinear(*(np.where(is_land, position, each) for each in (lon, lat))).where(~is_land)
    lon, lat, values = painted(plots.weights(sea))
    inland = 20 - np.maximum(np.abs(lon % 360 - 100), np.abs(lat - 42))
    assert np.isnan(values[inland > 2]).all()
    assert np.abs(values - smooth(lon, lat))[inland < -2].max() < 0.05


def test_a_single_row_has_no_cells_and_is_drawn_as_dots():
    weights = curvilinear(*np.array([[[0.0, 1, 2], [np.nan] * 3], [[40, 41, 43], [np.nan] * 3]]))
    dots = plots.weights(weights).collections[0].get_offsets()
    np.testing.assert_allclose(dots[:3], [[0, 40], [1, 41], [2, 43]])


@pytest.mark.slow
def test_a_projection_is_filled_too():
    crs = pytest.importorskip("cartopy.crs")
    ax = plt.axes(projection=crs.PlateCarree(150))
    lon, lat, values = painted(plots.weights(curvilinear(*tilted(6, 37)), ax=ax))
    assert np.mean(np.abs(values - smooth(lon, lat)) < 0.05) > 0.999


def test_the_nemo_ocean_has_no_holes(real_data):
    paths = list(real_data.glob("formats/nemo_1m_*.nc"))
    if not paths:
        pytest.skip("NEMO's file is not in XMMDA_DATA")
    sea = xr.load_dataset(paths[0], decode_times=False).tos.squeeze(drop=True)
    lon, lat, values = painted(plots.weights((0 * sea + 0.5).expand_dims(model=["a"])))
    assert np.isfinite(values[(lat > 85) | (np.abs(lat + 58) < 1) & (np.abs(lon) > 90)]).all()
    assert 0.6 < np.isfinite(values).mean() < 0.7
