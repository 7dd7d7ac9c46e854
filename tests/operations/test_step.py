"""``step`` in a loop is ``cycle``, whole and in tiles."""

import numpy as np
import pytest
import xarray as xr
from synthetic import globe

import xmmda
from xmmda import Filter, InputError, XmmdaWarning
from xmmda.models import Lorenz96, twin_experiment

MODELS = {"weak": Lorenz96(forcing=7), "strong": Lorenz96(forcing=10)}
UNCHANGING = Filter(method="pooled", inflation=1.0, bias=None, model_error=None)
TIMES = xr.date_range("2020-01-01", periods=5, freq="6h").values


@pytest.fixture(scope="module")
def twin():
    sizes = {"weak": 8, "strong": 6}
    return twin_experiment(Lorenz96(forcing=8), sizes, cycles=9, interval=0.1, obs_error=0.5)


def each_model(data):
    if isinstance(data, xr.DataTree):
        return {name: child.to_dataset() for name, child in data.children.items()}
    return {
        str(name): data.sel(model=name, drop=True).dropna("member", how="all") for name in data.model.values
    }


def loop(chosen, models, initial, obs, times, folder=None):
    """Each step's outcome. With a ``folder``, the state goes through a file."""
    forecast = {name: data.assign_coords(time=times[0]) for name, data in each_model(initial).items()}
    state, steps = None, []
    for k, time in enumerate(times):
        steps.append(done := chosen.step(forecast, obs, state=state))
        state = done.state
        if folder:
            state.mmda.to_netcdf(folder / f"state{k}.nc")
            state = xr.open_dataset(folder / f"state{k}.nc")
        later = times[min(k + 1, len(times) - 1)]
        forecast = {
            name: models[name](
                data.drop_vars(["time", "has_member"], errors="ignore"), time, later
            ).assign_coords(time=later)
            for name, data in each_model(done.restarts).items()
        }
    return steps


def assert_same(steps, run, **tolerance):
    for name in "forecast", "analysis":
        ours = xr.concat([getattr(done, name) for done in steps], "time")
        xr.testing.assert_allclose(ours, getattr(run, name), check_dim_order=False, **tolerance)
    used = [done.innovations.where(done.innovations.used, drop=True) for done in steps]
    for name in "departure", "analysis_departure":
        theirs = run.innovations[name][run.innovations.used]
        np.testing.assert_allclose(np.concatenate([each[name] for each in used]), theirs, **tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    "chosen", [Filter(), Filter(method="pooled", solver="local"), Filter.paper(radius=4)], ids=repr
)
def test_a_loop_of_steps_gives_the_numbers_of_cycle(twin, tmp_path, chosen):
    run = chosen.cycle(MODELS, twin.initial, twin.obs)
    assert_same(
        loop(chosen, MODELS, twin.initial, twin.obs, twin.obs.time.values, tmp_path), run, rtol=0, atol=1e-11
    )


@pytest.mark.slow
def test_reports_between_steps_meet_the_members_at_their_own_times(twin, tmp_path):
    times = twin.obs.time.values[::2]
    obs = twin.obs.sel(time=slice(None, times[-1]))
    run = Filter().cycle(MODELS, twin.initial, obs, times=times)
    assert run.innovations.used.sum() > 0.9 * obs.size
    assert_same(loop(Filter(), MODELS, twin.initial, obs, times, tmp_path), run, rtol=0, atol=1e-10)


def drifting(rate):
    return lambda state, start, end: 0.7 * state + 0.4 * state.roll(lon=1).fillna(0) + rate


def on_one_grid(rng):
    forecast, obs = globe(rng)
    forecast[:, :, 5:8, 3:9] = np.nan
    return forecast, obs


def one_model(rng):
    forecast, obs = globe(rng)
    return forecast[:1], obs


def on_three_grids(rng):
    (fine, obs), coarse, finer = globe(rng), globe(rng, step=30)[0], globe(rng, step=5, members=4)[0]
    models = {"main": fine[0], "coarse": coarse[0], "regional": finer[0, :, 20:30, 10:40]}
    return xmmda.ensembles(
        {name: data.drop_vars("model").to_dataset(name="t") for name, data in models.items()}
    ), obs


@pytest.fixture
def in_tiles(monkeypatch, small_tiles):
    monkeypatch.setattr("xmmda.execution.tiled_cycle.WHOLE_VALUES", 0)
    small_tiles(2500)


