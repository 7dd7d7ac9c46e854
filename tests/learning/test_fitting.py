"""What ``fit`` and ``backtest`` learn, and what they must not see."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from synthetic import history, on_ring, ring, rmse, smooth

import xmmda
from xmmda import Filter

FILTERS = [Filter(), Filter.paper(bias="constant"), Filter.paper(solver="local"), Filter(weighting="matrix")]


def with_leads(forecast, days=(1, 3)):
    """Each day's forecast, issued at each of these leads."""
    parts = [
        forecast.assign_coords(time=forecast.time - np.timedelta64(d, "D")).rename(time="init") for d in days
    ]
    return xr.concat(parts, xr.DataArray(np.array(days, "m8[D]").astype("m8[ns]"), dims="lead"), join="inner")


@pytest.mark.slow
@pytest.mark.parametrize("chosen", FILTERS)
@pytest.mark.parametrize("layout", ["time", "leads", "variables"])
def test_fitting_in_two_parts_through_a_file_equals_fitting_once(rng, tmp_path, chosen, layout):
    forecast, obs = history(rng, times=12)
    if layout == "variables":
        forecast, obs = (xr.Dataset({"t": data, "u": data**2 / 20}) for data in (forecast, obs))
    forecast, dim = (with_leads(forecast), "init") if layout == "leads" else (forecast, "time")
    once = chosen.fit(forecast, obs)
    for write in (lambda e, path: e.mmda.to_netcdf(path), xr.Dataset.to_netcdf):
        write(chosen.fit(forecast.isel({dim: slice(5)}), obs), tmp_path / "errors.nc")
        twice = chosen.fit(
            forecast.isel({dim: slice(5, None)}), obs, errors=xr.load_dataset(tmp_path / "errors.nc")
        )
        xr.testing.assert_allclose(twice, once, rtol=1e-9, atol=1e-12)


@pytest.mark.slow
def test_a_time_is_not_learned_twice(rng):
    forecast, obs = history(rng, times=6)
    errors = forecast.mmda.fit(obs)
    with pytest.warns(xmmda.XmmdaWarning, match="skipped"):
        xr.testing.assert_identical(forecast.isel(time=-1).mmda.fit(obs, errors=errors), errors)


@pytest.mark.parametrize("most_nodes", [20_000, 5])
@pytest.mark.slow
def test_bias_error_weights_and_spread_are_recovered(rng, monkeypatch, most_nodes):
    for limit in "_MOST_NODES", "_FEWEST_NODES":
        monkeypatch.setattr(f"xmmda.grids.regions.{limit}", most_nodes)
    forecast, obs = history(rng, times=260, sites=10)
    errors = forecast[:, :200].mmda.fit(obs)
    assert_allclose(errors.bias.mean("site"), [1, -2, 0], atol=0.15)
    assert_allclose(errors.model_error.mean("site"), [0.03, 0.78, 3.78], atol=0.1, rtol=0.15)
    weights = forecast[:, 200:].mmda.weights(errors=errors)
    assert_allclose(weights.sum("model"), 1)
    precision = 1 / (np.array([0.25, 1, 4]) + 0.25 / 8)
    assert_allclose(weights.mean(["time", "site"]), precision / precision.sum(), atol=0.06)
    combined = forecast[:, 200:].mmda.combine(errors=errors)
    error = rmse(combined.mean("member"), obs)
    assert error < 1.12 * precision.sum() ** -0.5
    assert_allclose(combined.var("member", ddof=1).mean() ** 0.5, error, rtol=0.12)


@pytest.mark.slow
def test_bias_follows_the_season_and_the_forecasts_own_value(rng):
    dates = xr.date_range("2001-01-01", periods=240, freq="5D")
    truth = on_ring(5 * rng.normal(size=(240, 4)), "time").assign_coords(time=dates)
    noise = on_ring(0.3 * rng.normal(size=(240, 5, 4)), "time", "member")
    for wrong in (truth + 3 * np.cos(2 * np.pi * truth.time.dt.dayofyear / 365), 1.5 * truth):
        forecast, scores = wrong + noise, {}
        for bias in ("varying", "constant"):
            errors = forecast[:170].mmda.fit(truth, bias=bias)
            scores[bias] = rmse(forecast[170:].mmda.combine(errors=errors, bias=bias).mean("member"), truth)
        assert scores["varying"] < 0.3 * scores["constant"]


@pytest.mark.slow
def test_a_model_given_twice_adds_no_confidence(rng):
    forecast, obs = history(rng, times=160, errors=(1, 1, 1.5))
    doubled = xr.concat([forecast, forecast.sel(model=["a"]).assign_coords(model=["copy"])], "model")
    scores = [
        xmmda.verify(fc[:, 100:].mmda.combine(errors=fc[:, :100].mmda.fit(obs)), obs)
        for fc in (forecast, doubled)
    ]
    assert_allclose(scores[1].rmse, scores[0].rmse, rtol=0.03)
    assert_allclose(scores[1].spread, scores[0].spread, rtol=0.03)


