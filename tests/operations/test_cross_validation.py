"""Each year from all the others, and from nothing of its own."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmmda
from xmmda.enkf.learning.training import Training

YEARS = pd.date_range("2001", periods=6, freq="YS")


def case(times, **axes):
    """Observations at ``times``, and two biased models along ``axes``, by default at the same times."""
    rng = np.random.default_rng(0)
    obs = xr.DataArray(rng.normal(size=(len(times), 3)), {"time": times, "x": [0.0, 1, 2]}, name="t")
    coords = {"model": ["a", "b"], "member": range(4), **(axes or {"time": times}), "x": obs.x}
    forecast = xr.DataArray(2 + rng.normal(size=[len(c) for c in coords.values()]), coords, name="t")
    return forecast, obs


def run(forecast, obs, **options):
    return forecast.mmda.backtest(obs, cross_validate="year", **options)


def teachers(forecast, obs, monkeypatch, chosen, **options):
    """The observed times that the errors behind a ``chosen`` issued forecast have learned from."""
    found, issued = [], xmmda.execution.executor._members

    def spy(step, forecast):
        if any(map(chosen, forecast.prior.moments)):
            found.extend(forecast.prior.errors.ledger.entries[:, 0])
        return issued(step, forecast)

    monkeypatch.setattr("xmmda.execution.executor._members", spy)
    run(forecast, obs, **options)
    return pd.to_datetime(sorted(set(found)), unit="s")


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"filter": xmmda.Filter.paper()}])
def test_a_years_observations_change_every_forecast_and_tercile_but_its_own(options):
    forecast, obs = case(YEARS.union(YEARS + pd.DateOffset(months=6))[:8])
    changed = (obs + (obs.time.dt.year == 2003)).rename(obs.name)
    results = [run(forecast.to_dataset(), each, **options).t for each in (obs, changed)]
    is_same = (results[0] == results[1]).all(["member", "x"])
    np.testing.assert_array_equal(is_same, obs.time.dt.year == 2003)
    terciles = [results[0].mmda.categories(each).sel(time="2003") for each in (obs, changed)]
    xr.testing.assert_identical(*terciles)
    assert results[0].attrs["mmda_causal"].startswith("no")


def test_the_bias_removed_is_the_mean_of_the_other_years():
    forecast, obs = case(YEARS)
    forecast, obs = forecast.isel(model=[0], x=0), obs.isel(x=0)
    found = run(forecast, obs, bias="constant", method="pooled", inflation=1.0, gross_error=None)
    mean = forecast.mean(["model", "member"])
    miss = mean - obs
    np.testing.assert_allclose(found.mean("member"), mean - (miss.sum() - miss) / 5, atol=0.01)


@pytest.mark.slow
def test_seasons_that_overlap_the_year_are_withheld(monkeypatch):
    months = pd.date_range("2001-10", "2003-04", freq="MS")
    forecast, obs = case(months)
    edges = np.c_[months - pd.DateOffset(months=1), months + pd.DateOffset(months=2)]
    obs = obs.to_dataset().assign_coords(time_bnds=(("time", "ends"), edges))
    obs.time.attrs["bounds"] = "time_bnds"
    found = teachers(forecast, obs, monkeypatch, lambda moment: moment.time == months[8].timestamp())
    # September to November is the last to end before December to February, the first of 2002.
    assert found.strftime("%Y-%m").tolist() == ["2001-10", "2003-03", "2003-04"]


@pytest.mark.slow
def test_what_is_observed_during_a_long_lead_is_withheld(monkeypatch):
    forecast, obs = case(YEARS)
    chosen = YEARS[3].timestamp()
    found = teachers(forecast, obs, monkeypatch, lambda moment: moment.time == chosen, delay="800D")
    assert found.year.tolist() == [2001, 2005, 2006]


@pytest.mark.slow
def test_a_report_from_new_years_eve_is_of_its_own_year_whatever_the_window():
    forecast, obs = case(YEARS[:3])
    obs["time"] = obs.time - pd.Timedelta("10min")
    first, second = (run(forecast, each, window="30min") for each in (obs, obs + (obs.time.dt.year == 2002)))
    xr.testing.assert_equal(first.sel(time="2002"), second.sel(time="2002"))
    assert not first.equals(second)


@pytest.mark.slow
def test_leads_on_dask_and_in_tiles_give_the_same_and_see_nothing_of_their_year(small_tiles):
    forecast, obs = case(np.arange(2001, 2007), init=np.arange(2001, 2005), lead=[1, 2])
    eager = run(forecast, obs, solver="local")
    small_tiles(16)
    lazy = run(forecast.chunk(init=2), obs + (obs.time == 2004), solver="local")
    assert lazy.chunks
    is_same = (abs(lazy - eager) < 1e-9).all(["member", "x"])
    # 2004 is forecast, or lies between the start and the valid time of a forecast for 2005.
    np.testing.assert_array_equal(is_same, (forecast.init + forecast.lead).isin([2004, 2005]))


@pytest.mark.slow
def test_each_year_is_learned_from_once_for_each_halving(monkeypatch):
    times = []
    monkeypatch.setattr(Training, "learn", lambda _, errors, sums, moments: times.extend(moments) or errors)
    run(*case(np.arange(32)))
    assert len(times) == 32 * 5


@pytest.mark.slow
def test_bad_requests_name_their_cause():
    forecast, obs = case(pd.date_range("2001", periods=6, freq="6MS"))
    with pytest.raises(xmmda.OptionError, match="give 'year'"):
        forecast.mmda.backtest(obs, cross_validate=True)
    with pytest.raises(xmmda.InputError, match="two years or more"):
        run(forecast.sel(time="2001"), obs)
    errors = forecast.isel(time=[0]).mmda.fit(obs)
    with pytest.raises(xmmda.InputError, match="a year that is to be forecast"):
        run(forecast.isel(time=slice(1, None)), obs, errors=errors)
    assert run(forecast.isel(time=slice(2, None)), obs, errors=errors).notnull().all()
