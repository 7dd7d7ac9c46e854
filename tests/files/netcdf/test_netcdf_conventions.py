"""What formats and conventions mean by their units, marks, groups and projections."""

import netCDF4
import numpy as np
import pyproj
import pytest
import xarray as xr
from downloads import START, forecast, report

import xmmda
from xmmda.exceptions import InputError, XmmdaWarning
from xmmda.files import open_ensembles, open_observations, standard_error

SPHERE = {"earth_radius": 6371229.0}
CONE = {"grid_mapping_name": "lambert_conformal_conic", "longitude_of_central_meridian": 10.0, **SPHERE}
CONE |= {"standard_parallel": [40.0, 50.0], "latitude_of_projection_origin": 45.0}
LCC = "+proj=lcc +lat_1=40 +lat_2=50 +lat_0=45 +lon_0=10 +R=6371229"
POLAR = {"grid_mapping_name": "polar_stereographic", "latitude_of_projection_origin": 90.0, **SPHERE}
POLAR |= {"standard_parallel": 60.0, "longitude_of_projection_origin": 10.0}
SATELLITE = {"grid_mapping_name": "geostationary", "perspective_point_height": 3.6e7, "sweep_angle_axis": "x"}
SATELLITE |= {"longitude_of_projection_origin": 0.0, "latitude_of_projection_origin": 0.0, **SPHERE}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mapping", "proj", "units", "metres"),
    [
        (CONE, LCC, "feet", 0.3048),
        (CONE, LCC, "Kilometers", 1e3),
        (CONE | {"false_easting": 50.0}, f"{LCC} +x_0=50000", "km", 1e3),
        (CONE | {"standard_parallel": 40.0}, LCC.replace("lat_2=50", "lat_2=40"), "m", 1),
        (
            pyproj.CRS(f"{LCC} +x_0=9000 +units=us-ft").to_cf(),
            f"{LCC} +x_0=9000",
            "US survey foot",
            1200 / 3937,
        ),
        (pyproj.CRS(f"{LCC} +units=km").to_cf(), LCC, "m", 1),
        (POLAR, "+proj=stere +lat_0=90 +lat_ts=60 +lon_0=10 +R=6371229", "m", 1),
        (SATELLITE, "+proj=geos +h=36000000 +sweep=x +R=6371229", "microradian", 36),
    ],
)
def test_a_field_lies_where_its_own_mapping_and_units_put_it(tmp_path, mapping, proj, units, metres):
    axis = np.arange(3e5, 8e5, 1e5)
    coords = {
        name: (name, axis / metres, {"standard_name": f"projection_{name}_coordinate", "units": units})
        for name in "xy"
    }
    field = ("y", "x"), np.add.outer(3 * axis, axis) / 1e5, {"grid_mapping": "crs: x y"}
    other = CONE | {"longitude_of_central_meridian": -90.0}
    xr.Dataset({"a": ((), 0, other), "crs": ((), 0, mapping), "t": field}, coords).to_netcdf(
        tmp_path / "a.nc"
    )
    lon, lat = pyproj.Proj(proj)(4e5, 6e5, inverse=True)
    obs = report(22.0, lat=lat, lon=lon).drop_vars("time")
    assert xmmda.verify({"f": open_ensembles(tmp_path / "a.nc")}, obs).bias.item() == pytest.approx(
        0, abs=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("value", "units"),
    [
        *((100, "0.1 degC"), (100, "0.1 °C"), (1000, "degC/100"), (500, "1/10 degF"), (2831.5, "0.1 K")),
        *((283.15, "degrees Kelvin"), (50, "degrees Fahrenheit"), (10, "deg. C")),
    ],
)
def test_ten_degrees_in_many_spellings(value, units):
    scores = xmmda.verify({"f": forecast(283.15, units="K")}, report(float(value), units=units))
    assert scores.bias.item() == pytest.approx(0, abs=1e-6)


def test_logarithmic_units_are_refused_by_name():
    with pytest.raises(InputError, match="cannot be converted to 'dBZ'"):
        xmmda.verify({"f": forecast(20, units="dBZ")}, report(100.0, units="mm6 m-3"))


