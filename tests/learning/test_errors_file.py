"""The ``errors`` file: what users can do with it, and those of format 1."""

from itertools import product
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from synthetic import history, rmse, seasonal_runs

import xmmda

FIXTURES = Path(__file__).parents[1] / "fixtures"


def moments(ensemble):
    return xr.concat(
        [ensemble.mean("member"), ensemble.std("member", ddof=1)],
        xr.DataArray(["mean", "spread"], dims="moment"),
    )


@pytest.mark.slow
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("write", [lambda errors, path: errors.mmda.to_netcdf(path), xr.Dataset.to_netcdf])
def test_plain_xarray_selects_by_model_and_sees_dates(rng, tmp_path, write, calendar):
    times = xr.date_range("2020-01-01", periods=6, calendar=calendar)
    forecast, obs = (each.assign_coords(time=times) for each in history(rng, times=6))
    errors = forecast.mmda.fit(obs)
    write(errors, tmp_path / "errors.nc")
    stored = xr.load_dataset(tmp_path / "errors.nc")
    assert_allclose(stored.sel(model="b").bias, errors.bias[1])
    assert (stored.first_time, stored.last_time) == (forecast.time[0], forecast.time[-1])
    assert all("long_name" in variable.attrs for variable in stored.data_vars.values())
    assert stored.bias_totals.sel(model="a", error_sum="weight").values == pytest.approx(6, abs=0.02)


def test_models_can_be_renamed_and_reordered(rng):
    forecast, obs = history(rng, times=14)
    errors, later = forecast[:, :10].mmda.fit(obs), forecast[:, 10:]
    names = {"model": ["z", "b", "k"]}
    expected = later.mmda.fit(obs, errors=errors)
    found = later.assign_coords(names).mmda.fit(obs, errors=errors.assign_coords(names).isel(model=[2, 0, 1]))
    for name in "bias", "model_error", "inflation":
        assert_allclose(found[name], expected[name], atol=1e-9)
    for new, old in zip(names["model"], "abc", strict=True):
        weights = [f"point_weights: {name}" for name in (new, old)]
        assert_allclose(
            found.mean_coefficients.loc[..., weights[0]], expected.mean_coefficients.loc[..., weights[1]]
        )


@pytest.mark.slow
def test_errors_remember_their_bounds_and_bounds_can_come_later(rng):
    forecast, obs = (np.maximum(each - 10, 0) for each in history(rng, times=20))
    bounded = forecast.mmda.fit(obs, bounds=(0, None))
    xr.testing.assert_equal(
        forecast.mmda.combine(errors=bounded), forecast.mmda.combine(errors=bounded, bounds=(0, None))
    )
    with pytest.raises(xmmda.InputError, match="transform='auto'"):
        forecast.mmda.combine(errors=bounded, bounds=(0, None), transform="cbrt")
    later = forecast[:, 8:].mmda.fit(obs, errors=forecast[:, :8].mmda.fit(obs), bounds=(0, None))
    assert later.model_count.sel(error_layer=["0", "0 sqrt"], model="a").values.tolist() == [20, 12]
    assert later.transform_weights.sum() == pytest.approx(1)


@pytest.mark.slow
def test_format_1_gives_the_mean_and_spread_that_it_gave():
    """Release 0.1 wrote both fixtures: errors from the first 50 starts, and its forecast of the rest."""
    forecast, obs = seasonal_runs()
    stored, later = xr.load_dataset(FIXTURES / "errors-1-by-lead.nc"), forecast.isel(init=slice(50, None))
    expected = xr.load_dataset(FIXTURES / "errors-1-by-lead-forecast.nc", decode_timedelta=True)
    with pytest.warns(xmmda.XmmdaWarning, match="skipped"):
        rewritten = forecast.isel(init=slice(50)).mmda.fit(obs, errors=stored)
    assert rewritten.xmmda_format_version == 3
    for errors in stored, rewritten:
        xr.testing.assert_allclose(moments(later.mmda.combine(errors=errors)), expected, atol=1e-9)

    continued = later.isel(init=slice(2)).mmda.fit(obs, errors=stored)
    assert (continued["count"] == 52).all()
    for name in "bias_t", "seasonal_bias_t", "mean_coefficients_t":
        known = rewritten[name]
        assert rmse(continued[name], known) < 0.3 * rmse(known, 0)
    after = moments(later.isel(init=slice(2, None)).mmda.combine(errors=continued))
    assert after.t.sel(moment="spread").mean() == pytest.approx(
        expected.t.sel(moment="spread").mean(), rel=0.25
    )


def test_the_first_fixture_of_format_1_is_read_whole():
    forecast, obs = history(np.random.default_rng(0), times=12, sites=4)
    stored = xr.load_dataset(FIXTURES / "errors-1.nc")
    with pytest.warns(xmmda.XmmdaWarning, match="skipped"):
        unchanged = forecast[:, :10].mmda.fit(obs, errors=stored)
    moved = {"memory", "amplitude", "point_weights", "area_weights"}
    assert set(stored.data_vars) - set(unchanged.data_vars) == moved
    for name in set(stored.data_vars) - moved - {"first_time", "last_time"}:
        assert_allclose(unchanged[name].transpose(*stored[name].dims), stored[name])
    assert_allclose(unchanged.mean_coefficients.sel(error_predictor="amplitude"), stored.amplitude / 4)
    for name, model in product(["point_weights", "area_weights"], range(3)):
        found = unchanged.mean_coefficients.sel(error_predictor=f"{name}: {unchanged.model.values[model]}")
        assert_allclose(found, stored[name].isel(model=model))
    assert unchanged.last_time == forecast.time[9]
    assert forecast[:, 10:].mmda.fit(obs, errors=stored)["count"] == 12
    assert rmse(forecast[:, 10:].mmda.combine(errors=stored).mean("member"), obs) < 0.8


@pytest.mark.slow
@pytest.mark.parametrize("name", ["location", "scale"])
@pytest.mark.parametrize("is_dimension", [True, False])
@pytest.mark.parametrize("make", [xmmda.Filter, xmmda.Filter.paper])
def test_a_coordinate_may_have_the_name_of_something_learned(rng, name, is_dimension, make):
    def renamed(data):
        return data.rename(site=name) if is_dimension else data.assign_coords({name: ("site", np.ones(6))})

    forecast, obs = history(rng, times=12)
    chosen = make(radius=2)
    expected = chosen.combine(forecast, errors=chosen.fit(forecast, obs))
    errors = chosen.fit(renamed(forecast[:, :6]), renamed(obs))
    errors = chosen.fit(renamed(forecast[:, 6:]), renamed(obs), errors=errors)
    assert_allclose(chosen.combine(renamed(forecast), errors=errors), expected, atol=1e-9)
    assert errors.mmda.summary().spread_factor.notna().all()
