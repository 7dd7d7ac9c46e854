"""The screen of forecasts, and of observations by their record."""

import warnings

import dask
import numpy as np
import pytest
import xarray as xr
from faults import random_fault, record
from synthetic import smooth

import xmmda
from xmmda.models import Lorenz96, twin_experiment

DAY = 12
NAMED = (
    "the model 'b' has absurd values, which are treated as absent: "
    "6 of 'x' valid at 2024-01-13 00:00:00, such as 9999 at station=S03"
)


def said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", xmmda.XmmdaWarning)
        result = call()
    return result, [str(each.message) for each in caught]


def check_one_fault(seed, longest):
    clean, spoiled, model, time = random_fault(seed, longest)
    found, (message,) = said(spoiled.backtest)
    assert f"the model {'abcd'[model]!r}" in message
    assert str(clean.obs.time.values[time])[:10] in message
    assert found.mmda_set_aside == message
    assert clean.crps(found, time + 1) <= 1.05 * clean.crps(clean.backtest(), time + 1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_one_fault_is_named_and_leaves_later_forecasts_as_good(seed):
    check_one_fault(seed, longest=40)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4, 68))
def test_the_same_in_records_of_up_to_400_times(seed):
    check_one_fault(seed, longest=400)


@pytest.mark.slow
@pytest.mark.parametrize("models", [1, 3])
@pytest.mark.parametrize("fault", ["zeros", "celsius"])
def test_a_fault_is_as_if_the_model_were_absent(rng, fault, models):
    clean = record(rng, times=DAY + 2, models=models)
    with pytest.warns(xmmda.XmmdaWarning, match="the model 'a'"):
        found = clean.spoiled(fault, 0, DAY, slice(3)).backtest()
    clean.forecast[0, DAY, :3] = np.nan
    xr.testing.assert_equal(found, clean.backtest())


@pytest.mark.slow
@pytest.mark.parametrize("members", [1, 6])
@pytest.mark.parametrize(("kind", "more"), [("kelvin", 40), ("celsius", -30), ("wind", 50), ("rain", 800)])
def test_an_extreme_that_one_model_alone_foresees_stays_in(rng, kind, more, members):
    case = record(rng, kind, times=DAY + 1, members=members)
    errors, today = case.filter.fit(case.forecast[:, :DAY], case.obs), case.forecast[:, DAY]
    today[0, 3] += more
    unscreened = xmmda.Filter(bounds=case.filter.bounds, gross_error=None).combine(today, errors=errors)
    xr.testing.assert_equal(case.filter.combine(today, errors=errors), unscreened)


@pytest.mark.parametrize("models", [1, 3])
def test_a_flood_after_a_record_of_base_flow_stays_in(rng, models):
    case = record(rng, times=DAY + 1, stations=1, models=models, members=1)
    flow, obs = ((each - 180).assign_attrs(units="m3 s-1") for each in (case.forecast, case.obs))
    flow[:, DAY] *= 80
    assert flow.mmda.backtest(obs, bounds=(0, None))[DAY].min() > 1000


@pytest.mark.parametrize("fault", ["9999", "zeros", "celsius"])
def test_without_a_record_two_models_outvote_a_third(rng, fault):
    case = record(rng, times=1).spoiled(fault, 1, 0, 3)
    with pytest.warns(xmmda.XmmdaWarning, match="the model 'b'.*station=S03"):
        assert abs(case.forecast.mmda.combine() - case.obs).max() < 15


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the observed .x. is about")
@pytest.mark.parametrize("time", [0, 2])
@pytest.mark.parametrize("source", ["the model 'a'", "the observations"])
def test_a_fault_before_there_is_a_record_is_forgotten(rng, source, time):
    clean = record(rng, times=20, stations=1)
    spoiled = clean.with_report(28.0, time) if "obs" in source else clean.spoiled("celsius", 0, time)
    with pytest.warns(xmmda.XmmdaWarning, match=f"{source} had absurd values of 'x' in the first times"):
        found = spoiled.backtest()
    assert clean.crps(found, 10) < 1.3 * clean.crps(clean.backtest(), 10)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the observed .x. is about")
@pytest.mark.parametrize(("value", "time"), [(9999, 0), (28, 5), (0, 5), (5e3, 5)])
def test_absurd_reports_are_as_if_missing_though_they_agree(rng, value, time):
    case = record(rng, times=8)
    found, expected = (case.with_report(each, time).backtest() for each in (value, np.nan))
    np.testing.assert_allclose(found[: time + 1], expected[: time + 1])
    assert abs(found.mean("member") - expected.mean("member")).max() < 1


@pytest.mark.slow
def test_every_operation_sets_aside_the_same(rng, small_tiles):
    case = record(rng, times=DAY + 2, stations=40).spoiled("9999", 1, DAY, 3)
    forecast, obs = case.forecast, case.obs
    chosen = xmmda.Filter(solver="local", obs_error=0.2)
    errors = chosen.fit(forecast[:, :DAY], obs)
    calls = [
        lambda data: chosen.backtest(data, obs),
        lambda data: chosen.fit(data, obs)[["bias", "extremes", "set_aside"]],
        lambda data: chosen.fit(data[:, DAY:], obs, errors=errors)[["bias", "extremes", "set_aside"]],
        lambda data: chosen.combine(data[:, DAY], errors=errors),
        lambda data: chosen.assimilate(data[:, DAY], obs, errors=errors),
    ]
    whole = []
    for call in calls:
        found, messages = said(lambda call=call: call(forecast))
        assert messages == [found.mmda_set_aside] == [NAMED]
        whole.append(found)
    xr.testing.assert_allclose(whole[1], whole[2])
    assert whole[1].set_aside.values.tolist() == [[0, 6, 0]]
    small_tiles(250)
    for call, expected in zip(calls, whole, strict=True):
        with dask.config.set(scheduler="synchronous"):
            tiled, messages = said(lambda call=call: call(forecast))
            lazy, later = said(lambda call=call: call(forecast.chunk(time=5)).compute())
        assert messages == later == [tiled.mmda_set_aside] == [NAMED]
        xr.testing.assert_allclose(tiled, expected, atol=1e-5)
        xr.testing.assert_allclose(lazy, expected, atol=1e-5)