@pytest.mark.slow
@pytest.mark.usefixtures("in_tiles")
@pytest.mark.parametrize(
    ("case", "chosen", "every"),
    [
        (one_model, Filter(superob=2000), 1),
        (on_one_grid, Filter(), 2),
        (on_three_grids, Filter(radius=1500), 1),
        (on_one_grid, Filter.paper(radius=1500, inflation=1.1), 1),
    ],
)
def test_steps_in_tiles_give_the_numbers_of_cycle(rng, tmp_path, case, chosen, every):
    """To the tolerance of the local solver, whose blocks are others."""
    initial, obs = case(rng)
    obs = (
        (obs + xr.DataArray(rng.normal(size=len(TIMES)), {"time": TIMES}))
        .rename("t")
        .assign_attrs(standard_error=0.5)
    )
    models = {name: drifting(0.2 * k) for k, name in enumerate(each_model(initial))}
    run = chosen.cycle(models, initial, obs, times=TIMES[::every])
    assert_same(loop(chosen, models, initial, obs, TIMES[::every], tmp_path), run, rtol=0, atol=1e-4)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("tiled", [False, True])
@pytest.mark.parametrize("case", [on_one_grid, on_three_grids])
def test_without_observations_the_plain_pool_hands_back_every_bit(rng, request, case, tiled, dtype):
    if tiled:
        request.getfixturevalue("in_tiles")
    given = {name: (data * abs(data)).astype(dtype) for name, data in each_model(case(rng)[0]).items()}
    restarts = each_model(UNCHANGING.step(given, None).restarts)
    for name, data in given.items():
        xr.testing.assert_equal(
            restarts[name].drop_vars("member", errors="ignore"), data.drop_vars("member", errors="ignore")
        )


def test_restarts_have_the_layout_of_the_forecast_and_its_flags(twin):
    x = twin.initial.sel(model="weak", drop=True)
    forecast = xr.Dataset({"x": x.T, "frozen": (x < 2).astype("int8")}, {"time": twin.obs.time[0]})
    restarts = Filter().step(forecast, twin.obs.rename("x")).restarts
    assert restarts.sizes == forecast.sizes
    assert restarts.x.dims == forecast.x.dims
    assert (restarts.x != forecast.x).all()
    xr.testing.assert_identical(restarts.frozen, forecast.frozen)


def test_a_member_without_values_is_named_and_replaced(twin):
    forecast = twin.initial.sel(model=["weak"]).assign_coords(time=twin.obs.time[0])
    forecast = forecast.where(forecast.member != 7)
    with pytest.warns(XmmdaWarning, match="member '?7'? of 'weak'"):
        restarts = Filter().step(forecast, twin.obs).restarts
    assert restarts.sizes["member"] == 8
    assert np.isfinite(restarts).all()


def test_a_time_is_not_assimilated_twice(twin):
    forecast = twin.initial.assign_coords(time=twin.obs.time[0])
    with pytest.raises(InputError, match="already"):
        Filter().step(forecast, twin.obs, state=Filter().step(forecast, twin.obs).state)


def test_a_state_of_a_later_format_is_refused(twin):
    state = Filter().step(twin.initial, twin.obs[0]).state.assign_attrs(xmmda_step_version=2)
    with pytest.raises(InputError, match="upgrade"):
        Filter().step(twin.initial, twin.obs[1], state=state)


@pytest.mark.parametrize("tiled", [False, True])
def test_earlier_times_of_the_forecast_serve_the_earlier_reports(rng, request, tiled):
    """The forecast rises by 1 a time, so it is right only at each report's own time."""
    if tiled:
        request.getfixturevalue("in_tiles")
    members, obs = one_model(rng)
    forecast = members + xr.DataArray(np.arange(5.0), {"time": TIMES})
    truth = forecast.mean(["model", "member"]).interp(lat=obs.lat, lon=obs.lon).dropna(obs.dims[0])
    reports = truth.interp(time=TIMES[:-1] + np.timedelta64(2, "h"))
    done = Filter(radius=1500, solver="local").step(forecast, reports, obs_error=0.1)
    assert done.innovations.used.all()
    np.testing.assert_allclose(done.innovations.departure, 0, atol=1e-9)
    xr.testing.assert_equal(
        done.restarts.isel(time=slice(4)).drop_vars("member", errors="ignore"), forecast.isel(time=slice(4))
    )
    assert done.analysis.std("member").mean() < 0.9 * done.forecast.std("member").mean()