@pytest.mark.slow
def test_weights_reach_across_scales(rng):
    truth = 3 * smooth(rng, 2, 50, 16, 16)
    members = [
        (truth + smooth(rng, w, 50, 16, 16))[:, None] + smooth(rng, w, 50, 10, 16, 16) for w in (0.6, 3)
    ]
    coords = {"time": np.arange(50), **{dim: ring(16).rename(site=dim) for dim in "yx"}}
    forecast = xr.DataArray(
        members, {"model": ["rough", "smooth"], **coords}, ("model", "time", "member", "y", "x")
    )
    obs = xr.DataArray(truth, coords, ("time", "y", "x"))
    later = forecast[:, 40:]
    combined = later.mmda.combine(errors=forecast[:, :40].mmda.fit(obs))
    assert rmse(combined.mean("member"), obs) < 0.7 * rmse(later.mean(["model", "member"]), obs)


@pytest.mark.slow
def test_inflation_varies_in_space(rng):
    forecast, obs = history(rng, times=100, sites=24, errors=(0.5,), biases=(0,))
    obs = obs + 2 * obs.copy(data=rng.normal(size=obs.shape)) * (obs.site < 12)
    spread = forecast.mmda.combine(errors=forecast.mmda.fit(obs)).std("member").mean("time")
    assert spread[3:9].mean() > 2.2 * spread[15:21].mean()


@pytest.mark.slow
@pytest.mark.parametrize("chosen", FILTERS[:2])
@pytest.mark.parametrize("start", ["step", "delay", "reference_time", "init"])
def test_an_observation_changes_no_forecast_that_started_before_it(rng, chosen, start):
    forecast, obs = history(rng, times=14)
    gap = np.timedelta64(24 if start == "step" else 60, "h")
    if start == "reference_time":
        forecast = forecast.assign_coords(forecast_reference_time=forecast.time - gap)
    if start == "init":
        forecast = with_leads(forecast, (0, 3))
    changed = obs.copy()
    changed[7] += 1
    first, second = (
        chosen.backtest(forecast, each, delay="60h" if start == "delay" else None) for each in (obs, changed)
    )
    differs = (first != second).any(["member", "site"])
    if start == "init":
        knows = (first.init >= obs.time[7]) & (first.init + first.lead > obs.time[7])
    else:
        knows = first.time - gap >= obs.time[7]
    assert (differs == knows).all()


def test_backtest_is_fit_on_the_past_then_combine(rng):
    forecast, obs = history(rng, times=10)
    expected = forecast[:, 9].mmda.combine(errors=forecast[:, :8].mmda.fit(obs))
    assert_allclose(forecast.mmda.backtest(obs, delay="2D").isel(time=9), expected)
    with pytest.raises(xmmda.InputError, match="after the first forecast's start"):
        forecast.mmda.backtest(obs, errors=forecast.mmda.fit(obs))


@pytest.mark.slow
def test_errors_are_learned_for_each_lead(rng):
    forecast, obs = history(rng, times=40)
    hindcast = with_leads(forecast)
    hindcast = hindcast + xr.DataArray([0, 5], dims="lead")
    errors = hindcast.mmda.fit(obs)
    assert_allclose(errors.bias.diff("lead").mean(), 5, atol=0.2)
    late = hindcast.isel(lead=[1])
    assert_allclose(late.mmda.combine(errors=errors), hindcast.mmda.combine(errors=errors).isel(lead=[1]))


@pytest.mark.slow
def test_one_wild_observation_or_member_teaches_little(rng):
    forecast, obs = history(rng, times=80, sites=1)
    clean = xmmda.verify(forecast.mmda.backtest(obs)[50:], obs).crps
    wild = obs.copy()
    wild[20] = 1e6
    assert xmmda.verify(forecast.mmda.backtest(wild)[50:], obs).crps < 1.2 * clean
    forecast[0, 20:, 3] = 1e6
    with pytest.warns(xmmda.XmmdaWarning, match="member 3 of 'a' has absurd values"):
        assert xmmda.verify(forecast.mmda.backtest(obs)[50:], obs).crps < 1.1 * clean


def test_errors_of_another_kind_are_refused(rng):
    forecast, obs = history(rng, times=4)
    errors = forecast.mmda.fit(obs)
    errors_in_kelvin = forecast.assign_attrs(units="K").mmda.fit(obs)
    for data, stored, cause in [
        (forecast.assign_attrs(units="m"), errors_in_kelvin, "variances are in K"),
        (forecast[..., :4], errors, "another grid"),
        (forecast.assign_coords(site=forecast.site + 0.5), errors, "'site' differs"),
        (forecast, errors.assign_attrs(xmmda_format_version=4), "upgrade"),
        (forecast, obs.to_dataset(), "that fit"),
    ]:
        with pytest.raises(xmmda.InputError, match=cause):
            data.mmda.combine(errors=stored)
    xr.testing.assert_allclose(
        forecast[::-1].mmda.combine(errors=errors).mean("member"),
        forecast.mmda.combine(errors=errors).mean("member"),
    )
