"""Forecasts at stations, against xarray's own interpolation and the lapse rate written out."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmmda

TABLE = pd.DataFrame({"Station": ["b", "a"], "Latitude": [0.25, 1.5], "Longitude": [10.5, 11.75]})
POINTS = {"lat": xr.Variable("station", TABLE.Latitude), "lon": xr.Variable("station", TABLE.Longitude)}


def model(step=1.0, members=3, name="t2m", units="K"):
    axis = np.arange(0, 2 + step, step)
    coords = {
        "time": pd.date_range("2020", periods=4),
        "member": range(members),
        "lat": axis,
        "lon": axis + 10,
    }
    values = 280 + np.random.default_rng(members).normal(size=[len(c) for c in coords.values()])
    return xr.DataArray(values, coords, list(coords), name, {"units": units})


def everywhere(data, value, **attrs):
    return ("lat", "lon"), np.broadcast_to(value, data.shape[-2:]), attrs


@pytest.mark.slow
def test_models_on_different_grids_learn_each_stations_bias():
    models = {"coarse": model(), "fine": model(0.5, members=2)}
    sites = xmmda.ensembles(models).mmda.at(TABLE)
    assert isinstance(sites, xr.DataTree)
    for name, data in models.items():
        np.testing.assert_allclose(sites[name].t2m, data.interp(POINTS))
    obs = sites["fine"].t2m.mean("member") + np.array([5, -5])
    rows = obs.stack(observation=["time", "station"]).reset_index("observation")
    result = sites.mmda.combine(errors=sites.mmda.fit(rows)).t2m.mean(["time", "member"])
    assert result.sel(station="b") > 283
    assert result.sel(station="a") < 277


@pytest.mark.slow
def test_any_object_with_places_will_do_and_dask_stays_lazy(tmp_path):
    pd.concat([TABLE, TABLE]).to_csv(tmp_path / "list.csv", index=False, sep=";", decimal=",")
    series = xr.DataArray(np.zeros((2, 2)), {"station": ["b", "a"], **POINTS}, ["time", "station"])
    series.to_netcdf(tmp_path / "series.nc")
    named = TABLE.set_index("Station")
    forms = [named, named.rename_axis(None), series, *tmp_path.iterdir()]
    expected = model().interp(POINTS).assign_coords(station=["b", "a"])
    for stations in forms:
        with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
            found = model().chunk(time=1, lat=2).mmda.at(stations)
        xr.testing.assert_allclose(found, expected)
    assert model().mmda.at(series.rename(station="buoy")).buoy.values.tolist() == ["b", "a"]
    np.testing.assert_allclose(model().mmda.at(series[:, 0]).squeeze(), expected[..., 0])


def test_a_name_at_two_places_is_two_stations():
    assert model().mmda.at(TABLE.assign(Station="ship")).station.values.tolist() == ["ship", "ship (2)"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "units", "coords", "change"),
    [
        ("t2m", "K", {}, -3.25),
        ("temperature", "degF", {}, -3.25 * 1.8),
        ("t", "K", {"pressure": ((), 850, {"units": "hPa"})}, 0),
        ("sst", "K", {}, 0),
        ("tas_anomaly", "K", {}, 0),
        ("rain", "mm", {}, 0),
    ],
)
def test_only_temperature_near_the_ground_is_moved_to_the_stations_height(name, units, coords, change):
    data = model(name=name, units=units).assign_coords(coords)
    data = data.assign_coords(orog=everywhere(data, 0.1, units="km"))
    found = data.mmda.at(TABLE.assign(**{"elev (ft)": [600 / 0.3048, -9999]}))
    np.testing.assert_allclose((found - data.mmda.at(TABLE)).mean(["time", "member"]), [change, 0], atol=1e-9)


@pytest.mark.slow
def test_models_on_one_grid_keep_their_own_mountains():
    data = model()
    high = data.to_dataset().assign(z=everywhere(data, 9806.65, standard_name="geopotential", units="m2 s-2"))
    models = {"low": data.assign_coords(orog=everywhere(data, 0.0)), "high": high, "unknown": data}
    for forecast in xmmda.ensembles(models), xmmda.ensembles(xmmda.ensembles(models)):
        found = forecast.mmda.at(TABLE.assign(elevation=200.0)).t2m - data.mmda.at(TABLE)
        np.testing.assert_allclose(found.mean(["time", "member", "station"]), [-1.3, 5.2, 0], atol=1e-9)


def test_the_ground_outlives_a_choice_of_variables_though_it_is_repeated_in_time():
    data = xr.Dataset({"t2m": model(), "HGT": xr.full_like(model(), 1000).assign_attrs(units="m")})
    found = xmmda.ensembles({"wrf": data}, variable="t2m").mmda.at(TABLE.assign(elevation=0))
    np.testing.assert_allclose(found.t2m[0], model().interp(POINTS) + 6.5)


def test_an_elevation_that_moves_is_a_field_and_not_the_ground():
    data = xr.Dataset({"t2m": model(), "elevation": model(name="elevation", units="m")})
    found = data.mmda.at(TABLE.assign(elevation=10.0))
    np.testing.assert_allclose(found[["t2m", "elevation"]].to_dataarray(), [model().interp(POINTS)] * 2)


def test_a_station_takes_the_points_of_its_own_surface():
    data = model()
    data = data.where(data.lon > 10, 300).assign_coords(sftlf=everywhere(data, [20, 90, 100], units="%"))
    land = float(data[0, 0, 1, 1])
    stations = pd.DataFrame(
        [
            ("pier", 10.2, "land", 0, land),
            ("buoy", 10.8, "sea", 4, 300),
            ("cliff", 10.2, "", 30, land),
            ("offshore", 10.2, "", 0, 300),
            ("lake", 11.5, "lake", 0, float(data[0, 0, 1, 1:].mean())),
        ],
        columns=["name", "lon", "surface", "elevation", "expected"],
    ).assign(lat=1.0)
    np.testing.assert_allclose(data.mmda.at(stations)[0, 0], stations.expected)


def test_stations_outside_the_grid_are_named():
    with pytest.warns(xmmda.XmmdaWarning, match="1 of 2 stations lie outside.*'a'"):
        assert model().mmda.at(TABLE.assign(Latitude=[1, 50])).sel(station="a").isnull().all()


@pytest.mark.parametrize(
    ("stations", "message"),
    [
        (TABLE.assign(Latitude=50), "none of the stations"),
        (TABLE[["Station"]], "no position"),
        (model().assign_coords(lat=model().lat - 40), "does not overlap"),
        ([(1, 10)], "cannot be a list"),
    ],
)
def test_bad_stations_name_their_cause(stations, message):
    with pytest.raises(xmmda.InputError, match=message):
        model().mmda.at(stations)
