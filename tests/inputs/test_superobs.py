"""Reports that are averaged in boxes, or only compared, and the table that sums them up."""

import numpy as np
import pytest
import xarray as xr
from synthetic import globe

from xmmda import Filter, OptionError

PLAIN = {"method": "pooled", "inflation": 1.0, "radius": None}


@pytest.fixture
def line(rng):
    forecast = xr.DataArray(rng.normal(size=(8, 21)), {"x": np.arange(21.0)}, ("member", "x"), "t")
    places = {"x": ("row", [0.5, 2.2, 4.0, 11.5, 13.0, 19.0])}
    return forecast, xr.DataArray(rng.normal(size=6), places, "row", "t")


def test_a_superob_is_the_precision_weighted_mean_of_reports_and_of_the_model(line):
    forecast, obs = line
    errors = obs.copy(data=[1.0, 2, 1, 0.5, 1, 1])
    rows = Filter(superob=5, **PLAIN).innovations(forecast, obs, obs_error=errors)
    assert rows.status.values.tolist() == ["superob", "used", "superob", "used", "superob", "used"]
    precision, departures = errors.values**-2, (obs - forecast.mean("member").interp(x=obs.x)).values
    for row, box in (1, [0, 1, 2]), (3, [3, 4]), (5, [5]):
        assert rows.departure[row] == pytest.approx(np.average(departures[box], weights=precision[box]))
        assert rows.error[row] == pytest.approx(precision[box].sum() ** -0.5)


def test_sets_are_averaged_apart(line):
    forecast, obs = line
    obs = obs.assign_coords(set=("row", ["ship", "buoy", "ship", "ship", "ship", "ship"]))
    rows = Filter(superob=5).innovations(forecast, obs, obs_error=1.0)
    assert rows.used.groupby("set").sum().to_series().to_dict() == {"buoy": 1, "ship": 3}


def test_boxes_on_the_sphere_have_about_their_area(rng):
    forecast, obs = globe(rng, stations=20_000)
    boxes = Filter(superob=1000).innovations(forecast, obs).used.sum()
    assert boxes == pytest.approx(4 * np.pi * 6.371**2, rel=0.1)


def test_superobs_need_an_operator_of_our_own():
    with pytest.raises(OptionError, match="obs_operator"):
        Filter(superob=5, obs_operator=abs)


def test_passive_reports_are_compared_and_change_nothing(line):
    forecast, obs = line
    marked = obs.assign_coords(passive=obs.x > 12)
    chosen = Filter(obs_error=0.5)
    done = chosen.step(forecast, marked)
    xr.testing.assert_equal(done.restarts, chosen.step(forecast, obs[:4]).restarts)
    assert done.innovations.status.values.tolist() == ["used"] * 4 + ["passive"] * 2
    expected = (obs - done.analysis.mean("member").interp(x=obs.x))[4:]
    np.testing.assert_allclose(done.innovations.analysis_departure[4:], expected)


def test_the_summary_has_counts_and_departures_by_set_level_and_time(rng):
    times = xr.date_range("2024-01-01", periods=2)
    coords = {"time": times, "level": ("level", [850.0, 500], {"units": "hPa"}), "x": np.arange(9.0)}
    forecast = xr.DataArray(rng.normal(size=(6, 2, 2, 9)), coords, ("member", *coords), "t")
    obs = forecast.mean("member") + xr.DataArray([1.0, -0.5], dims="level")
    obs[0, 0, :2] = np.nan
    table = Filter(**PLAIN).innovations(forecast, {"sondes": obs.rename("t")}, obs_error=1.0).mmda.summary()
    assert table.index.names == ["set", "level", "time"]
    row = table.loc["sondes", 850, times[0]]
    assert row[["reports", "used", "missing", "bias", "rmse", "error"]].tolist() == pytest.approx(
        [9, 7, 2, 1, 1, 1]
    )
    assert table.loc["sondes", 500, times[1]].spread == pytest.approx(
        forecast[:, 1, 1].var("member", ddof=1).mean() ** 0.5
    )
