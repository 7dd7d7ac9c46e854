"""``cycle`` and ``forecast`` with live models."""

import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from synthetic import rmse

import xmmda
from xmmda import Filter
from xmmda.models import Lorenz96, twin_experiment

MODELS = {"weak": Lorenz96(7, sites=12), "strong": Lorenz96(10, sites=12)}


def twin(cycles, sizes=(10, 12)):
    return twin_experiment(
        Lorenz96(8, sites=12),
        dict(zip(MODELS, sizes, strict=True)),
        cycles=cycles,
        interval=0.1,
        obs_error=0.5,
    )


def assert_same_run(found, expected):
    for name in ("forecast", "analysis", "smoothed", "history", "errors"):
        xr.testing.assert_equal(getattr(found, name), getattr(expected, name))


@pytest.mark.slow
def test_the_default_beats_the_paper_which_beats_the_observations():
    case = twin(300)
    best, paper = (
        chosen.cycle(MODELS, case.initial, case.obs, lag=2) for chosen in (Filter(), Filter.paper(radius=3))
    )
    assert best.forecast.dims == ("time", "member", "site")
    assert_allclose(best.history.weight.sum("model"), 1)
    scores = [
        rmse(run[200:].mean("member"), case.truth) for run in (best.smoothed, best.analysis, paper.analysis)
    ]
    assert scores[0] < 0.9 * scores[1] < 0.9 * scores[2] < 0.45
    assert best.errors.bias.mean("site").diff("model") > 0.2


def test_a_cycle_is_assimilate_split_and_the_models():
    case, chosen = twin(2), Filter.paper(radius=3, model_error=None, inflation=1.2)
    run = chosen.cycle(MODELS, case.initial, case.obs)
    analysis = chosen.assimilate(case.initial, case.obs[0])
    restart = analysis.mmda.split(case.initial)
    advanced = xmmda.ensembles(
        {
            name: model(restart.sel(model=name, drop=True).dropna("member"), 0, 0.1)
            for name, model in MODELS.items()
        }
    )
    assert_allclose(run.analysis[0], analysis)
    assert_allclose(run.forecast[1], chosen.combine(advanced))


def test_a_forecast_has_not_seen_its_own_observation():
    case = twin(8)
    changed = case.obs + (case.obs.time == case.obs.time[5])
    first, second = (Filter().cycle(MODELS, case.initial, obs, obs_error=0.5) for obs in (case.obs, changed))
    assert (first.forecast != second.forecast).any(["member", "site"]).values.tolist() == [False] * 6 + [
        True
    ] * 2


def test_models_in_parallel_give_the_same_run():
    case = twin(4)
    assert_same_run(
        *(Filter().cycle(MODELS, case.initial, case.obs, lag=1, parallel=p) for p in (True, False))
    )


@pytest.mark.slow
def test_datasets_dates_and_different_grids_cycle(rng):
    def field(sites):
        x = xr.DataArray(np.arange(sites) * 12 / sites, dims="x", attrs={"modulo": 12})
        return xr.Dataset({"t": (("member", "x"), rng.normal(size=(8, sites)))}, {"x": x})

    def decay(state, start, end):
        return state * 0.5 ** ((end - start) / np.timedelta64(1, "D"))

    initial = xmmda.ensembles({"fine": field(12), "coarse": field(6)})
    obs = (
        (0 * initial["fine"].t[0] + 3)
        .drop_vars("member", errors="ignore")
        .expand_dims(time=xr.date_range("2020-01-01", periods=25))
    )
    run = Filter(obs_error=0.3).cycle({"fine": decay, "coarse": decay}, initial, obs)
    assert_allclose(run.forecast.t[-1].mean(), 3, atol=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["raises", "returns NaN", "returned the sizes"])
