"""``errors.mmda.summary()``."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from released_cases import CASES
from synthetic import history, seasonal_runs

import xmmda
from xmmda import Filter
from xmmda.models import Lorenz96, twin_experiment

FIXTURES = Path(__file__).parents[1] / "fixtures"


def spread_ratio(forecast, errors):
    """The issued spread over that of the models' members, by the models' weights."""
    members = (forecast.var("member", ddof=1) * forecast.mmda.weights(errors=errors)).sum("model").mean()
    return float(np.sqrt(forecast.mmda.combine(errors=errors).var("member", ddof=1).mean() / members))


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0.5, 2.0])
def test_it_finds_known_biases_and_errors(rng, spread):
    forecast, obs = history(rng, times=150, sites=12, spread=spread)
    errors = forecast.assign_attrs(units="K").mmda.fit(obs)
    table = errors.mmda.summary()
    assert table.index.tolist() == ["a", "b", "c"]
    assert_allclose(table.bias, [1, -2, 0], atol=0.15)
    assert_allclose(table.error, np.sqrt(np.array([0.5, 1, 2]) ** 2 + spread**2 / 8), rtol=0.07)
    assert_allclose(table.error_beyond_spread, np.sqrt(errors.model_error.mean("site")))
    assert_allclose(table.spread_factor, spread_ratio(forecast, errors), rtol=0.1)
    plain = table[["units", "transform", "transform_weight", "cases"]]
    assert plain.to_numpy().tolist() == [["K", "none", 1, 150]] * 3


@pytest.mark.slow
def test_the_weight_is_that_of_the_forecasts_even_for_near_copies(rng):
    forecast, obs = history(rng, times=200, sites=8, errors=(1, 1, 1))
    forecast[1] = forecast[0] + 0.1 * rng.normal(size=forecast[0].shape)
    errors = forecast.mmda.fit(obs)
    weight = errors.mmda.summary().weight
    assert_allclose(weight, forecast.mmda.weights(errors=errors).mean(["time", "site"]), atol=0.02)
    assert weight["c"] == pytest.approx(0.5, abs=0.07)
    assert weight.sum() == pytest.approx(1)


@pytest.mark.slow
def test_a_bounded_variable_has_its_transform():
    case = CASES["rain"]()
    errors = case.forecast.mmda.fit(case.obs, **case.options)
    table, weights = errors.mmda.summary(), errors.transform_weights
    assert set(table["transform"]) == {weights.idxmax().item().partition(" ")[2]}
    assert_allclose(table.transform_weight, weights.max())
    shares = case.forecast.mmda.weights(errors=errors).rain.mean(["time", "station"])
    assert_allclose(table.weight, shares, atol=0.03)
    assert_allclose(table.spread_factor, spread_ratio(case.forecast.rain, errors), rtol=0.25)


@pytest.mark.slow
def test_variables_with_and_without_levels_keep_their_own_rows(rng):
    forecast, obs = history(rng, times=40)
    levels = xr.DataArray([1.0, 1.0], {"level": [850, 500]})
    forecast, obs = (
        xr.Dataset({"z (m); x": 10 * each * levels, "rain": np.maximum(each - 9, 0), "t": each[..., ::-1]})
        for each in (forecast, obs)
    )
    errors = forecast.mmda.fit(obs, bounds={"rain": (0, None)}, transform={"rain": "cbrt"})
    table = errors.mmda.summary()
    assert table.index.names == ["variable", "model"]
    assert_allclose(table.error["z (m); x"], 10 * table.error["t"], rtol=0.02)
    assert_allclose(table.bias["z (m); x"], 10 * table.bias["t"], atol=0.5)
    assert table["transform"][:, "a"].to_dict() == {"rain": "cbrt", "t": "none", "z (m); x": "none"}


@pytest.fixture(scope="module")
def by_lead():
    forecast, obs = seasonal_runs(35)
    return forecast.assign_coords(model=["007", "=1+1: x\n(é)"]).mmda.fit(obs)


@pytest.mark.slow
@pytest.mark.parametrize("chunks", [None, {}])
@pytest.mark.parametrize("write", [lambda errors, path: errors.mmda.to_netcdf(path), xr.Dataset.to_netcdf])
def test_a_lazily_opened_file_gives_the_same_and_names_stay_text(by_lead, tmp_path, write, chunks):
    expected = by_lead.mmda.summary()
    assert expected.index[1] == ("t", pd.Timedelta("2D"), "=1+1: x\n(é)")
    assert expected.index[0][-1] == "007"
    assert expected.notna().all(axis=None)
    write(by_lead, tmp_path / "errors.nc")
    with xr.open_dataset(tmp_path / "errors.nc", chunks=chunks, decode_timedelta=False) as stored:
        pd.testing.assert_frame_equal(stored.mmda.summary(), expected, check_index_type=False)


def test_a_selection_gives_its_rows(by_lead):
    expected = by_lead.mmda.summary().iloc[[2, 6]]
    pd.testing.assert_frame_equal(by_lead.isel(lead=1, model=0).mmda.summary(), expected)


@pytest.mark.slow
def test_a_newcomer_has_its_own_number_of_cases(rng):
    forecast, obs = history(rng, times=50)
    first = forecast[:2, :40].mmda.fit(obs)
    table = forecast[:, 40:].mmda.fit(obs, errors=first).mmda.summary()
    assert table.cases.tolist() == [50, 50, 10]
    assert table.weight.sum() == pytest.approx(1)


def test_errors_that_have_learned_nothing_say_so(rng):
    forecast, obs = history(rng, times=3)
    with pytest.warns(xmmda.XmmdaWarning, match="nothing was learned"):
        table = forecast.mmda.fit(obs * np.nan).mmda.summary()
    assert table.cases.tolist() == [0, 0, 0]
    assert table[["weight", "bias", "error"]].isna().all(axis=None)


@pytest.mark.parametrize("chosen", [Filter.paper(radius=2), Filter(method="pooled")], ids=["paper", "pooled"])
def test_the_other_filters_have_their_inflation_and_model_error(rng, chosen):
    errors = chosen.fit(*history(rng, times=20))
    table = errors.mmda.summary()
    assert_allclose(table.spread_factor, np.sqrt(errors.inflation.mean()))
    assert_allclose(table.error_beyond_spread, np.sqrt(errors.model_error.mean("site")))
    assert table.cases.tolist() == [20] * 3
    assert table.weight.isna().all()


@pytest.mark.slow
def test_a_cycle_has_its_weights():
    case = twin_experiment(Lorenz96(sites=12), {"a": 8, "b": 8}, cycles=30, interval=0.05, obs_error=0.3)
    run = Filter().cycle({"a": Lorenz96(), "b": lambda state, *_: state}, case.initial, case.obs)
    table = run.errors.mmda.summary()
    assert table.weight["a"] > 0.8
    assert_allclose(table.response, run.history["weight"][-1], atol=0.05)
    assert table.weight.sum() == pytest.approx(1)
    assert_allclose(table.bias, run.errors.bias.mean("site"))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["1", "1-by-lead", *(f"2-{name}" for name in CASES)])
def test_older_formats_give_what_they_hold(name):
    with xr.open_dataset(FIXTURES / f"errors-{name}.nc", decode_timedelta=False) as stored:
        table, bias = stored.mmda.summary(), stored.get("bias", stored.get("bias_t"))
        expected = bias.mean(set(bias.dims) - {"lead", "model"}).values.ravel()
        assert_allclose(table.bias["t"] if "bias_t" in stored else table.bias, expected, rtol=1e-5)
        assert set(table.cases) == set(stored["count"].values.flat)
    assert table.error_beyond_spread.notna().all()
    assert table[["weight", "error", "spread_factor"]].isna().all(axis=None)
    assert (table["transform"] != "none").all() == (name == "2-rain")


def test_anything_else_is_refused(rng):
    forecast, _ = history(rng, times=2)
    for other in forecast, forecast.to_dataset(name="x"), xr.DataTree():
        with pytest.raises(xmmda.InputError, match=r"errors that fit\(\) returned"):
            other.mmda.summary()