@pytest.mark.parametrize("order", [1, -1])
def test_a_rate_by_the_month_follows_the_calendar(order):
    june_and_july = 0, 720
    models = {
        "daily": forecast(2, "pr", june_and_july, units="mm/day"),
        "monthly": forecast([60, 62], "pr", june_and_july, units="mm month-1"),
    }
    means = xmmda.ensembles(dict(list(models.items())[::order])).pr.mean(["member", "lat", "lon"])
    np.testing.assert_allclose(means.sel(model="daily"), means.sel(model="monthly"))
    with pytest.raises(InputError, match="how long a month is"):
        xmmda.ensembles({name: data.isel(time=0, drop=True) for name, data in models.items()})


@pytest.mark.parametrize(
    ("kind", "stored", "attrs", "read"),
    [
        ("i1", [10, 250], {"valid_range": np.int16([0, 255])}, [10, 250]),
        (
            "i2",
            [2, 50_000, 65_000],
            {"valid_max": np.int32(60_000), "scale_factor": 0.5},
            [1, 25_000, np.nan],
        ),
        ("i1", [200, 255], {"_Unsigned": "true", "missing_value": np.int8(-1)}, [200, np.nan]),
        ("i1", [-5, 100], {"valid_range": np.int16([-10, 200])}, [-5, 100]),
    ],
)
def test_unsigned_numbers_in_a_signed_type(tmp_path, kind, stored, attrs, read):
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("site", len(stored))
        field = file.createVariable("cover", kind, ("site",))
        field.set_auto_maskandscale(False)
        field.setncatts(attrs)
        field[:] = np.array(stored).astype(kind)
    np.testing.assert_array_equal(open_observations(tmp_path / "a.nc").cover, read)


def test_zarr_2s_default_fill_value_marks_nothing(tmp_path):
    data = forecast(0.5, "tp", (0, 12)).assign_coords(lat=[1.0, 0.0, -1.0])
    encoding = {name: {"_FillValue": 0} for name in data.variables}
    data.to_zarr(tmp_path / "a.zarr", zarr_format=2, encoding=encoding, consolidated=False)
    with pytest.warns(XmmdaWarning, match="fill_value of 'tp' is 0"):
        opened = open_ensembles(tmp_path / "a.zarr")
    xr.testing.assert_equal(opened.tp.squeeze("model", drop=True).transpose(*data.tp.dims), data.tp)


@pytest.mark.parametrize("calendar", ["utc", "tai"])
def test_the_calendars_of_clocks(tmp_path, calendar):
    time = "row", [3600.0], {"units": "seconds since 2023-05-31 23:00", "calendar": calendar}
    report(1.0).assign_coords(time=time).to_netcdf(tmp_path / "a.nc")
    assert open_observations(tmp_path / "a.nc").time == START


def test_iodas_real_profiles(real_data):
    path = real_data / "observations" / "ioda_profiles.nc"
    obs = open_observations(path, variable="salinity")
    with netCDF4.Dataset(path) as file:
        ours = obs.salinity, standard_error(obs, "salinity"), obs.depth
        for own, name in zip(ours, ("ObsValue/salinity", "ObsError/salinity", "MetaData/depth"), strict=True):
            np.testing.assert_array_equal(own, file[name][:].filled(np.nan))
    assert obs.time[0] == np.datetime64("2018-04-15T04")


@pytest.mark.parametrize("attrs", [{"normalization": "destarea"}, {}])
def test_weights_by_the_destinations_area_keep_a_uniform_field(tmp_path, attrs):
    source = forecast(280).t.isel(time=0, member=1, drop=True)
    weights = {"S": ("n_s", [0.5, 0.5, 0.25]), "row": ("n_s", [1, 1, 2]), "col": ("n_s", [1, 2, 3])}
    xr.Dataset(weights, attrs=attrs).to_netcdf(tmp_path / "w.nc")
    regrid = xmmda.open_regridder(tmp_path / "w.nc", source, source.isel(lat=[0], lon=[0, 1, 2]))
    np.testing.assert_allclose(regrid(source), [[280, 280, np.nan]])
