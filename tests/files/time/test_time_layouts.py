"""One forecast in every layout of time. Whatever is selected from it meets the same observations."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmmda
from xmmda.files import standardise, valid_times

HOUR = np.timedelta64(3600 * 10**9, "ns")
START = {"standard_name": "forecast_reference_time"}


def case(seed):
    """Unevenly spaced starts and leads, and the errors of each forecast, which all differ."""
    rng = np.random.default_rng(seed)
    times = np.datetime64("2016-02-20", "ns") + np.arange(80) * 6 * HOUR
    obs = xr.DataArray(rng.normal(280, 5, (80, 2)), {"time": times, "x": [0.0, 1.0]}, name="t")
    init = np.sort(rng.choice(times[:40], rng.integers(2, 5), replace=False))
    lead = np.sort(rng.choice(np.arange(1, 30), rng.integers(2, 5), replace=False)) * 6 * HOUR
    miss = xr.DataArray(rng.uniform(1, 2, (len(init), len(lead))), {"init": init, "lead": lead})
    forecast = obs.sel(time=miss.init + miss.lead).drop_vars("time") + miss
    return (forecast + xr.DataArray([-1, 1], dims="member")).rename("t"), obs, miss


def named(start, lead, valid=None, attrs=None):
    def layout(data):
        data = data.assign_coords(init=data.init.assign_attrs(attrs or {}))
        data = data.assign_coords({"later": data.init + data.lead} if valid else {})
        data = data.rename(init=start, lead=lead)
        return data.rename(later=valid).drop_attrs() if valid else data, start, lead

    return layout


def in_hours(data):
    data = data.assign_coords(lead=("lead", data.lead.values / HOUR, {"units": "hours"}))
    return data.rename(init="reftime", lead="leadtime"), "reftime", "leadtime"


def iri(data):
    data = data.assign_coords(lead=("lead", data.lead.values / (24 * HOUR), {"units": "days"}))
    return data.assign_coords(init=data.init.assign_attrs(START)).rename(init="S", lead="L"), "S", "L"


def graphcast(data):
    data = data.assign_coords(datetime=data.init + data.lead).drop_vars("init")
    return data.rename(init="batch", lead="time", member="sample"), "batch", "time"


def runs_without_starts(data):
    data = data.assign_coords(valid_time=data.init + data.lead).drop_vars("init")
    return data.rename(init="run", lead="step"), "run", "step"


def verif(data):
    seconds = data.init.values.astype("datetime64[s]").astype(int)
    data = data.assign_coords(init=seconds, lead=data.lead.values / HOUR, location=("x", [7, 8]))
    return data.rename(init="time", lead="leadtime"), "time", "leadtime"


def reforecasts(data):
    data = data.assign_coords(init=data.indexes["init"] + pd.DateOffset(years=4)).expand_dims(year=[17])
    return data.rename(init="time", lead="step"), "time", "step"


def hindcast_dates(data):
    data = data.assign_coords(time=np.datetime64("2024-02-20", "ns"))
    return data.rename(init="hdate", lead="step"), "hdate", "step"


LAYOUTS = {
    "ours": named("init", "lead"),
    "weatherbench": named("time", "prediction_timedelta"),
    "weatherbench-x": named("init_time", "lead_time", "valid_time"),
    "cfgrib": named("time", "step", attrs=START),
    "cfgrib without attributes": named("time", "step", "valid_time"),
    "cfgrib without valid times": named("time", "step"),
    "time beside valid_time": named("time", "lead_time", "valid_time"),
    "cf": named("forecast_reference_time", "forecast_period", "time"),
    "time is the lead": named("init_time", "time"),
    **{
        each.__name__: each
        for each in (in_hours, iri, graphcast, runs_without_starts, verif, reforecasts, hindcast_dates)
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_any_selection_has_its_own_score(tmp_path, layout, seed):
    forecast, obs, miss = case(seed)
    data, start, lead = layout(forecast)
    rng = np.random.default_rng(seed)
    i, j = (int(rng.integers(size)) for size in miss.shape)
    every = slice(None)
    for n, (starts, leads) in enumerate([(every, every), (i, every), (every, j), (i, j), ([i], [j])]):
        selected = data.isel({start: starts, lead: leads})
        selected.to_netcdf(tmp_path / f"{n}.nc")
        expected = float(miss.isel(init=starts, lead=leads).mean())
        for given in (selected, xmmda.open_ensembles(tmp_path / f"{n}.nc", chunks=None)):
            assert xmmda.verify(given, obs, scores="bias").bias.item() == pytest.approx(expected), (
                starts,
                leads,
            )


def test_scores_are_by_the_lead_under_its_own_name():
    forecast, obs, miss = case(0)
    scores = xmmda.verify(forecast.rename(init="time", lead="step"), obs, by="step")
    np.testing.assert_allclose(scores.bias.sel(step=miss.lead.values)[0], miss.mean("init"))


def test_a_time_that_may_be_either_is_asked_about():
    forecast, _, _ = case(0)
    one = forecast.isel(lead=1).rename(init="time")
    with pytest.warns(xmmda.XmmdaWarning, match="'lead'.*'init' or to 'valid_time'"):
        np.testing.assert_array_equal(valid_times(standardise(one)), one.time)
    answered = standardise(standardise(one.rename(time="valid_time")))
    np.testing.assert_array_equal(valid_times(answered), one.time)


def test_the_steps_of_one_run_lie_along_their_valid_times():
    forecast, obs, miss = case(0)
    run = forecast.isel(init=0)
    run = run.assign_coords(time=run.init + run.lead).swap_dims(lead="time").drop_vars("init")
    assert xmmda.verify(run.rename(lead="step"), obs).bias.item() == pytest.approx(float(miss[0].mean()))


def test_a_batch_from_one_start_is_an_ensemble():
    run = graphcast(case(0)[0].isel(init=[0, 0, 0]))[0]
    assert standardise(run.isel(sample=0)).sizes["member"] == 3
    with pytest.raises(xmmda.InputError, match="'batch' have the same start"):
        standardise(run)


def test_files_whose_fields_lack_their_one_time_are_a_series(tmp_path):
    times = pd.date_range("2024-01-01", periods=3, freq="h")
    for i, time in enumerate(times):
        coords = {"time": [time], "reference_time": times[:1], "feature_id": [11, 12]}
        xr.Dataset({"flow": ("feature_id", [i, 10.0])}, coords).to_netcdf(tmp_path / f"{i}.nc")
    flow = xmmda.open_ensembles({"m": tmp_path / "*.nc"}).flow.squeeze()
    np.testing.assert_array_equal(flow.time, times)
    np.testing.assert_array_equal(flow.sel(feature_id=11), [0, 1, 2])


@pytest.mark.parametrize("chunks", [None, "auto"])
def test_observations_by_start_and_lead_have_each_time_once(tmp_path, chunks):
    obs = case(0)[1][:6]
    axes = xr.Dataset(coords={"init": obs.time.values[:4], "lead": np.arange(3) * 6 * HOUR})
    laid_out = obs.sel(time=axes.init + axes.lead).drop_vars("time").rename(init="time", lead="step")
    laid_out[0, 2] = np.nan
    laid_out.to_netcdf(tmp_path / "obs.nc")
    np.testing.assert_array_equal(xmmda.open_observations(tmp_path / "obs.nc", chunks=chunks).t, obs)
    (laid_out + laid_out.step / HOUR).rename("t").to_netcdf(tmp_path / "forecast.nc")
    with pytest.raises(xmmda.InputError, match="differs between"):
        xmmda.open_observations(tmp_path / "forecast.nc", chunks=chunks)
