"""Reports at any time: ``window`` on stored forecasts."""

import logging
from datetime import timedelta

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from synthetic import gaspari_cohn, smooth

import xmmda
from xmmda import Filter

PLAIN = {"method": "pooled", "inflation": 1.0, "bias": None, "model_error": None, "obs_error": 0.5}
START = np.datetime64("2020-01-01", "ns")


def minutes(values):
    return np.asarray(values) * np.timedelta64(1, "m")


def hourly(rng, count=4, sites=6):
    coords = {"time": START + minutes(60 * np.arange(count)), "site": np.arange(sites)}
    return xr.DataArray(rng.normal(size=(count, 8, sites)), coords, ("time", "member", "site"), "x")


def reports(times, sites, values=0.0):
    coords = {"time": ("observation", times), "site": ("observation", np.broadcast_to(sites, len(times)))}
    return xr.DataArray(np.zeros(len(times)) + values, coords, "observation", "x")


@pytest.mark.slow
@pytest.mark.parametrize("window", ["2h", timedelta(hours=2), np.timedelta64(2, "h")])
def test_each_report_goes_to_the_nearest_time_and_meets_the_forecast_at_its_own(rng, window):
    forecast, obs = hourly(rng), reports(START + minutes([-20, 10, 30, 31, 60, 170, 300, 301]), 2)
    table = Filter(**PLAIN, window=window).innovations(forecast, obs).sortby("time")
    assert table.status.values.tolist() == ["used"] * 7 + ["no_forecast"]
    assert (table.forecast_time[:7] == START + minutes([0, 0, 0, 60, 60, 180, 180])).all()
    members = forecast.sel(site=2).interp(time=obs.time.values[:7].clip(*forecast.time.values[[0, -1]]))
    assert_allclose(table.forecast[:7], members.mean("member"))
    assert_allclose(table.spread[:7], members.std("member", ddof=1))


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "radius"), [("dense", None), ("local", None), ("dense", 2)])
def test_the_analysis_is_the_kalman_filters_with_members_at_the_reports_times(rng, solver, radius):
    forecast, sites = hourly(rng, 3), np.array([0, 0, 2, 5, 0, 1])
    obs = reports(START + minutes([40, 55, 60, 85, 0, 120]), sites, rng.normal(size=6))
    analysis = Filter(**PLAIN, window="30min", solver=solver, radius=radius).assimilate(forecast, obs)
    x, y = forecast[1].values.T, forecast.interp(time=obs.time[:4], site=obs.site[:4])
    y, places = y.transpose("observation", ...).values, np.append(np.arange(6), sites[:4])
    joint = np.cov(x, y) * gaspari_cohn((places[:, None] - places) / (radius or np.inf))
    gain = joint[:6, 6:] @ np.linalg.inv(joint[6:, 6:] + 0.25 * np.eye(4))
    assert_allclose(analysis[1].mean("member"), x.mean(axis=1) + gain @ (obs[:4].values - y.mean(axis=1)))


def test_members_are_interpolated_within_their_own_run(rng):
    coords = {"init": START + minutes([0, 60]), "lead": minutes([60, 120]), "site": np.arange(3)}
    forecast = xr.DataArray(rng.normal(size=(2, 2, 5, 3)), coords, ("init", "lead", "member", "site"), "x")
    table = Filter(**PLAIN, window="1h").innovations(forecast, reports(START + minutes([135]), 1))
    means = forecast.sel(site=1).mean("member").values
    assert (table.lead == minutes([120, 60])).all()
    assert_allclose(table.forecast, [means[0, 1], 0.75 * means[1, 0] + 0.25 * means[1, 1]])


@pytest.mark.slow
@pytest.mark.parametrize("clock", ["numbers", "noleap", "360_day", "noleap and standard"])
def test_station_series_on_any_clock(rng, clock):
    forecast = hourly(rng, 2)
    obs = xr.zeros_like(forecast[:, 0]).interp(time=START + minutes([5, 15, 50]))
    expected = Filter(**PLAIN, window="10min").innovations(forecast, obs)
    assert expected.used.sum() == 12

    def converted(data, calendar):
        if calendar == "numbers":
            return data.assign_coords(time=(data.time - START) / minutes(100))
        return data.convert_calendar(calendar, align_on="date")

    chosen, calendars = Filter(**PLAIN, window=0.1 if clock == "numbers" else "10min"), clock.split()
    found = chosen.innovations(converted(forecast, calendars[0]), converted(obs, calendars[-1]))
    assert_allclose(found.departure, expected.departure)