@pytest.mark.parametrize("stored", [False, True])
def test_a_failing_model_is_named_and_the_finished_cycles_are_kept(tmp_path, fault, stored):
    def failing(state, start, end):
        if end < 0.45:
            return MODELS["strong"](state, start, end)
        return 1 / 0 if fault == "raises" else state * np.nan if fault == "returns NaN" else state[:, 1:]

    case = twin(8)
    with pytest.raises(xmmda.CycleError, match=r"cycle 5 .*'strong'") as caught:
        Filter().cycle(
            MODELS | {"strong": failing}, case.initial, case.obs, store=tmp_path if stored else None
        )
    assert_allclose(caught.value.run.analysis, Filter().cycle(MODELS, case.initial, case.obs).analysis[:5])


KILLED = """
import os, signal, sys
sys.path[:0] = sys.argv[2], os.path.dirname(sys.argv[2])
from test_cycling import MODELS, Filter, twin
import xmmda.operations.live.cycle
xmmda.operations.live.cycle._SAVE_BYTES = 15_000

def fatal(state, start, end):
    if end > 0.75:
        os.kill(os.getpid(), signal.SIGKILL)
    return MODELS["weak"](state, start, end)

case = twin(12)
Filter().cycle(MODELS | {"weak": fatal}, case.initial, case.obs, lag=2, store=sys.argv[1])
"""


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_numbers(tmp_path):
    killed = subprocess.run([sys.executable, "-c", KILLED, tmp_path, Path(__file__).parent], check=False)
    assert killed.returncode == -signal.SIGKILL
    starts = []

    def noting(state, start, end):
        starts.append(start)
        return MODELS["weak"](state, start, end)

    case = twin(12)
    resumed = Filter().cycle(MODELS | {"weak": noting}, case.initial, case.obs, lag=2, store=tmp_path)
    assert starts[0] == pytest.approx(0.5)
    assert resumed.analysis.chunks is not None
    assert_same_run(resumed, Filter().cycle(MODELS, case.initial, case.obs, lag=2))


@pytest.mark.slow
def test_a_stored_run_of_format_1_goes_on(tmp_path):
    store, case = shutil.copytree(Path(__file__).parents[1] / "fixtures" / "run-1", tmp_path / "run"), twin(5)
    saved = xr.load_dataarray(store / "analysis-00000000.nc")
    resumed = Filter().cycle(MODELS, case.initial, case.obs, lag=1, store=store)
    assert_allclose(resumed.analysis[:3], saved)
    assert resumed.errors["count"] == resumed.smoothed.sizes["time"] == 5
    assert rmse(resumed.forecast[3:].mean("member"), case.truth) < 0.6


def test_a_stored_run_of_the_default_goes_on_with_what_it_learned(tmp_path):
    """Its eight cycles were stored with the drift's scatter along ``error_level``."""
    store = shutil.copytree(Path(__file__).parents[1] / "fixtures" / "run-2-default", tmp_path / "run")
    case = twin(12)
    resumed, whole = (Filter().cycle(MODELS, case.initial, case.obs, store=each) for each in (store, None))
    assert_allclose(resumed.analysis[:8], xr.load_dataarray(store / "analysis-00000000.nc"))
    assert rmse(resumed.analysis[8:].mean("member"), whole.analysis[8:].mean("member")) < 0.05
    # The first of the sums counts the times, so it shows that the stored ones were read.
    assert_allclose(resumed.errors.drift_scatter[..., 0], whole.errors.drift_scatter[..., 0])


@pytest.mark.slow
def test_a_store_of_another_run_is_refused(tmp_path):
    case = twin(3)
    Filter().cycle(MODELS, case.initial, case.obs, store=tmp_path)
    with pytest.raises(xmmda.InputError, match="another 'seed'"):
        Filter(seed=1).cycle(MODELS, case.initial, case.obs, store=tmp_path)
    with pytest.raises(xmmda.InputError, match="other observations"):
        Filter().cycle(MODELS, case.initial, case.obs.copy(data=case.obs + 1), store=tmp_path)


