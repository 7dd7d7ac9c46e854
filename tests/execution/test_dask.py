"""Lazy input: the same numbers, and no more reading than is needed."""

import threading

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from synthetic import correlated_models, globe, history, labelled, seasonal_runs

from xmmda import Filter
from xmmda.enkf.learning.training import Training


@pytest.mark.slow
@settings(max_examples=6)
@given(
    chunks=st.fixed_dictionaries({dim: st.integers(1, 5) for dim in ("model", "time", "member", "site")}),
    paper=st.booleans(),
)
def test_chunks_do_not_matter(chunks, paper):
    forecast, obs = history(np.random.default_rng(1), times=3)
    forecast[2, :, 5:] = np.nan
    chosen = (Filter.paper if paper else Filter)(obs_error=0.5)
    for operation in (chosen.assimilate, chosen.backtest):
        lazy = operation(forecast.chunk(chunks), obs)
        assert isinstance(lazy.data, da.Array)
        assert_allclose(lazy, operation(forecast, obs), atol=1e-10)


@pytest.mark.slow
def test_leads_that_follow_each_other_give_the_same_members_lazily_and_in_any_order():
    forecast, obs = (each.t for each in seasonal_runs(starts=8))
    eager = forecast.mmda.backtest(obs, members=9)
    assert_allclose(forecast.chunk(init=1).mmda.backtest(obs, members=9), eager)
    assert_allclose(forecast.isel(lead=[1, 0]).mmda.backtest(obs, members=9).sortby("lead"), eager)
    errors = forecast.isel(init=slice(7)).mmda.fit(obs)
    assert_allclose(
        forecast.isel(init=7, lead=1).mmda.combine(errors=errors, members=9), eager.isel(init=7, lead=1)
    )


def test_lazy_input_is_read_only_as_far_as_needed(rng):
    forecast, _ = history(rng, times=20)
    read = []

    def note(block, block_id=None):
        read.append(block_id[1])
        return block

    lazy = forecast.copy(data=forecast.chunk(time=1).data.map_blocks(note, meta=forecast.data[:0]))
    combined = lazy.mmda.combine()
    assert set(read) <= {0}
    combined[7].compute()
    assert set(read) <= {0, 7}


def test_method_2s_combinations_are_independent_tasks(rng):
    lazy = Filter.paper(radius=2).combine(labelled(correlated_models(rng, 6, [5, 5, 5])).chunk())
    graph = dict(lazy.__dask_graph__())
    tasks = [key for key in graph if dask.utils.key_split(key) == "absorb"]
    assert len(tasks) == 3
    assert len({frozenset(graph[key].dependencies) for key in tasks}) == 1


@pytest.mark.slow
@pytest.mark.parametrize("operation", ["fit", "backtest"])
@pytest.mark.parametrize("tiled", [False, True])
def test_reading_keeps_pace_with_learning(rng, monkeypatch, small_tiles, operation, tiled):
    forecast, obs = globe(rng, step=15)
    forecast, obs = (each.expand_dims(time=np.arange(8)) for each in (forecast, obs))
    read, ahead, case = {0}, [], Training.sums

    def note(block, block_id=None):
        read.add(block_id[0])
        return block

    def note_lead(training, errors, combined, samples):
        # Idle workers get the chance to read on.
        threading.Event().wait(0.01)
        ahead.append(max(read) - combined.prior.moment.time)
        return case(training, errors, combined, samples)

    monkeypatch.setattr(Training, "sums", note_lead)
    monkeypatch.setattr("xmmda.inputs.forecasts.SMALL_BYTES", 0)
    if tiled:
        small_tiles(5000)
    lazy = forecast.copy(data=forecast.chunk(time=1).data.map_blocks(note, meta=forecast.data[:0]))
    with dask.config.set(scheduler="threads", num_workers=4):
        getattr(Filter(radius=2000, solver="local"), operation)(lazy, obs).compute()
    assert len(ahead) >= 7
    assert max(ahead) == 0


@pytest.fixture
def gridded(rng, monkeypatch):
    """Forecasts, and observations on their grid that count as too many to load."""
    monkeypatch.setattr("xmmda.inputs.observed_variable._LAZY_POINTS", 0)
    monkeypatch.setattr("xmmda.inputs.observed_variable._LAZY_VALUES", 0)
    forecast, obs = history(rng, times=8)
    obs[2, 1], obs[3, 2] = np.nan, 1e30
    return forecast, obs


@pytest.mark.slow
@pytest.mark.parametrize("operation", ["assimilate", "backtest", "fit", "innovations"])
@pytest.mark.parametrize("error_dims", [(), ("site",), ("time", "site")])
def test_lazy_observations_give_the_same_numbers(gridded, operation, error_dims):
    forecast, obs = gridded
    obs = obs.isel(time=[5, 4, 3, 2, 1, 0, 6, 7])
    error = (0.5 + abs(obs - 10) / 10).where(obs < 13).max(set(obs.dims) - set(error_dims))
    error = error if error_dims else float(error)
    expected = getattr(Filter(obs_error=error), operation)(forecast, obs)
    lazy = getattr(Filter(obs_error=error.chunk() if error_dims else error), operation)
    for given_forecast in (forecast, forecast.chunk(time=3)):
        xr.testing.assert_allclose(lazy(given_forecast, obs.chunk(time=3, site=4)), expected)


def test_lazy_observations_are_read_only_at_the_times_needed(gridded):
    forecast, obs = gridded
    read = set()

    def note(block, block_id=None):
        read.add(block_id[0])
        return block

    lazy = obs.copy(data=obs.chunk(time=1).data.map_blocks(note, meta=obs.data[:0]))
    analysis = forecast.chunk(time=1).mmda.assimilate(lazy, obs_error=0.5, radius=2)
    assert not read
    analysis[5].compute()
    assert read == {5}