@pytest.mark.slow
def test_a_change_between_a_report_and_its_forecast_is_not_learned_as_bias(rng):
    forecast = 0.01 * hourly(rng, 30) + np.arange(30.0)[:, None, None] + 1
    time = forecast.time.values[:-1] + minutes(20)
    obs = xr.DataArray(np.arange(29.0)[:, None] + np.full(6, 1 / 3), {"time": time, "site": forecast.site})
    assert_allclose(forecast.mmda.fit(obs.rename("x"), window="30min").bias, 1, atol=0.03)


@pytest.mark.slow
def test_a_backtest_does_not_learn_from_reports_after_its_start(rng):
    forecast = hourly(rng, 8)
    obs = xr.concat(
        [forecast[:, 0].assign_coords(time=forecast.time + minutes(m)) for m in (-10, 10)], "time"
    )
    obs, chosen = obs.sortby("time"), Filter(window="20min")
    first = chosen.backtest(forecast, obs, delay="1h")
    # Ten minutes after 04:00, which is when the forecast for 05:00 starts.
    second = chosen.backtest(forecast, obs + (obs.time == START + minutes(250)), delay="1h")
    assert (first != second).any(["member", "site"]).values.tolist() == [False] * 6 + [True] * 2
    with pytest.raises(xmmda.InputError, match="after the first forecast's start"):
        chosen.backtest(forecast[5:], obs, errors=chosen.fit(forecast[:5], obs), delay="1h")


def test_a_broken_station_cannot_vouch_for_itself(rng):
    good, bad = reports(START + minutes([0] * 5), np.arange(5)), reports(START + minutes(range(20)), 5, 12)
    table = Filter(window="30min", obs_error=0.5).innovations(hourly(rng, 2), [good, bad])
    assert table.status.values.tolist() == ["used"] * 5 + ["gross_error"] * 20


@pytest.mark.slow
def test_tiles_and_dask_give_the_numbers_of_the_whole(rng, small_tiles):
    coords = {"time": START + minutes([0, 60, 120]), "y": np.arange(16), "x": np.arange(14)}
    forecast = xr.DataArray(
        smooth(rng, 2, 3, 2, 6, 16, 14), coords, ("time", "model", "member", "y", "x"), "t"
    )
    forecast[2, :, :, :3] = np.nan
    places = {"y": np.arange(0.5, 15, 2), "x": np.arange(0, 14, 3)}
    obs = xr.DataArray(
        rng.normal(size=(4, 8, 5)), {"time": START + minutes([10, 45, 80, 110])} | places, name="t"
    )
    chosen = Filter(radius=3, solver="local", obs_error=0.7, window="30min")

    def results(data):
        return [each(data, obs) for each in (chosen.fit, chosen.assimilate, chosen.innovations)]

    whole = results(forecast)
    xr.testing.assert_allclose(chosen.assimilate(forecast.chunk(time=1), obs), whole[1])
    small_tiles()
    for found, expected in zip(results(forecast.chunk(time=1)), whole, strict=True):
        xr.testing.assert_allclose(found, expected, atol=1e-5)


def test_without_a_window_the_messages_name_it(rng, caplog):
    forecast = hourly(rng)
    with pytest.raises(xmmda.InputError, match="window="):
        Filter().fit(forecast, reports(START + minutes([1]), 0))
    with caplog.at_level(logging.WARNING, "xmmda"):
        Filter().fit(forecast, reports(START + minutes([0, 61]), 0))
    assert "1 report(s) between the forecasts' times are not used; window=" in caplog.text


@pytest.mark.parametrize("window", ["soon", "30", "-1h", "1 month", -1, np.nan, np.inf, True, [1], 30])
def test_a_window_that_is_no_duration_is_refused(rng, window):
    with pytest.raises(xmmda.OptionError, match="window cannot be"):
        Filter(window=window).fit(hourly(rng), reports(START + minutes([0]), 0))
