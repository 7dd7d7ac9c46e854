"""Means and totals pair by their time bounds, wherever they are stamped."""

import itertools

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner
from numpy.testing import assert_allclose, assert_array_equal

import xmmda
from xmmda.cli import main
from xmmda.exceptions import InputError, XmmdaWarning

STAMPS = {"start": 0.0, "middle": 0.5, "end": 1.0}
PAIRS = list(itertools.permutations(STAMPS, 2))


def means(stamp, freq="D", count=8, calendar="standard", start="2000-02-25", method="mean"):
    """Each period's value tells the date on which it begins."""
    edges = xr.date_range(start, periods=count + 1, freq=freq, calendar=calendar)
    values = [(each.year - 2000) * 12 + each.month + each.day / 32 + each.hour / 999 for each in edges[:-1]]
    bounds = np.stack([edges.values[:-1], edges.values[1:]], axis=1)
    stamps = bounds[:, 0] + (bounds[:, 1] - bounds[:, 0]) * STAMPS[stamp]
    field = np.array(values)[:, None] + np.zeros(3)
    data = xr.Dataset(
        {"t": (("time", "x"), field, {"cell_methods": f"time: {method}"}), "edges": (("time", "nv"), bounds)},
        {"time": ("time", stamps, {"bounds": "edges"}), "x": np.arange(3.0)},
    )
    data.time.encoding |= {"units": "hours since 2000-01-01", "dtype": float}
    return data


def misses(forecast, obs):
    table = forecast.mmda.innovations(obs, obs_error=1.0)
    return table.departure.values[table.used.values]


@pytest.mark.slow
@pytest.mark.parametrize("freq", ["6h", "D", "5D", "MS", "QS-DEC", "YS"])
@pytest.mark.parametrize(("first", "second"), PAIRS)
def test_models_and_observations_pair_by_their_bounds(freq, first, second):
    models = xmmda.ensembles({"a": means(first, freq), "b": means(second, freq)})
    assert models.sizes["time"] == 8
    assert_array_equal(models.t.sel(model="a"), models.t.sel(model="b"))
    assert_allclose(misses(models, means(second, freq)), np.zeros(24), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("first", "second"), PAIRS)
@pytest.mark.parametrize(
    "calendars", [("standard", "noleap"), ("noleap", "standard"), ("noleap", "all_leap")]
)
def test_days_pair_across_calendars_and_a_leap_day(first, second, calendars):
    a, b = (
        means(stamp, count=80, calendar=each) for stamp, each in zip((first, second), calendars, strict=True)
    )
    models = xmmda.ensembles({"a": a, "b": b})
    gaps = models.t.diff("model")
    assert gaps.count() == 79 * 3
    assert abs(gaps).max() == 0
    assert_allclose(misses(xmmda.ensembles({"a": a}), b), np.zeros(79 * 3), atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("freq", ["MS", "QS-DEC", "YS"])
def test_months_and_years_pair_with_those_of_360_days(freq):
    models = xmmda.ensembles({"a": means("end", freq, calendar="360_day"), "b": means("middle", freq)})
    assert_array_equal(models.t.sel(model="a"), models.t.sel(model="b"))
    assert_allclose(misses(models, means("end", freq, calendar="noleap")), np.zeros(24), atol=1e-9)


def test_models_with_different_records_keep_their_bounds_for_the_observations():
    late = means("end", start="2000-02-29", method="maximum")
    models = xmmda.ensembles({"a": means("middle", method="maximum"), "b": late})
    assert models.sizes["time"] == 12
    assert_allclose(misses(models, means("start", count=20, method="maximum")), np.zeros(36), atol=1e-9)


def test_models_on_different_grids_pair_too():
    models = xmmda.ensembles({"a": means("start"), "b": means("end").isel(x=[0, 2])})
    assert_allclose(models.mmda.combine().t.std("member"), 0, atol=1e-9)


def test_totals_by_lead_meet_observations_stamped_at_the_start_of_the_day():
    days = means("end", method="sum")
    lead = days.time.values - np.datetime64("2000-02-25")
    forecast = xr.Dataset(
        {"t": (("init", "lead", "x"), days.t.values[None], days.t.attrs | {"period_coordinate": "period"})},
        {"init": days.edges.values[0, :1], "lead": lead, "x": days.x, "period": lead[0]},
    )
    assert_allclose(misses(xmmda.ensembles({"a": forecast}), means("start", method="sum")), np.zeros(24))


def test_forecasts_that_are_verified_together_are_scored_on_the_same_periods():
    scores = xmmda.verify({"a": means("middle"), "b": means("end")}, means("start"), scores="rmse")
    assert_allclose(scores.rmse, [0, 0], atol=1e-9)


@pytest.mark.slow
def test_a_backtest_does_not_know_a_mean_before_its_period_ends(rng):
    models = xmmda.ensembles({name: means("start", count=30) for name in "ab"})
    models["t"] = models.t.copy(data=models.t.values + rng.normal(size=models.t.shape))
    expected = models.mmda.backtest(means("start", count=30))
    assert_allclose(models.mmda.backtest(means("end", count=30)).t, expected.t)


def test_one_day_does_not_meet_the_next_by_its_stamp():
    with pytest.raises(InputError, match="no 'time' in common"):
        xmmda.ensembles({"a": means("end", count=1), "b": means("start", count=1, start="2000-02-26")})


def test_days_that_begin_at_different_hours_draw_a_warning():
    with pytest.warns(XmmdaWarning, match="no period in common"):
        xmmda.ensembles({"a": means("middle"), "b": means("start", start="2000-02-25T12")})


def test_instants_stay_where_they_are_stamped():
    models = xmmda.ensembles({"a": means("start", method="point"), "b": means("end", method="point")})
    assert models.sizes["time"] == 9


@pytest.mark.slow
def test_the_daily_job_pairs_files_by_their_bounds(tmp_path, rng):
    noise = rng.normal(size=(3, 8, 3))

    def updated(folder, stamps):
        folder.mkdir()
        for name, stamp, own in zip(("a", "b", "obs"), stamps, noise, strict=True):
            data = means(stamp)
            data["t"] += own
            for day in range(8):
                data.isel(time=[day]).to_netcdf(folder / f"{name}_{day}.nc")
        models = (f"{name}={folder}/{name}_*.nc" for name in "ab")
        paths = "--obs", f"{folder}/obs_*.nc", "--errors", f"{folder}/errors.nc", "-o", f"{folder}/out.nc"
        assert CliRunner().invoke(main, ["update", *models, *paths]).exit_code == 0
        return xr.load_dataset(folder / "out.nc").t, xr.load_dataset(folder / "errors.nc")["count"]

    expected, count = updated(tmp_path / "alike", ["end"] * 3)
    found, learned = updated(tmp_path / "apart", ["middle", "end", "start"])
    assert learned == count == 7
    xr.testing.assert_allclose(found, expected)
