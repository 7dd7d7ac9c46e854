"""Grids that are projected, staggered, masked or in radians, and the winds on them."""

import numpy as np
import pytest
import xarray as xr
from downloads import HOUR, LAT, LON, START, forecast, report

import xmmda
from xmmda.exceptions import InputError, XmmdaWarning
from xmmda.files import describe, ensembles, open_ensembles, standardise

RADIUS_KM = 6371.0


def seen(data, obs):
    """The forecast's mean at the observations."""
    return (xmmda.verify(data, obs).bias + obs[next(iter(obs))].mean()).values.squeeze()


def polar(meridian=0.0, **fields):
    """A grid in km on a plane that touches the north pole, with each field a function of x and y."""
    axes = {"y": np.linspace(-2000, -1000, 21), "x": np.linspace(500, 1500, 21)}
    data = xr.Dataset(
        coords={
            a: (a, v, {"standard_name": f"projection_{a}_coordinate", "units": "km"}) for a, v in axes.items()
        }
    )
    mapping = {"grid_mapping_name": "polar_stereographic", "scale_factor_at_projection_origin": 1.0}
    mapping |= {"straight_vertical_longitude_from_pole": meridian, "latitude_of_projection_origin": 90.0}
    y, x = xr.broadcast(data.y, data.x)
    for name, (function, attrs) in fields.items():
        values = function(x, y).drop_attrs().expand_dims(member=2)
        data[name] = values.variable.dims, values.values, {"grid_mapping": "crs", **attrs}
    return data.assign(crs=((), 0, mapping)).assign_coords(time=START + 12 * HOUR)


def colatitude(x, y):
    return np.degrees(2 * np.arctan(np.hypot(x, y) / (2 * RADIUS_KM)))


@pytest.mark.slow
def test_a_projected_grid_meets_stations_by_its_grid_mapping(tmp_path):
    data = polar(t=(colatitude, {}))
    assert seen(data, report(0.0, lat=74, lon=35)) == pytest.approx(16, abs=0.01)
    stations = report(0.0, lat=74, lon=35)
    assert xmmda.regridder(data, stations)(data).t.mean() == pytest.approx(16, abs=0.01)
    data.to_netcdf(tmp_path / "a.nc")
    assert "polar_stereographic, curvilinear; latitude 67." in describe(tmp_path / "a.nc")


@pytest.mark.slow
def test_the_same_numbers_in_another_projection_are_another_grid():
    a, b = (polar(meridian, t=(colatitude, {})) for meridian in (0, 10))
    assert isinstance(ensembles({"a": a, "b": a}), xr.Dataset)
    tree = ensembles({"a": a, "b": b})
    assert isinstance(tree, xr.DataTree)
    np.testing.assert_allclose(tree.mmda.combine().t.mean("member"), a.t[0], atol=0.02)


def test_a_rotated_pole_gives_the_latitudes_that_its_file_has(real_data):
    with xr.open_dataset(real_data / "formats" / "small_rotPole_precipitation.nc") as data:
        where = data.isel(rlat=[40], rlon=[100]).stack(row=["rlat", "rlon"], create_index=False)
        station = xr.Dataset(coords={"lat": where.lat.variable, "lon": where.lon.variable})
        bare = data.drop_vars(["lat", "lon"]).assign(pr=data.rlat.variable + 100 * data.rlon.variable)
        # The sample's own attributes have the pole's latitude and longitude mixed up.
        bare.rotated_pole.attrs |= {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162}
        assert xmmda.regridder(bare, station)(bare).pr == pytest.approx(
            where.rlat + 100 * where.rlon, abs=0.05
        )


@pytest.mark.parametrize("order", [("y", "x"), ("x", "y")])
def test_winds_along_a_projections_axes_are_turned(tmp_path, order):
    """Air that flows straight away from the pole has no eastward part."""
    along = {
        "ua": (lambda x, y: x / np.hypot(x, y), {"standard_name": "x_wind"}),
        "va": (lambda x, y: y / np.hypot(x, y), {"standard_name": "y_wind"}),
    }
    data = polar(**along).transpose(..., *order)
    data.to_netcdf(tmp_path / "a.nc")
    turned = open_ensembles(tmp_path / "a.nc")
    np.testing.assert_allclose(turned.ua, 0, atol=1e-3)
    np.testing.assert_allclose(turned.va, -1, atol=1e-3)
    np.testing.assert_allclose(open_ensembles(tmp_path / "a.nc", variable="va").va, -1, atol=1e-3)
    # In memory they may be a model's state, and so they stay as they are.
    np.testing.assert_array_equal(standardise(data).ua[0], data.ua)
    with pytest.raises(InputError, match="to the east or north, but the forecast's 'ua' is along its grid"):
        xmmda.verify(data, report(0.0, "u", lat=74, lon=35, standard_name="eastward_wind"))


