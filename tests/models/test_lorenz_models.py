import pickle

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

from xmmda.exceptions import InputError, OptionError
from xmmda.models import Lorenz63, Lorenz96, TwoScaleLorenz96, WithModelError, twin_experiment

FORCING = np.repeat([8.0, 10.0], 10)


def solved(equations, state, duration):
    return solve_ivp(equations, (0, duration), state, method="DOP853", rtol=1e-11, atol=1e-12).y[:, -1]


def large_scale(_, x):
    return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + FORCING


def ensemble_of(model, size=4):
    state = model.spun_up().expand_dims(member=size)
    return state + 0.01 * np.random.default_rng(0).normal(size=state.shape)


def unchanged(state, start, end):
    return state


def test_lorenz63_solves_its_equations():
    def equations(_, state):
        x, y, z = state
        return [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]

    state = Lorenz63().spun_up()
    assert_allclose(Lorenz63(dt=0.001)(state, 1.0, 1.5), solved(equations, state, 0.5), atol=1e-6)


def test_lorenz96_solves_its_equations_to_fourth_order():
    state = Lorenz96(FORCING).spun_up()
    exact = solved(large_scale, state, 0.2)
    coarse, fine = (float(abs(Lorenz96(FORCING, dt=dt)(state, 0, 0.2) - exact).max()) for dt in (0.01, 0.005))
    assert fine < 1e-5
    assert 13 < coarse / fine < 19


@pytest.mark.slow
def test_two_scales_solve_their_equations():
    h, b, c = 0.9, 10.0, 8.0

    def equations(_, state):
        x, y = state[:20], state[20:]
        dx = large_scale(_, x) - h * c / b * y.reshape(20, 10).sum(axis=1)
        dy = -c * b * np.roll(y, -1) * (np.roll(y, -2) - np.roll(y, 1)) - c * y + h * c / b * np.repeat(x, 10)
        return np.r_[dx, dy]

    def packed(state):
        return np.r_[state.values[:, 0], state.values[:, 1:].ravel()]

    state = TwoScaleLorenz96(FORCING).spun_up()
    result = TwoScaleLorenz96(FORCING, h=h, b=b, c=c, dt=0.0002)(state, 0, 0.05)
    assert_allclose(packed(result), solved(equations, packed(state), 0.05), atol=1e-7)


def test_two_scale_labels():
    state = TwoScaleLorenz96(sites=5, small_scales=2).spun_up()
    assert list(state.kind.values) == ["x", "y", "y"]
    assert_array_equal(state.position[:2], [[0, 4.75, 0.25], [1, 0.75, 1.25]])
    assert state.position.attrs["modulo"] == state.site.attrs["modulo"] == 5


@pytest.mark.slow
def test_one_scale_leaves_the_small_scales_absent():
    state, model = ensemble_of(TwoScaleLorenz96()), Lorenz96(FORCING)
    result = model(state, 0, 0.2)
    xr.testing.assert_identical(result.isel(scale=0), model(state.isel(scale=0), 0, 0.2))
    assert result.isel(scale=slice(1, None)).isnull().all()


def test_lorenz96_has_its_known_climate():
    truth = twin_experiment(Lorenz96(), {"a": 1}, cycles=1000, interval=0.2, obs_error=1).truth
    assert_allclose([truth.mean(), truth.std()], [2.34, 3.64], atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [Lorenz63(), Lorenz96(), TwoScaleLorenz96(), WithModelError(TwoScaleLorenz96(), np.linspace(0, 1, 220))],
)
def test_members_are_independent_in_any_order_of_dimensions(model):
    state = ensemble_of(model).assign_attrs(units="1")
    before = state.copy(deep=True)
    result = model(state, 0, 0.1)
    xr.testing.assert_identical(state, before)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(model))(state.T, 0, 0.1), result.T)
    xr.testing.assert_allclose(model(state[2], 0, 0.1), result[2], atol=1e-12)
    xr.testing.assert_identical(model(state, 3, 3), state)
    assert model(state.astype("f4"), 0, 0.1).dtype == "f4"


