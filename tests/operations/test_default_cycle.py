"""What the default does, with no option, where a filter is usually tuned."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xmmda
from xmmda import Filter
from xmmda.models import Lorenz96, ShallowWater, twin_experiment

SITES = 20


def twin(names, cycles=120, members=12, **settings):
    settings = {"interval": 0.05, "obs_error": 1.0} | settings
    return twin_experiment(Lorenz96(sites=SITES), dict.fromkeys(names, members), cycles=cycles, **settings)


def rmse(analysis, truth):
    return float(np.sqrt(((analysis.mean("member") - truth) ** 2)[len(truth) // 2 :].mean()))


@pytest.mark.slow
def test_a_perfect_model_is_left_alone():
    case, models = twin("a"), {"a": Lorenz96()}
    run = Filter().cycle(models, case.initial, case.obs)
    tuned = Filter(inflation=1.05, radius=6, bias=None, model_error=None).cycle(
        models, case.initial, case.obs
    )
    assert rmse(run.analysis, case.truth) < 1.25 * rmse(tuned.analysis, case.truth)
    assert abs(run.errors.bias).max() < 0.01
    assert run.history.inflation[60:].mean() < 1.15


@pytest.mark.slow
def test_a_wrong_forcing_is_found_as_bias_even_between_the_observations():
    case = twin("a", obs_error=0.3, observed={"site": slice(None, None, 2)})
    wrong = Lorenz96(forcing=10)
    run, blind = (each.cycle({"a": wrong}, case.initial, case.obs) for each in (Filter(), Filter(bias=None)))
    states = case.truth.rename(time="member")
    drift = (wrong(states, 0, 0.05) - Lorenz96()(states, 0, 0.05)).mean()
    assert_allclose(run.errors.bias, drift, rtol=0.25)
    assert rmse(run.analysis, case.truth) < 0.55 * rmse(blind.analysis, case.truth)


@pytest.mark.slow
def test_what_no_observation_informs_does_not_grow(rng):
    """The model neither damps nor uses ``idle``, and is so wrong that the inflation is at its largest."""
    case, model = twin("a", cycles=80), Lorenz96(forcing=3)
    initial = xr.Dataset(
        {"x": case.initial, "idle": case.initial.copy(data=rng.normal(size=case.initial.shape))}
    )

    def step(state, start, end):
        return state.assign(x=model(state.x, start, end), idle=state.idle.roll(site=1))

    run = Filter(bias=None, model_error=None).cycle({"a": step}, initial, case.obs.rename("x"))
    assert run.history.inflation.mean() > 1.1
    assert run.analysis.idle.std("member").mean("site").max() < 1.2


@pytest.mark.slow
@pytest.mark.parametrize("poor", [lambda state, *_: state, lambda state, *_: 0.5 * state + 3])
def test_a_useless_model_is_harmless(poor):
    case = twin("ab", cycles=100)
    both = Filter().cycle({"a": Lorenz96(), "b": poor}, case.initial, case.obs)
    alone = Filter().cycle({"a": Lorenz96()}, case.initial.sel(model=["a"]), case.obs)
    assert abs(both.history.weight.sel(model="b")[-1]) < 0.05
    assert rmse(both.analysis, case.truth) < 1.3 * rmse(alone.analysis, case.truth)


@pytest.mark.slow
@pytest.mark.parametrize("members", [1, 10])
def test_a_model_that_forgets_its_spread_gets_model_error(rng, members):
    """For a damped random walk, the Kalman filter's error is known."""
    truth = np.zeros((100, SITES))
    for k in range(1, len(truth)):
        truth[k] = 0.5 * truth[k - 1] + rng.normal(size=SITES)
    truth = xr.DataArray(truth, {"time": np.arange(100.0), "site": np.arange(SITES)})
    initial = truth.isel(time=0, drop=True).expand_dims(model=["a"], member=members)
    obs = truth + rng.normal(size=truth.shape)
    run = Filter().cycle({"a": lambda state, *_: 0.5 * state}, initial, obs, obs_error=1.0)
    variance = 1.0
    for _ in range(20):
        variance = 1 / (1 / (0.25 * variance + 1) + 1)
    assert rmse(run.analysis, truth) < 1.25 * np.sqrt(variance)


@pytest.mark.slow
def test_a_parameter_is_estimated_and_not_taken_for_bias(rng):
    case = twin("a", members=15, obs_error=0.5)
    initial = xr.Dataset({"x": case.initial, "forcing": (("model", "member"), rng.normal(10, 1, (1, 15)))})

    def step(state, start, end):
        return state.assign(
            x=Lorenz96(forcing=0)(state.x + 0.025 * state.forcing, start, end) + 0.025 * state.forcing
        )

    run = Filter().cycle({"a": step}, initial, case.obs.rename("x"))
    assert float(run.analysis.forcing[-1].mean()) == pytest.approx(8, abs=0.25)
    assert not run.errors.bias_x.any()


def test_members_that_a_model_leaves_dry_stay_dry(rng):
    rain = xr.DataArray(np.maximum(rng.normal(size=(2, 10, SITES)), 0), dims=("model", "member", "site"))
    rain = rain.assign_coords(model=["a", "b"], site=np.arange(SITES))
    obs = xr.DataArray(np.ones((8, 2)), {"time": np.arange(8.0), "site": [0, 1]})
    models = {"a": lambda state, *_: 1.02 * state, "b": lambda state, *_: 0.98 * state}
    run = Filter(bounds=(0, None), radius=2).cycle(models, rain, obs, obs_error=0.3)
    assert run.analysis.min() == 0
    assert not run.analysis[-1].values[:, 10:][rain.values.reshape(20, -1)[:, 10:] == 0].any()


@pytest.mark.slow
def test_heights_correct_the_winds_of_two_shallow_water_models_in_balance(rng):
    world = ShallowWater(points=16)
    models = {"a": ShallowWater(points=16, jet=45), "b": ShallowWater(points=16, jet=60)}
    states = [world.spun_up()]
    for hours in [48] * 20 + [6] * 24:
        states.append(world(states[-1], 0, hours))
    climate, truth = (
        xr.concat(states[:20], "member"),
        xr.concat(states[20:], "time").assign_coords(time=np.arange(25) * 6.0),
    )
    members = truth.isel(time=0, drop=True) + 0.3 * (climate - climate.mean("member") + states[0] - states[1])
    initial = xmmda.ensembles(
        {"a": members.isel(member=slice(10)), "b": members.isel(member=slice(10, None))}
    )
    obs = truth.h[:, ::2, ::2] + 0.3 * rng.normal(size=(25, 8, 8))
    run = Filter(solver="local").cycle(models, initial, obs, obs_error=0.3)

    mean, true = run.analysis.isel(time=-1).mean("member"), truth.isel(time=-1)
    error = float((mean.v - true.v).std())
    assert error < 0.5 * (members.v.mean("member") - truth.v[0]).std()
    assert run.analysis.v[-1].std("member").mean() > 0.4 * error
    ours, theirs = (s.u.roll(x=-1) - s.u.roll(x=1) + s.v.roll(y=-1) - s.v.roll(y=1) for s in (mean, true))
    assert ours.std() < 2 * theirs.std()
