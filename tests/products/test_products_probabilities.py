"""Probabilities and categories, against NumPy and pandas on the same numbers."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmmda

GRID = {"lat": [0.0, 1.0], "lon": [10.0, 11.0, 12.0]}


def field(coords, seed=0, **attrs):
    values = np.random.default_rng(seed).normal(size=[len(c) for c in coords.values()])
    return xr.DataArray(values, coords, list(coords), "t", {"units": "degC"} | attrs)


def ensemble(times, **coords):
    return field({"time": times, "member": np.arange(40), **coords}, seed=1)


def expected(members, sample, edges=(1 / 3, 2 / 3)):
    counts = np.histogram(members, [-np.inf, *np.nanquantile(sample, edges), np.inf])[0]
    return counts / counts.sum()


def test_probability_counts_the_members_that_are_present():
    ens = xr.DataArray([[0.0, 0.1, 5.0, np.nan, np.inf], [np.nan] * 5], dims=["station", "number"])
    ens = ens.astype("float32").assign_attrs(
        units="mm", standard_name="lwe_thickness_of_precipitation_amount"
    )
    above = ens.mmda.probability(above=[0.1, 0])
    np.testing.assert_allclose(above.sel(threshold=[0, 0.1]), [[2 / 3, np.nan], [1 / 3, np.nan]])
    np.testing.assert_allclose(ens.mmda.probability(below=0.1), [1 / 3, np.nan])
    assert (above.units, above.threshold.units, above.dtype) == ("1", "mm", np.float32)
    assert "standard_name" not in above.attrs


def test_models_of_different_sizes_are_pooled():
    models = {"a": xr.DataArray([1.0, 2, 3], dims="member"), "b": xr.DataArray([9.0], dims="member")}
    assert xmmda.ensembles(models).mmda.probability(above=2.5) == 0.5


@pytest.mark.slow
@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
def test_edges_are_of_the_same_place_and_month_in_the_forecasts_units(calendar):
    obs = field({"time": xr.date_range("1990", periods=240, freq="MS"), **GRID})
    obs = (obs + np.cos(obs.time.dt.month)).where(obs < 1.5)
    ens = ensemble(xr.date_range("2020-02-16", periods=2, freq="30D", calendar=calendar), **GRID)
    found = ens.mmda.categories((obs + 273.15).assign_attrs(units="K"))
    assert found.category.values.tolist() == ["below", "normal", "above"]
    for time, month in enumerate([2, 3]):
        sample = obs.isel(lat=1, lon=2).where(obs.time.dt.month == month)
        np.testing.assert_allclose(found[:, time, 1, 2], expected(ens[time, :, 1, 2], sample))


def test_each_lead_takes_the_days_and_the_hour_of_its_valid_time():
    obs = field({"time": pd.date_range("2001", "2004", freq="12h", inclusive="left")})
    starts, leads = pd.to_datetime(["2010-12-30"]), pd.to_timedelta([48, 60], "h")
    ens = field({"init": starts, "lead": leads, "member": np.arange(200)}, seed=1)
    found = ens.mmda.categories(obs, edges=[0.1, 0.5, 0.9])
    day = obs.time.dt.dayofyear
    for lead, hour in enumerate([0, 12]):
        sample = obs.where(((day <= 16) | (day >= 351)) & (obs.time.dt.hour == hour))
        np.testing.assert_allclose(found[:, 0, lead], expected(ens[0, lead], sample, [0.1, 0.5, 0.9]))


@pytest.mark.slow
@pytest.mark.parametrize("dry", [0, 12, 20, 30])
def test_climatology_itself_gets_equal_chances_however_often_it_is_dry(dry):
    rain = np.r_[np.zeros(dry), np.arange(1.0, 31 - dry)]
    obs = xr.DataArray(rain, {"time": pd.date_range("1990", periods=30, freq="YS")})
    ens = xr.DataArray(rain, {"time": obs.time[0]}, "member")
    np.testing.assert_allclose(ens.mmda.categories(obs), 1 / 3)
    np.testing.assert_allclose((ens + 100).mmda.categories(obs), [0, 0, 1])


def test_a_cross_validated_hindcast_takes_no_edge_from_its_own_year_or_season():
    obs = field({"time": pd.date_range("2000", "2004")})
    ens = ensemble(pd.to_datetime(["2002-01-03"]))
    changed = obs.where((obs.time < np.datetime64("2001-12-01")) | (obs.time.dt.year > 2002), 9)
    assert not ens.mmda.categories(obs).equals(ens.mmda.categories(changed))
    ens.attrs["mmda_cross_validate"] = "year"
    xr.testing.assert_equal(ens.mmda.categories(obs), ens.mmda.categories(changed))


def test_a_table_gives_each_station_its_own_edges():
    places = {"lat": ("station", [0.0, 1, 0]), "lon": ("station", [0.0, 0, 1])}
    times = pd.date_range("1990", periods=12, freq="YS")
    obs = field({"time": times, "station": ["a", "b", "c"]}).assign_coords(places) + np.arange(3)
    ens = ensemble(times[:1], station=["a", "b", "c"]).assign_coords(places)
    table = obs[:, :2].stack(observation=["station", "time"]).reset_index("observation")[::-1]
    for given in (table, obs[:, [1, 0]]):
        found = ens.mmda.categories(given)
        np.testing.assert_allclose(found[:, 0, 1], expected(ens[0, :, 1], obs[:, 1]))
        assert found.sel(station="c").isnull().all()


def test_a_short_record_gives_no_categories():
    obs = field({"time": pd.date_range("2000", periods=25, freq="MS")})
    with pytest.warns(xmmda.XmmdaWarning, match="1 of 2 forecast.* fewer than 3"):
        found = ensemble(obs.time.values[:2]).mmda.categories(obs)
    assert found.notnull().all("category").values.tolist() == [True, False]


@pytest.mark.slow
def test_products_are_lazy_and_the_same():
    obs = field({"time": pd.date_range("1990", periods=12, freq="YS"), **GRID})
    ens = ensemble(obs.time.values[:3], **GRID)

    def products(ens, obs):
        return xr.Dataset({"p": ens.mmda.probability(above=[0, 1]), "c": ens.mmda.categories(obs)})

    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        lazy = products(ens.chunk(time=1, member=7), obs.chunk(time=5, lon=2))
    xr.testing.assert_allclose(lazy.compute(), products(ens, obs))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e, o: e.mmda.probability(), "either above= or below="),
        (lambda e, o: e.mmda.probability(above=[1, np.nan]), "above cannot be"),
        (lambda e, o: e.mmda.probability(above=o.lat), "cannot vary along 'lat'"),
        (lambda e, o: e.mmda.categories(o, edges=[33, 66]), "between 0 and 1"),
        (lambda e, o: e.mmda.categories(o.shift(time=1).assign_coords(time=[1, 2, 3])), "different kinds"),
        (lambda e, o: e.mmda.categories(o.assign_coords(time=o.time + pd.Timedelta("99D"))), "season"),
        (lambda e, o: e.mmda.categories(o[:, 0, 0].assign_coords(lat=0.5)), r"at\(stations\)"),
        (lambda e, o: e.mmda.categories(o.assign_coords(lat=[50.0, 51])), "do not cover the forecast's"),
        (lambda e, o: e.expand_dims(band=2).mmda.categories(o), "dimension 'band'"),
        (lambda e, o: e.isel(time=0, drop=True).mmda.categories(o), "no valid time"),
    ],
)
def test_bad_requests_name_their_cause(call, message):
    obs = field({"time": pd.date_range("1990", periods=3, freq="YS"), **GRID})
    with pytest.raises(xmmda.XmmdaError, match=message):
        call(ensemble(obs.time.values, **GRID), obs)
