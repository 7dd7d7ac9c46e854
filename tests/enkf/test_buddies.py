"""Reports that are far from the forecast, among their neighbours."""

import numpy as np
import pytest
import xarray as xr
from synthetic import smooth

import xmmda

SIDE = 20


def sea(rng, slope=0.0):
    """Members that are good to 0.5 K, and the truth."""
    axis = np.arange(float(SIDE))
    values = 290 + 0.5 * smooth(rng, 2, 21, SIDE, SIDE) + slope * axis[:, None]
    fields = xr.DataArray(values, {"lat": axis, "lon": axis}, ("member", "lat", "lon"), "sst")
    return fields[1:], fields[0]


def reports(rng, truth, spots, offsets):
    at = {
        name: xr.DataArray(own, dims="observation") for name, own in zip(("lat", "lon"), spots.T, strict=True)
    }
    return truth.interp(at) + rng.normal(0, 0.3, len(spots)) + offsets


def track(rng):
    return np.linspace([2, 6], [17, 12], 120)


def swath(rng, size=1200):
    return rng.uniform([2, 6], [17, 12], (size, 2))


def is_rejected(forecast, obs):
    return (forecast.mmda.innovations(obs, obs_error=0.3).status == "gross_error").values


@pytest.mark.slow
@pytest.mark.parametrize("slope", [0, 0.4])
@pytest.mark.parametrize(
    "spots", [track, swath, lambda rng: swath(rng, 12_000)], ids=["track", "swath", "dense"]
)
def test_a_bad_pass_is_overruled_by_the_buoys_in_it(rng, spots, slope):
    forecast, truth = sea(rng, slope)
    together = np.concatenate([rng.uniform(0, SIDE - 1, (100, 2)), spots(rng)])
    is_bad = np.arange(len(together)) >= 100
    found = is_rejected(forecast, reports(rng, truth, together, 8 * is_bad))
    assert not found[~is_bad].any()
    assert found[is_bad].mean() > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("radius", [2, 5, 30])
def test_weather_that_the_forecast_missed_is_kept(rng, radius):
    forecast, truth = sea(rng)
    spots = rng.uniform(0, SIDE - 1, (1500, 2))
    cold = -8 / (1 + np.exp(3 * (np.linalg.norm(spots - 10, axis=1) - radius)))
    found = is_rejected(forecast, reports(rng, truth, spots, cold))
    assert found[cold < -4].mean() < 0.02


def test_tiles_reject_the_same(rng, small_tiles):
    forecast, truth = sea(rng)
    spots = np.concatenate([rng.uniform(0, SIDE - 1, (100, 2)), track(rng)])
    obs = reports(rng, truth, spots, 4 * (np.arange(len(spots)) >= 100))
    chosen = xmmda.Filter(solver="local", obs_error=0.3, radius=300)
    whole = chosen.innovations(forecast, obs).status, chosen.assimilate(forecast, obs)
    small_tiles()
    xr.testing.assert_equal(chosen.innovations(forecast, obs).status, whole[0])
    xr.testing.assert_allclose(chosen.assimilate(forecast, obs), whole[1])


@pytest.mark.slow
@pytest.mark.parametrize("wet", [0.03, 0.3])
def test_showers_are_kept_and_a_broken_gauge_is_not(rng, wet, caplog):
    """The model knows how much falls on the region, but not where."""
    coords, shape = {"time": np.arange(30.0), "site": np.arange(40.0)}, (30, 40)
    obs = xr.DataArray((rng.random(shape) < wet) * rng.gamma(0.7, 10, shape), coords, name="rain")
    forecast = xr.DataArray(7 * wet * rng.lognormal(0, 0.3, (*shape, 8)), coords, (*coords, "member"), "rain")
    obs[25, 7] = 5000
    forecast.mmda.fit(obs, bounds=(0, None))
    assert caplog.messages[-2:] == [
        "observations: 1199 used, 1 gross error",
        "not learned from: 'rain' at site=7 for 25.0",
    ]
