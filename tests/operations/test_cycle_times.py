"""``cycle`` with reports between its times, its table of innovations, and whom it blames."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from synthetic import rmse

import xmmda
from xmmda import Filter
from xmmda.models import Lorenz96, twin_experiment

FIXED = {"inflation": 1.05, "bias": None, "model_error": None, "radius": 4}
MODELS = {"only": Lorenz96(sites=12)}


def twin(steps, **settings):
    settings = {"interval": 0.025, "obs_error": 0.5} | settings
    return twin_experiment(MODELS["only"], {"only": 12}, cycles=steps, **settings)


def scattered(case, count):
    """Reports at random times and sites."""
    rng = np.random.default_rng(0)
    time, site = (xr.DataArray(rng.integers(size, size=count), dims="observation") for size in case.obs.shape)
    return case.obs.isel(time=time, site=site)


@pytest.mark.slow
@pytest.mark.parametrize("options", [FIXED, {}])
@pytest.mark.parametrize("window", [None, 0.05])
def test_reports_at_their_own_times_beat_the_same_taken_as_simultaneous(options, window):
    case = twin(4 * 40 + 1)
    obs, times = scattered(case, 500), case.obs.time[::4]
    own = Filter(**options, window=window).cycle(MODELS, case.initial, obs, times=times)
    table = own.innovations
    moved = table.observed.assign_coords(time=table.forecast_time).drop_vars(["forecast_time", "variable"])
    simultaneous = Filter(**options).cycle(MODELS, case.initial, moved.rename("state"), obs_error=0.5)
    assert table.sizes["observation"] == obs.size
    errors = [rmse(run.analysis[10:].mean("member"), case.truth) for run in (own, simultaneous)]
    assert errors[0] < 0.85 * errors[1]


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["dense", "local"])
@pytest.mark.parametrize("window", [None, "3h"])
def test_a_model_that_is_linear_in_time_gives_the_exact_filter(rng, solver, window):
    """Each member has a position and a speed. Only the position is reported."""
    calls, hour, start = [], np.timedelta64(1, "h"), np.datetime64("2020-01-01", "ns")

    def drift(state, start, end):
        calls.append((end - start) / hour)
        return state.assign(x=state.x + state.v * calls[-1])

    first, hours, values = rng.normal(size=(2, 9)), np.array([1, 2, 4, 5, 8, 17]), rng.normal(size=6)
    initial = xr.Dataset({"x": ("member", first[0]), "v": ("member", first[1])})
    obs = xr.DataArray(values, {"time": start + hours * hour}, name="x")
    options = FIXED | {"inflation": 1.0, "radius": None, "method": "pooled", "obs_error": 0.5}
    run = Filter(**options, solver=solver, window=window).cycle(
        {"forecast": drift},
        initial.expand_dims(model=["forecast"]),
        obs,
        times=start + np.arange(0, 19, 6) * hour,
    )
    h, p = np.stack([hours**0, hours], axis=1), np.cov(first)
    gain = p @ h.T @ np.linalg.inv(h @ p @ h.T + 0.25 * np.eye(6))
    exact = first.mean(axis=1) + gain @ (values - h @ first.mean(axis=1))
    assert_allclose(run.analysis.x[-1].mean(), exact @ [1, 18])
    assert_allclose(run.innovations.analysis_departure[-1], values[-1] - exact @ [1, 17])
    assert set(calls) == {6}
    assert len(calls) == (3 if window is None else 5)


def test_times_without_reports_are_forecasts_and_far_reports_are_listed(caplog):
    case = twin(12)
    run = Filter(**FIXED).cycle(MODELS, case.initial, case.obs[[0, 4, 11]], times=case.obs.time[:7:2])
    assert (run.forecast != run.analysis).any(["member", "site"]).values.tolist() == [
        True,
        False,
        True,
        False,
    ]
    assert (run.innovations.count_used, run.innovations.count_no_forecast) == (24, 12)
    assert "12 report(s) are too far" in caplog.text


def test_a_window_alone_gathers_reports_into_fewer_cycles():
    case = twin(10)
    run = Filter(**FIXED, window=0.05).cycle(MODELS, case.initial, case.obs)
    assert_allclose(run.analysis.time, case.obs.time[::3])
    assert run.innovations.used.sum() == case.obs.size


@pytest.mark.slow
@pytest.mark.parametrize(("window", "lag"), [(None, 0), (0.1, 1)])
def test_a_store_goes_on_with_more_times_to_the_same_run(tmp_path, window, lag):
    case = twin(21)
    obs, times, chosen = scattered(case, 90), case.obs.time[::4], Filter(window=window)
    chosen.cycle(MODELS, case.initial, obs, times=times[:3], lag=lag, store=tmp_path)
    resumed, whole = (
        chosen.cycle(MODELS, case.initial, obs, times=times, lag=lag, store=store)
        for store in (tmp_path, None)
    )
    xr.testing.assert_equal(resumed.analysis, whole.analysis)
    xr.testing.assert_identical(resumed.innovations, whole.innovations)
    with pytest.raises(xmmda.InputError, match="another 'window'"):
        Filter(window=0.07).cycle(MODELS, case.initial, obs, times=times, lag=lag, store=tmp_path)


@pytest.mark.slow
def test_a_stored_run_of_format_2_goes_on(tmp_path):
    case, chosen = twin(13), Filter.paper(radius=4, window=0.05)
    store = shutil.copytree(Path(__file__).parents[1] / "fixtures" / "run-2", tmp_path / "run")
    resumed, whole = (
        chosen.cycle(MODELS, case.initial, case.obs, times=case.obs.time[::4], store=s) for s in (store, None)
    )
    xr.testing.assert_allclose(resumed.innovations, whole.innovations)


@pytest.mark.parametrize("times", [[], [0.1, 0.0], [0, 0], [0, np.nan], [[0, 1]], ["soon"], [0, np.inf]])
def test_times_out_of_order_are_refused(times):
    case = twin(2)
    with pytest.raises(xmmda.OptionError, match="times must be"):
        Filter().cycle(MODELS, case.initial, case.obs, times=times)


@pytest.mark.slow
def test_the_innovations_are_the_departures_from_the_results_even_in_a_store_of_format_1(tmp_path):
    models = {"weak": Lorenz96(7, sites=12), "strong": Lorenz96(10, sites=12)}
    case = twin_experiment(MODELS["only"], {"weak": 10, "strong": 12}, cycles=5, interval=0.1, obs_error=0.5)
    case.obs[4, 3] = np.nan
    store = shutil.copytree(Path(__file__).parents[1] / "fixtures" / "run-1", tmp_path / "run")
    run = Filter().cycle(models, case.initial, case.obs, lag=1, store=store)
    table = run.innovations.set_index(observation=["time", "site"]).unstack()
    assert_allclose(table.departure, case.obs - run.forecast.mean("member"))
    assert_allclose(table.analysis_departure, case.obs - run.analysis.mean("member"))
    assert_allclose(table.analysis_spread, run.analysis.std("member", ddof=1))
    assert (table.status == xr.where(case.obs.isnull(), "missing", "used")).all()


@pytest.mark.filterwarnings("ignore:.* has absurd values")
def test_a_spread_that_the_filter_blew_up_is_not_blamed_on_the_model(tmp_path):
    case = twin(100, interval=0.05, observed={"site": slice(0, 3)})
    for _ in "first", "resumed":
        with pytest.raises(xmmda.CycleError, match="the filter's own spread ran away") as caught:
            Filter(**FIXED | {"inflation": 2.0, "radius": 1}).cycle(
                MODELS, case.initial, case.obs, store=tmp_path
            )
        assert "'only'" not in str(caught.value)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["grows", "long step", "breaks when the spread is wide"])
@pytest.mark.filterwarnings("ignore:.* has absurd values")
def test_a_model_at_fault_is_still_blamed(fault):
    case = twin(60, interval=0.5, observed={"site": slice(0, 3)})
    model = {
        "grows": lambda state, start, end: 8 * state,
        "long step": Lorenz96(sites=12, dt=0.25),
        "breaks when the spread is wide": lambda state, start, end: state if end < 10 else state * np.nan,
    }[fault]
    with pytest.raises(xmmda.CycleError, match="the model 'only'"):
        Filter(**FIXED | {"inflation": 2.0, "radius": 1}).cycle({"only": model}, case.initial, case.obs)
