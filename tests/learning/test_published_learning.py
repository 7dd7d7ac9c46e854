"""Q and the inflation as the paper learns them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from synthetic import covariance, on_ring

from xmmda import Filter

SITES = 4


def case(rng, times=5):
    members, values = rng.normal(size=(times, 9, SITES)), 2 * rng.normal(size=(times, SITES))
    steps = {"time": np.arange(times)}
    return (
        members,
        values,
        on_ring(members, "time", "member").assign_coords(steps),
        on_ring(values, "time").assign_coords(steps),
    )


def repaired(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 0) @ vectors.T


def excess(members, values):
    innovation = values - members.mean(axis=0)
    return np.outer(innovation, innovation) - 0.25 * np.eye(len(values)) - covariance(members)


def test_full_model_error_is_smoothed_and_repaired(rng):
    members, values, forecast, obs = case(rng)
    expected = 0.1 * np.eye(SITES)
    for ensemble, observed in zip(members, values, strict=True):
        expected = repaired(0.3 * excess(ensemble, observed) + 0.7 * expected)
    errors = Filter.paper(model_error_rate=0.3, obs_error=0.5).fit(forecast, obs)
    assert_allclose(errors.model_error_covariance[0], expected, atol=1e-10)
    assert_allclose(errors.model_error[0], np.diag(expected), atol=1e-10)


@pytest.mark.parametrize("form", ["diagonal", "blocks", "own"])
def test_partial_observations_fit_a_basis_by_least_squares(rng, form):
    members, values, forecast, obs = case(rng, times=1)
    seen = excess(members[0][:, ::2], values[0][::2])
    if form == "diagonal":
        options, estimate = {"model_error": "diagonal"}, np.diag([seen[0, 0], 0.1, seen[1, 1], 0.1])
    elif form == "blocks":
        options, estimate = {"model_error_basis": 2}, np.kron(seen, np.ones((2, 2)))
    else:
        basis = np.array([np.eye(SITES), np.ones((SITES, SITES))])
        fitted = np.linalg.lstsq(basis[:, ::2, ::2].reshape(2, -1).T, seen.ravel())[0]
        options, estimate = {"model_error_basis": basis}, np.tensordot(fitted, basis, 1)
    errors = Filter.paper(model_error_rate=0.2, obs_error=0.5, **options).fit(forecast, obs[:, ::2])
    assert_allclose(
        errors.model_error_covariance[0], repaired(0.2 * estimate + 0.08 * np.eye(SITES)), atol=1e-9
    )


def test_inflation_follows_the_trace_estimate(rng):
    members, values, forecast, obs = case(rng)
    expected = 1.0
    for ensemble, observed in zip(members, values, strict=True):
        estimate = (((observed - ensemble.mean(axis=0)) ** 2).sum() - 0.25 * SITES) / np.trace(
            covariance(ensemble)
        )
        expected = 0.01 * estimate + 0.99 * expected
    chosen = Filter.paper(model_error=None, obs_error=0.5)
    errors = chosen.fit(forecast, obs)
    assert_allclose(errors.inflation, expected)
    assert_allclose(chosen.combine(forecast, errors=errors).var("member"), expected * forecast.var("member"))


def test_a_negative_inflation_estimate_leaves_a_spread(rng):
    _, _, forecast, _ = case(rng, times=20)
    for chosen in (Filter.paper(model_error=None, inflation_rate=0.9), Filter()):
        errors = chosen.fit(forecast, forecast.mean("member"), obs_error=5.0)
        ratio = chosen.combine(forecast, errors=errors).var("member") / forecast.var("member")
        assert ((ratio > 0.005) & (ratio < 1)).all()


def test_static_covariances_are_the_mean_of_the_first_forecasts(rng):
    members, _, forecast, obs = case(rng)
    errors = Filter.paper(model_error=None, radius=None, static_covariance=3).fit(forecast, obs)
    assert_allclose(errors.static_covariance[0], np.mean([covariance(each) for each in members[:3]], axis=0))
