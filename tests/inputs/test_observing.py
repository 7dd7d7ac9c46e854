"""H from coordinates, and quality control."""

import logging

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from synthetic import correlated_models, labelled, on_ring, smooth

import xmmda


@pytest.fixture
def region(rng):
    """An ensemble whose mean is the plane lat + 2 lon, with land in one corner."""
    coords = {"lat": np.arange(10.0), "lon": np.arange(12.0)}
    noise = smooth(rng, 2, 12, 10, 12)
    forecast = xr.DataArray(noise - noise.mean(axis=0), coords, ("member", "lat", "lon"), "t")
    forecast = (forecast + 0.1 * (forecast.lat + 2 * forecast.lon)).rename("t")
    return forecast.where((forecast.lat < 8) | (forecast.lon < 10))


def stations(lat, lon, offset=0.0):
    lat, lon = np.array(lat, float), np.array(lon, float)
    return xr.DataArray(
        0.1 * (lat + 2 * lon) + offset,
        {"lat": ("station", lat), "lon": ("station", lon)},
        "station",
        "t",
        {"standard_error": 0.5},
    )


def test_every_observation_has_a_status(rng, region, caplog):
    good = stations(rng.uniform(0, 7, 30), rng.uniform(0, 9, 30))
    bad = stations([40, 9, 1, 2, good.lat[0], 3], [0, 11, 1, 2, good.lon[0], 3])
    bad[2:4], bad[5] = [np.nan, -9999], 50
    obs = xr.concat([good, bad], "station")
    report = region.mmda.innovations(obs)
    assert report.status.values.tolist() == ["used"] * 30 + [
        "outside",
        "masked",
        "missing",
        "missing",
        "duplicate",
        "gross_error",
    ]
    assert_allclose(report.departure[:30], 0, atol=1e-9)
    assert_allclose(report.lat, obs.lat)
    with caplog.at_level(logging.WARNING, "xmmda"):
        analysis = region.mmda.assimilate(obs, radius=300)
    assert "30 used, 2 missing, 1 outside, 1 duplicate, 1 masked, 1 gross error" in caplog.text
    assert_allclose(analysis, region.mmda.assimilate(good, radius=300), atol=1e-9)


@pytest.mark.parametrize("where", ["everywhere", "at one point"])
def test_a_wrong_forecast_does_not_lock_out_good_observations(region, where):
    obs = region.mean("member").assign_attrs(standard_error=0.1)
    wrong = region + 40 * (1 if where == "everywhere" else (region.lat == 4) & (region.lon == 4))
    assert wrong.rename("t").mmda.innovations(obs).attrs["count_gross_error"] == 0


@pytest.mark.parametrize("step", [0.5, 3])
def test_finer_and_coarser_observed_grids(region, step):
    grid = xr.Dataset(coords={"lat": np.arange(1.1, 6, step), "lon": np.arange(1.1, 9, step)})
    obs = (0.1 * (grid.lat + 2 * grid.lon)).rename("t")
    report = region.mmda.innovations(obs)
    assert report.used.all()
    assert_allclose(report.departure, 0, atol=0.01)


def test_levels_are_interpolated(region):
    column = (region + xr.DataArray([0, 10], {"level": [1000, 500]})).rename("t")
    obs = stations([2, 3], [2, 3], [2, 10]).assign_coords(level=("station", [900, 500]))
    assert_allclose(column.mmda.innovations(obs).departure, 0, atol=1e-9)


def test_several_sets_each_have_their_own_error(rng):
    forecast, obs = labelled(correlated_models(rng, 6, [9, 9])), on_ring(rng.normal(size=6))
    sets = [obs[:2].assign_attrs(standard_error=0.1), obs[2:].assign_attrs(standard_error=2.0)]
    expected = forecast.mmda.assimilate(obs, obs_error=xr.where(obs.site < 2, 0.1, 2.0))
    assert_allclose(forecast.mmda.assimilate(sets), expected)
    assert_allclose(forecast.mmda.assimilate([*sets, sets[0]]), expected)


def test_a_table_is_matched_row_by_row(region):
    days = xr.date_range("2020-01-01", periods=3)
    forecast = region.expand_dims(time=days[:2])
    table = (
        stations([1, 2, 3], [1, 2, 3], 1.0)
        .rename(station="observation")
        .assign_coords(time=("observation", days[[0, 2, 0]]))
    )
    report = forecast.mmda.innovations(table).sortby("lat")
    assert report.status.values.tolist() == ["used", "no_forecast", "used"]
    assert (report.time == table.time).all()
    with pytest.warns(xmmda.XmmdaWarning, match="no usable observation at 1 time"):
        analysis = forecast.mmda.assimilate(table)
    assert_allclose(analysis[1], region, atol=1e-12)
    assert (analysis[0] - region).mean("member").sel(lat=1, lon=1) > 0.5


def test_stations_all_outside_leave_the_forecast_but_a_grid_elsewhere_is_refused(region):
    with pytest.warns(xmmda.XmmdaWarning, match="no usable observation"):
        assert_allclose(region.mmda.assimilate(stations([50, 60], [0, 0])), region, atol=1e-12)
    with pytest.raises(xmmda.InputError, match="check their coordinates"):
        region.mmda.assimilate(region[0].assign_coords(lat=region.lat + 50), obs_error=1)


def test_observations_are_converted_to_the_forecasts_units(region):
    forecast, obs = (
        (region + 273.15).assign_attrs(units="K"),
        stations([2.5], [3.5], 1).assign_attrs(units="degC"),
    )
    assert_allclose(forecast.mmda.innovations(obs).departure, 1)


@pytest.mark.slow
@pytest.mark.parametrize("most_nodes", [20_000, 500])
def test_errors_learned_at_stations_carry_to_the_grid_around_them(rng, monkeypatch, most_nodes):
    for limit in "_MOST_NODES", "_FEWEST_NODES":
        monkeypatch.setattr(f"xmmda.grids.regions.{limit}", most_nodes)
    grid = xr.Dataset(
        coords={"time": np.arange(25), "lat": np.arange(0, 20, 0.5), "lon": np.arange(0, 20, 0.5)}
    )
    bias = 2 * np.sin(grid.lon / 4) + 0 * grid.lat
    forecast = (
        bias
        + xr.DataArray(0.3 * rng.normal(size=(25, 4, 40, 40)), grid.coords, ("time", "member", "lat", "lon"))
    ).rename("t")
    obs = (0 * stations(*rng.uniform(0, 19.5, (2, 120)))).expand_dims(time=grid.time)
    learned = forecast.mmda.fit(obs).bias.squeeze("model")
    assert ((learned - bias) ** 2).mean() ** 0.5 < 0.3 * bias.std()
