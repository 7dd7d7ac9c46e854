"""A mean or a total over a period meets the same of the forecast."""

import numpy as np
import pytest
import xarray as xr

from xmmda import Filter, XmmdaWarning

HOUR, START = np.timedelta64(1, "h"), np.datetime64("2024-01-01", "ns")
PLACES = {"lat": [50.0, 51], "lon": [4.0, 5]}


def over(data, ends, hours, method, stamp=0):
    """With periods of so many ``hours`` that end at ``ends``, and stamps that lie ``stamp`` hours earlier."""
    data = data.assign_attrs(cell_methods=f"time: {method}").to_dataset(name="x")
    data = data.assign_coords(
        time=ends - stamp * HOUR, time_bnds=(("time", "nv"), np.stack([ends - hours * HOUR, ends], 1))
    )
    data.time.attrs["bounds"] = "time_bnds"
    return data


def members(rng, times):
    return xr.DataArray(rng.gamma(2, size=(times, 5, 2, 2)), PLACES, ("time", "member", "lat", "lon"))


@pytest.mark.slow
@pytest.mark.parametrize("stamp", [0, 12, 10])
def test_a_daily_mean_meets_the_trapezoidal_mean_of_the_members(rng, stamp):
    forecast = members(rng, 17).assign_coords(time=START + np.arange(17) * 3 * HOUR).rename("x")
    means = np.stack([np.trapezoid(forecast.values[k : k + 9], axis=0) / 8 for k in (0, 8)])
    obs = over(
        xr.DataArray(np.ones((3, 2, 2)), PLACES, ("time", *PLACES)),
        START + np.array([24, 48, 60]) * HOUR,
        24,
        "mean",
        stamp,
    )
    rows = Filter(method="pooled", inflation=1.0).innovations(forecast, obs, obs_error=1.0)
    assert rows.status.values.tolist() == ["used"] * 8 + ["no_forecast"] * 4
    np.testing.assert_allclose(rows.forecast[:8], means.mean(axis=1).ravel())
    np.testing.assert_allclose(rows.spread[:8], means.std(axis=1, ddof=1).ravel())


def test_a_daily_total_meets_the_sum_of_the_forecast_s_totals(rng):
    values = members(rng, 8)
    forecast = over(values, START + np.arange(1, 9) * 6 * HOUR, 6, "sum")
    totals = values.values.reshape(2, 4, 5, 2, 2).sum(axis=1)
    obs = over(
        xr.DataArray(totals.mean(axis=1) + 2, PLACES, ("time", *PLACES)),
        START + np.array([24, 48]) * HOUR,
        24,
        "sum",
    )
    rows = Filter(method="pooled", inflation=1.0).innovations(forecast, obs, obs_error=0.5)
    np.testing.assert_allclose(rows.departure, 2)
    np.testing.assert_allclose(rows.error, 0.5)
    np.testing.assert_allclose(rows.spread, totals.std(axis=1, ddof=1).ravel())


def test_each_run_of_a_hindcast_is_averaged_along_its_own_leads(rng):
    coords = {"init": START + np.array([0, 24]) * HOUR, "lead": np.arange(9) * 6 * HOUR, **PLACES}
    forecast = xr.DataArray(
        rng.normal(size=(2, 9, 5, 2, 2)), coords, ("init", "lead", "member", *PLACES), "x"
    )
    obs = over(
        xr.DataArray(np.zeros((1, 2, 2)), PLACES, ("time", *PLACES)),
        START + np.array([48]) * HOUR,
        24,
        "mean",
        12,
    )
    rows = Filter(method="pooled", inflation=1.0).innovations(forecast, obs, obs_error=1.0).sortby("init")
    mean = forecast.mean("member").values
    expected = [np.trapezoid(each, axis=0) / 4 for each in (mean[0, 4:], mean[1, :5])]
    np.testing.assert_allclose(rows.forecast[rows.used], np.ravel(expected))


def test_a_step_is_the_kalman_update_of_its_last_time_by_the_mean(rng):
    forecast = members(rng, 5).assign_coords(time=START + np.arange(5) * 6 * HOUR).rename("x")[..., :1, :1]
    mean, last = np.trapezoid(forecast.values, axis=0).ravel() / 4, forecast.values[-1].ravel()
    obs = over(xr.full_like(forecast[:1, 0], 3.0), START + np.array([24]) * HOUR, 24, "mean", 12)
    done = Filter(method="pooled", inflation=1.0, gross_error=None).step(forecast, obs, obs_error=0.5)
    gain = np.cov(last, mean)[0, 1] / (mean.var(ddof=1) + 0.25)
    assert done.analysis.mean().item() == pytest.approx(last.mean() + gain * (3 - mean.mean()))


def test_a_model_s_one_state_is_said_to_be_no_mean(rng):
    obs = over(xr.DataArray(np.ones((1, 2, 2)), PLACES, ("time", *PLACES)), np.array([START]), 24, "mean")
    with pytest.warns(XmmdaWarning, match="one instant"):
        Filter().step(members(rng, 1)[0].assign_coords(time=START).rename("x"), obs, obs_error=1.0)
