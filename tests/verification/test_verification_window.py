"""Reports that are near a forecast's time."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xmmda

START = np.datetime64("2020-01-01", "ns")


def rising(minutes):
    """One degree an hour, at two sites."""
    values = np.add.outer(np.divide(minutes, 60), [0, 10])
    return xr.DataArray(values, {"time": START + np.array(minutes, "m8[m]"), "site": [0, 1]}, name="t")


@pytest.mark.slow
@pytest.mark.parametrize("is_table", [False, True])
def test_each_report_counts_once_against_the_forecast_at_its_own_time(is_table):
    run, obs = rising([0, 60, 120]), rising([10, 50, 55, 60, 90, 110])
    obs = obs.stack(row=obs.dims).reset_index("row") if is_table else obs
    members = xr.concat([run - 1, run + 1], "member")
    found = xmmda.verify(members, obs, window="15min", by=["time", "place"])
    assert found.cases.values.tolist() == [[1, 1], [3, 3], [1, 1]]
    assert_allclose(found.rmse, 0, atol=1e-12)
    assert_allclose(found.spread, np.sqrt(2))
    assert xmmda.verify(members, obs).cases == 2


@pytest.mark.parametrize(
    "marked",
    [
        lambda run: run.assign_attrs(mmda_method="1"),
        lambda run: run.assign_coords(forecast_reference_time=run.time - np.timedelta64(30, "m")),
    ],
    ids=["a result of the filter", "a later start"],
)
def test_a_later_forecast_that_may_have_seen_the_report_is_not_used(marked):
    run = rising([0, 60]).expand_dims(member=2)
    found = xmmda.verify({"marked": marked(run), "plain": run}, rising([12]), window="15min")
    assert_allclose(found.bias, -0.2)


@pytest.mark.filterwarnings("ignore:the observations of 't' have too few other years")
def test_climatology_holds_no_report_of_the_window():
    days = 1440 * np.arange(8)
    obs = 0 * rising(np.add.outer(days, [-20, 5, 20]).ravel())
    obs[9:12] = 1
    found = xmmda.verify(rising(days), obs, window="20min", against="climatology", by="time")
    assert_allclose(found.bias.sel(forecast="climatology"), np.where(np.arange(8) == 3, -1, 1 / 7))