@pytest.mark.slow
def test_one_time_a_call_sets_aside_and_learns_the_same_inside_a_block(rng):
    case = record(rng, times=70, stations=2).spoiled("zeros", 0, 67)
    errors = case.forecast[:, :65].mmda.fit(case.obs)
    with pytest.warns(xmmda.XmmdaWarning, match="the model 'a'"):  # noqa: PT031
        expected = case.forecast[:, 65:].mmda.fit(case.obs, errors=errors)
        for time in range(65, 70):
            errors = case.forecast[:, [time]].mmda.fit(case.obs, errors=errors)
    xr.testing.assert_allclose(errors, expected)


def test_nothing_is_set_aside_without_a_threshold(rng):
    case = record(rng, times=5).spoiled("9999", 0, 4)
    assert case.forecast.mmda.backtest(case.obs, gross_error=None)[4].mean() > 1000


@pytest.mark.slow
def test_a_cycle_goes_on_through_a_model_that_fails_once():
    truth = Lorenz96(sites=12)
    twin = twin_experiment(truth, {"a": 10, "b": 10}, cycles=30, interval=0.05, obs_error=0.5)

    def failing(state, start, end):
        return truth(state, start, end) * 0 + 9999 if np.isclose(end, 0.75) else truth(state, start, end)

    def error(model):
        run = xmmda.Filter().cycle({"a": model, "b": truth}, twin.initial, twin.obs)
        return float(np.sqrt(((run.analysis.mean("member") - twin.truth)[15:] ** 2).mean()))

    with pytest.warns(xmmda.XmmdaWarning, match="the model 'a'.*valid at 0.75"):
        assert error(failing) < 1.2 * error(truth)


@pytest.mark.slow
@pytest.mark.parametrize("sites", [1, 12])
def test_a_cycle_that_has_drifted_takes_its_observations(rng, sites):
    """The truth leaves all that was seen, and the model stays behind."""
    coords = {"time": np.arange(30.0), "site": np.arange(sites)}
    truth = xr.DataArray(5 + 40.0 * (coords["time"] >= 10)[:, None] + np.zeros(sites), coords, name="x")
    initial = truth[0].drop_vars("time") + xr.DataArray(rng.normal(size=(10, sites)), dims=["member", "site"])
    obs = truth + 0.2 * rng.normal(size=truth.shape)
    run = xmmda.Filter(obs_error=0.2).cycle(
        {"still": lambda state, start, end: state}, xmmda.ensembles({"still": initial}), obs
    )
    assert (run.innovations.status == "used").all()


@pytest.mark.slow
@pytest.mark.parametrize(("model", "value"), [("fine", 9999), ("coarse", 0)])
def test_a_fault_is_not_smeared_by_the_maps_between_grids(rng, small_tiles, model, value):
    coords = {"time": np.arange(6.0), "member": np.arange(5), "lat": np.arange(13.0), "lon": np.arange(13.0)}
    truth = xr.DataArray(280 + 3 * smooth(rng, 2, 6, 1, 13, 13), dims=list(coords), name="t").squeeze(
        "member"
    )
    fine, coarse = (truth + xr.DataArray(smooth(rng, 2, 6, 5, 13, 13), coords, name="t") for _ in range(2))
    models = {"fine": fine, "coarse": coarse.thin(lat=3, lon=3)}
    models[model][{"time": 5, "lat": 2, "lon": 2}] = value
    obs = truth.assign_coords(fine.drop_vars("member").coords)

    def backtest():
        return xmmda.Filter(solver="local").backtest(xmmda.ensembles(models), obs).t

    whole, (message,) = said(backtest)
    assert message.startswith(f"the model {model!r}")
    assert abs(whole.mean("member") - obs).max(skipna=False) < 3
    small_tiles(600)
    tiled, messages = said(backtest)
    assert messages == [message]
    xr.testing.assert_allclose(tiled, whole, atol=1e-5)


def test_a_model_on_another_grid_does_not_go_on_from_its_fault(rng):
    coords = {"member": np.arange(8), "lat": np.arange(9.0), "lon": np.arange(9.0)}
    fine = xr.DataArray(280 + smooth(rng, 2, 8, 9, 9), coords, name="t")
    obs = fine.mean("member").expand_dims(time=np.arange(8.0))
    highest = []

    def failing(state, start, end):
        highest.append(float(state.to_dataarray().max() if isinstance(state, xr.Dataset) else state.max()))
        return state.where((end != 5) | (state.lat != 4), 9999)

    models = {"fine": lambda state, start, end: state, "coarse": failing}
    initial = xmmda.ensembles({"fine": fine, "coarse": fine.thin(lat=2, lon=2)})
    _, (message,) = said(lambda: xmmda.Filter(obs_error=1.0).cycle(models, initial, obs))
    assert message.startswith("the model 'coarse'")
    assert max(highest) < 290