def staggered(names, dims, shifts, tilt=0.0):
    """A field at each kind of point, which is its own longitude."""
    data = xr.Dataset()
    for (field, lat, lon), own, (north, east) in zip(names, dims, shifts, strict=True):
        x, y = np.meshgrid(np.arange(10 - east / 2, 13.6), np.arange(46 - north / 2, 48.6))
        data[field], data[lat], data[lon] = (("member", *own), [x, x]), (own, y + tilt * (x - 11)), (own, x)
    return data.assign_coords(time=START + 12 * HOUR)


SHIFTS = [(0, 0), (0, 1), (1, 0)]
WPS = (
    [("TT", "XLAT_M", "XLONG_M"), ("UU", "XLAT_U", "XLONG_U"), ("VV", "XLAT_V", "XLONG_V")],
    [("south_north", "west_east"), ("south_north", "west_east_stag"), ("south_north_stag", "west_east")],
)
ROMS = (
    [(field, f"lat_{at}", f"lon_{at}") for field, at in (("temp", "rho"), ("u", "u"), ("v", "v"))],
    [(f"eta_{at}", f"xi_{at}") for at in ("rho", "u", "v")],
)


@pytest.mark.slow
@pytest.mark.parametrize(("names", "dims"), [WPS, ROMS])
def test_each_field_of_a_staggered_grid_is_at_its_own_points(names, dims):
    data = staggered(names, dims, SHIFTS)
    for field, _, _ in names:
        for chosen in (field, None):
            assert seen(ensembles(data, variable=chosen), report(0.0, field, lon=11.3)) == pytest.approx(
                11.3, abs=0.01
            )


def test_a_staggered_current_that_cannot_be_turned_draws_a_warning():
    with pytest.warns(XmmdaWarning, match="'u' is along its grid"):
        xmmda.verify(staggered(*ROMS, SHIFTS, tilt=0.2), report(0.0, "temp").rename(temp="u"))


@pytest.mark.slow
def test_radians_and_a_mesh_on_either_side_of_a_regular_grid():
    regular = forecast(0) + xr.DataArray(LON, {"lon": LON})
    mesh = regular.stack(cell=["lat", "lon"], create_index=False)
    mesh = mesh.assign_coords(
        {n: ("cell", np.radians(mesh[n].values), {"units": "rad"}) for n in ("lat", "lon")}
    )
    np.testing.assert_allclose(xmmda.regridder(mesh, regular)(mesh).t, regular.t)
    for models in ({"a": mesh, "b": regular}, {"a": regular, "b": mesh}):
        assert seen(ensembles(models).mmda.combine(), report(0.0, lon=12)) == pytest.approx(12, abs=1e-3)


def test_masked_cells_say_nothing(tmp_path):
    sea = xr.DataArray(np.broadcast_to(LON < 12, (3, 4)), {"lat": LAT, "lon": LON}).astype("i1")
    ocean = forecast(15).where(sea, 0).assign(mask=sea)
    assert seen(ocean, report(0.0, lon=11.4)) == pytest.approx(15)
    assert ensembles({"a": ocean, "b": forecast(17)}).mmda.combine().t.mean("member").min() > 14.9
    ocean.to_netcdf(tmp_path / "a.nc")
    assert open_ensembles(tmp_path / "a.nc").t.count() == 3 * 3 * 2


def test_depths_meet_heights_that_count_upwards():
    column = xr.concat([forecast(20), forecast(10)], "z")
    model = column.assign_coords(z=("z", [0.0, -100.0], {"units": "m", "positive": "up"}))
    assert seen(model, report(0.0).assign_coords(depth=("row", [25.0], {"units": "m"}))) == pytest.approx(
        17.5
    )


def test_a_grid_without_coordinates_is_refused_as_that():
    with pytest.raises(InputError, match="along 'lat', 'lon' have no coordinates on the Earth"):
        xmmda.verify(forecast(1).drop_vars(["lat", "lon"]), report(1.0))