def test_rounding_in_the_times_adds_no_step():
    state = Lorenz96().spun_up()
    assert_allclose(Lorenz96()(state, 9998 * 0.2, 9999 * 0.2), Lorenz96()(state, 0, 0.2), atol=1e-9)


def test_misuse_is_named():
    state = Lorenz96().spun_up()
    with pytest.raises(InputError, match="20 values for 40 sites"):
        Lorenz96(FORCING)(state, 0, 1)
    with pytest.raises(InputError, match="needs the dimension 'component'"):
        Lorenz63()(state, 0, 1)
    with pytest.raises(InputError, match="back to 0"):
        Lorenz96()(state, 1, 0)
    with pytest.raises(OptionError, match="positive time step"):
        Lorenz96(dt=0)
    with pytest.raises(OptionError, match="positive semidefinite"):
        WithModelError(Lorenz96(), [[1, 2], [2, 1]])
    with pytest.raises(InputError, match="size 3"):
        WithModelError(Lorenz96(), np.eye(3))(state, 0, 1)


def test_model_error_has_the_prescribed_moments():
    covariance = np.array([[2.0, 1, 0], [1, 0.5, 0], [0, 0, 1]])  # Singular.
    state = xr.DataArray(np.zeros((40_000, 3)), dims=("member", "site"))
    error = WithModelError(unchanged, covariance, bias=[1, 0, -1], shared=False)(state, 0, 1)
    assert_allclose(error.mean("member"), [1, 0, -1], atol=0.03)
    assert_allclose(np.cov(error.T), covariance, atol=0.05)


def test_model_error_depends_on_the_seed_and_the_times_alone():
    state = xr.DataArray(np.zeros((3, 5)), dims=("member", "site"))
    model = WithModelError(unchanged, 1.0)
    first = model(state, 0.3, 0.5)
    assert (first == first[0]).all()
    assert (model(state, 0.5, 0.7) != first).all()
    assert (WithModelError(unchanged, 1.0, seed=1)(state, 0.3, 0.5) != first).all()
    assert_array_equal(model(state, 0.1 + 0.2, 0.5), first)


def test_twin_experiment():
    model, options = Lorenz96(), {"cycles": 200, "interval": 0.2, "obs_error": 0.5}
    twin = twin_experiment(model, {"a": 50, "b": 3}, observed={"site": slice(None, None, 2)}, **options)
    assert dict(twin.obs.sizes) == {"time": 200, "site": 20}
    assert twin.obs.attrs == {"standard_error": 0.5}
    assert twin.obs.site.attrs == {"modulo": 40}
    assert_allclose(twin.truth[8], model(twin.truth[7], 0, 0.2))
    assert_allclose([(twin.obs - twin.truth).std(), (twin.initial - twin.truth[0]).std()], 0.5, rtol=0.05)
    assert twin.initial.dims == ("model", "member", "site")
    assert_array_equal(twin.initial.count("member").isel(site=0), [50, 3])
    xr.testing.assert_identical(twin_experiment(model, {"c": 2}, **options).obs[:, ::2], twin.obs)


@pytest.mark.slow
def test_twin_experiment_with_an_error_for_each_scale():
    error = xr.DataArray([1.0] + [0.1] * 10, dims="scale")
    twin = twin_experiment(TwoScaleLorenz96(), {"a": 2}, cycles=100, interval=0.05, obs_error=error)
    assert_array_equal(twin.obs.coords["standard_error"], error)
    assert_allclose((twin.obs - twin.truth).std(["time", "site"]), error, rtol=0.06)


def test_twin_experiment_with_a_model_of_ones_own():
    options = {"cycles": 3, "interval": 1.0, "obs_error": 0.0}
    twin = twin_experiment(lambda state, *_: 2 * state, {"a": 2}, start=xr.DataArray(1.0), **options)
    assert_array_equal(twin.obs, [1, 2, 4])
    with pytest.raises(OptionError, match="start="):
        twin_experiment(unchanged, {"a": 2}, **options)
    with pytest.raises(OptionError, match="labels of 'site'"):
        twin_experiment(Lorenz96(), {"a": 2}, observed={"place": 1}, **options)
