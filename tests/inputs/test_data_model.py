"""Labels, absent values and bad input."""

import numpy as np
import pytest
import xarray as xr
import xskillscore
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from synthetic import correlated_models, globe, history, labelled, moments, on_ring

import xmmda
from xmmda import Filter

FILTERS = [
    Filter(),
    Filter(solver="local"),
    Filter.paper(radius=2),
    Filter.paper(radius=2, solver="local", method="reference"),
]


def test_results_keep_the_inputs_labels_and_leave_it_alone(rng):
    forecast, obs = history(rng, times=3)
    forecast = forecast.astype("float32").transpose("site", "member", "model", "time").assign_attrs(units="K")
    forecast = forecast.assign_coords(height=("site", np.arange(6.0)))
    before = forecast.copy(deep=True)
    analysis = forecast.mmda.assimilate(obs, obs_error=1)
    assert (analysis.dims, analysis.dtype, analysis.name) == (("site", "member", "time"), np.float32, "x")
    assert analysis.attrs["units"] == "K"
    xr.testing.assert_identical(analysis.height, forecast.height)
    xr.testing.assert_identical(forecast, before)
    assert xskillscore.rank_histogram(obs, analysis).sum() == obs.size
    assert isinstance(forecast.to_dataset().mmda.combine(), xr.Dataset)
    assert forecast.rename(None).mmda.combine().name is None


@pytest.mark.slow
@given(order=st.permutations(["model", "member", "lat", "lon"]), paper=st.booleans())
def test_the_order_of_dimensions_does_not_matter(order, paper):
    forecast, obs = globe(np.random.default_rng(0), step=30, stations=20)
    chosen = (Filter.paper if paper else Filter)(model_error=0.3)
    expected = chosen.assimilate(forecast, obs)
    found = chosen.assimilate(forecast.transpose(*order), obs)
    assert found.dims == tuple(dim for dim in order if dim != "model")
    assert_allclose(found.transpose(*expected.dims), expected, atol=1e-10)


def test_the_seed_decides_the_noise(rng):
    forecast = labelled(correlated_models(rng, 4, [5, 5]))
    same, again, other = (forecast.mmda.combine(model_error=1.0, seed=seed) for seed in (1, 1, 2))
    assert same.equals(again)
    assert not np.allclose(same, other)


@pytest.mark.slow
@pytest.mark.parametrize("chosen", FILTERS)
def test_the_others_carry_the_result_where_a_model_is_absent(rng, chosen):
    forecast, obs = history(rng, times=4, sites=12)
    forecast[0, 1] = np.nan
    forecast[1, :, :, :3] = np.nan
    forecast[2, 2, 5:] = np.nan
    forecast[..., 11] = np.nan
    errors = chosen.fit(forecast, obs)
    for result in (chosen.combine(forecast), chosen.assimilate(forecast, obs, errors=errors, obs_error=1)):
        assert (result.isnull() == (result.site == 11)).all()
        assert (result[..., :11].std("member") > 0).all()
    weights = chosen.weights(forecast, errors=errors)[..., :11]
    assert_allclose(weights.sum("model"), 1, atol=1e-6)
    assert_allclose(weights[0, 1], 0, atol=1e-12)
    assert_allclose(weights[1, :, :3], 0, atol=1e-12)
    assert_allclose(
        chosen.combine(forecast)[1].mean("member"), chosen.combine(forecast[1:])[1].mean("member"), atol=1e-9
    )


def test_members_missing_at_one_time_are_counted_out(rng):
    forecast, _ = history(rng, times=2, sites=3, members=10)
    forecast[1, 0, 6:] = np.nan
    chosen = Filter.paper(radius=None, method="reference")
    for found, expected in zip(
        moments(chosen.combine(forecast)[0]), moments(chosen.combine(forecast[:, 0])), strict=True
    ):
        assert_allclose(found, expected)


@pytest.mark.parametrize("chosen", FILTERS)
@pytest.mark.parametrize("sizes", [(1, 8), (1, 1, 1)])
def test_a_model_with_one_member_is_not_trusted_without_limit(rng, chosen, sizes):
    forecast = labelled(correlated_models(rng, 9, sizes))
    assert 0.1 < chosen.weights(forecast)[0].mean() < 0.7
    assert np.isfinite(chosen.combine(forecast)).all()