@pytest.mark.slow
def test_a_store_keeps_clear_of_the_inputs(tmp_path):
    case = twin(3)
    case.obs.to_dataset(name="x").to_zarr(tmp_path / "obs.zarr", zarr_format=2)
    obs = xr.open_zarr(tmp_path / "obs.zarr").x
    for store in tmp_path / "obs.zarr", tmp_path / "obs.zarr" / "run":
        with pytest.raises(xmmda.FileError, match=r"lies inside the input .*obs\.zarr"):
            Filter().cycle(MODELS, case.initial, [obs], store=store)
    case.initial.to_netcdf(first := tmp_path / "analysis-00000000.nc")
    with xr.open_dataarray(first) as initial, pytest.raises(xmmda.FileError, match="also an input"):
        Filter().cycle(MODELS, initial, obs, store=tmp_path)

    with xr.open_dataarray(first.rename(tmp_path / "analysis-20200101.nc")) as initial:
        Filter().cycle(MODELS, initial, obs[:2], store=tmp_path)
        with xr.open_dataset(tmp_path / "checkpoint.nc") as errors:
            assert Filter().cycle(MODELS, initial, obs, errors=errors, store=tmp_path).errors["count"] == 3


def starts_of(case, count):
    return (case.initial - case.truth[0] + case.truth[:count]).transpose("time", ...)


@pytest.mark.slow
def test_forecasts_by_lead_start_from_k_squared_times_q_and_see_no_later_observation():
    case, chosen = twin(10), Filter.paper(radius=3)
    run = chosen.forecast(MODELS, starts_of(case, 6), [0.1, 0.3], case.obs)
    assert run.forecast.dims == ("init", "lead", "member", "site")
    assert_allclose(run.history.model_error[0], [[0.1, 0.1], [0.9, 0.9]])
    changed = case.obs.copy(data=case.obs + (case.obs.time == case.obs.time[4]))
    differs = (chosen.forecast(MODELS, starts_of(case, 6), [0.1, 0.3], changed).forecast != run.forecast).any(
        ["member", "site"]
    )
    assert (differs == (differs.init > 0.35)).all()


def test_recursive_forecasts_restart_from_the_combination():
    case, chosen = twin(1), Filter.paper(radius=3)
    once, recursive = (
        chosen.forecast(MODELS, case.initial, [0.1, 0.2], recursive=r).forecast[0] for r in (False, True)
    )
    restart = once[0].drop_vars(["init", "lead"]).mmda.split(case.initial)
    assert_allclose(recursive[0], once[0])
    assert_allclose(recursive[1], chosen.forecast(MODELS, restart, [0.1]).forecast[0, 0])
    assert not np.allclose(recursive[1], once[1])


@pytest.mark.slow
def test_the_default_restarts_each_model_from_the_combined_mean_with_its_own_anomalies():
    case, seen = twin(12, sizes=(3, 20)), {name: [] for name in MODELS}

    def watched(name):
        def model(state, start, end):
            seen[name].append((state, MODELS[name](state, start, end)))
            return seen[name][-1][1]

        return model

    models = {name: watched(name) for name in MODELS}
    run = Filter().forecast(models, starts_of(case, 10), [0.1, 0.2], case.obs, recursive=True)
    mean = run.forecast.isel(init=-1, lead=0).mean("member")
    for *_, (_, first), (restarted, _) in seen.values():
        assert_allclose(restarted, (first - first.mean("member") + mean).transpose(*restarted.dims))


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(3, 40), (1, 10)])
def test_the_defaults_recursive_forecasts_stay_near_the_attractor(sizes):
    case, largest = twin(25, sizes), []

    def best(state, start, end):
        largest.append(abs(state).max())
        return Lorenz96(8, sites=12)(state, start, end)

    models, leads = {"weak": best, "strong": Lorenz96(14, sites=12)}, np.arange(1, 9) / 10
    Filter().forecast(models, starts_of(case, 15), leads, case.obs, recursive=True)
    assert max(largest) < 2 * abs(case.truth).max()