@pytest.mark.slow
def test_one_deterministic_model_gains_a_calibrated_spread(rng):
    forecast, obs = history(rng, times=80, errors=(2,), biases=(1,), members=1, spread=0)
    hindcast = forecast.mmda.backtest(obs, members=30)[40:]
    scores = xmmda.verify(hindcast, obs)
    assert_allclose(scores.spread, scores.rmse, rtol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("chosen", FILTERS)
def test_zero_spread_gives_finite_results(rng, chosen):
    forecast, obs = history(rng, times=5)
    forecast[0], forecast[..., :2], obs[:, :2] = 0.0, 0.0, 0.0
    result = chosen.assimilate(forecast, obs, errors=chosen.fit(forecast, obs), obs_error=0.5)
    assert np.isfinite(result).all()
    assert np.isfinite(chosen.assimilate(forecast, obs, obs_error=0)).all()
    assert Filter().weights(forecast)[0].max() < 0.7


def test_without_a_history_the_spread_shows_the_disagreement(rng):
    forecast, _ = history(rng, times=1, errors=(0, 0), biases=(0, 0))
    apart = forecast + xr.DataArray([-4, 4], dims="model")
    assert forecast.mmda.combine().std("member").max() < 1
    assert apart.mmda.combine().std("member").min() > 3


def test_fixed_inflation_multiplies_the_covariance(rng):
    forecast, _ = history(rng, times=1)
    assert_allclose(
        forecast.mmda.combine(inflation=4).std("member"), 2 * forecast.mmda.combine(inflation=1).std("member")
    )


def test_bounds_hold_without_moving_the_mean(rng):
    forecast = labelled({name: np.abs(rng.normal(size=(20, 8))) for name in "ab"})
    free, bounded = forecast.mmda.combine(inflation=9), forecast.mmda.combine(inflation=9, bounds=(0, None))
    assert free.min() < 0
    assert bounded.min() == 0
    assert_allclose(bounded.mean("member"), free.mean("member"), atol=1e-9)
    pushed = forecast.to_dataset().mmda.assimilate(
        on_ring(np.full(8, -3.0)), obs_error=0.1, bounds={"x": (0, 5)}
    )
    assert pushed.x.min() == 0


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"method": "reference"}, {"members": 4}])
@pytest.mark.parametrize("lazy", [False, True])
def test_split_gives_each_model_its_own_members(rng, options, lazy):
    models = correlated_models(rng, 5, [6, 9, 3])
    models["b"][:, 0] = np.nan
    forecast = labelled(models).chunk() if lazy else labelled(models)
    analysis = forecast.mmda.assimilate(on_ring(np.zeros(5)), obs_error=1, **options)
    restart = analysis.mmda.split(forecast)
    assert (restart.chunks is not None) == lazy
    xr.testing.assert_equal(restart.isnull(), forecast.isnull())
    if options:
        assert_allclose(restart.mean("member")[:, 1:] - analysis.mean("member")[1:], 0, atol=1e-12)
    else:
        assert_allclose(restart.sel(model="c")[:3], analysis[15:])


def test_variables_on_different_dimensions_form_one_state(rng):
    forecast, obs = globe(rng, step=30, stations=20)
    data = xr.Dataset(
        {
            "t": forecast,
            "q": forecast * xr.DataArray([1, 2], {"level": [850, 500]}),
            "index": forecast.mean(["lat", "lon"]),
        }
    )
    for solver in ("dense", "local"):
        analysis = data.mmda.assimilate(obs, solver=solver, radius=3000)
        assert_allclose(analysis.q.sel(level=500), 2 * analysis.t, atol=1e-5)
        assert analysis["index"].notnull().all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"raduis": 3}, "did you mean 'radius'"),
        ({"method": "best"}, "'superensemble'"),
        ({"radius": -1}, "positive"),
        ({"radius": {"height": 1}}, "choose from"),
        ({"obs_error": -1}, "not negative"),
        ({"reference": "z"}, "no model 'z'"),
        ({"order": ["a"]}, "leaves out"),
        ({"inflation": 0}, "positive"),
        ({"members": 2.5}, "whole number"),
        ({"bounds": (1, 0)}, "low below high"),
        ({"bounds": {"y": (0, 1)}}, "variables are"),
        ({"model_error": -1.0}, "not negative"),
        ({"model_error": -np.eye(6)}, "not a covariance"),
        ({"model_error_basis": 2, "solver": "local"}, "solver='dense'"),
    ],
)
def test_bad_options_are_named(rng, options, cause):
    forecast, obs = history(rng, times=1)
    with pytest.raises(xmmda.OptionError, match=cause):
        forecast.mmda.assimilate(obs, **{"obs_error": 1} | options)


def test_bad_data_are_named(rng):
    forecast, obs = history(rng, times=3)
    sound = obs.assign_attrs(standard_error=1)
    for data, observed, cause in [
        (forecast, obs, "obs_error="),
        (forecast, obs.assign_attrs(standard_error=-1), "negative"),
        (forecast[0, :, 0].drop_vars(["model", "member"], errors="ignore"), sound, "member"),
        (forecast, sound.rename(site="place"), "site"),
        (forecast, sound.assign_coords(time=obs.time + np.timedelta64(900, "D")), "2022"),
        (forecast, sound.isel(time=0, drop=True), "no 'time'"),
        (forecast[:, :0], sound, "no forecasts"),
    ]:
        with pytest.raises(xmmda.InputError, match=cause):
            data.mmda.assimilate(observed)


@pytest.mark.parametrize("modulo", [-6, np.inf, np.nan])
def test_an_impossible_period_is_refused(rng, modulo):
    forecast, obs = history(rng, times=1)
    forecast["site"].attrs["modulo"] = modulo
    with pytest.raises(xmmda.InputError, match=f"'site' has modulo={modulo}"):
        forecast.mmda.assimilate(obs, obs_error=1)
    with pytest.raises(xmmda.InputError, match=f"'site' has modulo={modulo}"):
        xmmda.regridder(forecast, forecast.isel(site=[1, 3]))


@pytest.mark.parametrize("modulo", [" ", 0])
def test_a_modulo_that_states_no_period_is_ignored(rng, modulo):
    forecast = history(rng, times=1)[0]
    line, marked = (
        forecast.assign_coords(site=("site", np.arange(6), attrs)) for attrs in ({}, {"modulo": modulo})
    )
    xr.testing.assert_equal(marked.mmda.combine(radius=1), line.mmda.combine(radius=1))


def test_the_dense_solver_refuses_a_large_state_at_once():
    with pytest.raises(xmmda.LimitError, match="solver='local'"):
        on_ring(np.zeros((3, 20_000)), "member").mmda.combine(solver="dense")
