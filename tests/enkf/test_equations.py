"""The paper's mathematics, against its equations written out."""

from itertools import permutations

import numpy as np
import pytest
import scipy.linalg
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from synthetic import (
    closed_form,
    correlated_models,
    covariance,
    estimate,
    labelled,
    moments,
    on_ring,
    ring_taper,
)

import xmmda
from xmmda import Filter

seeds = st.integers(0, 2**32 - 1)
EXACT = {"atol": 1e-8, "rtol": 0}


def exact(**options):
    return Filter.paper(radius=None, inflation=1.0, **options)


@pytest.mark.slow
@given(seed=seeds, sites=st.integers(1, 5), sizes=st.lists(st.integers(9, 14), min_size=1, max_size=3))
def test_every_method_and_order_gives_the_closed_form(seed, sites, sizes):
    rng = np.random.default_rng(seed)
    models = correlated_models(rng, sites, sizes)
    forecast, values = labelled(models), rng.normal(size=sites)
    obs, picks = on_ring(values)[::2], np.eye(sites)[::2]
    estimates = [estimate(members) for members in models.values()]
    observed = values[::2], 0.25 * np.eye(len(picks)), picks
    for order in permutations(models):
        for method in ("reference", "direct", "superensemble"):
            chosen = exact(method=method, order=order, obs_error=0.5)
            results = chosen.combine(forecast), chosen.assimilate(forecast, obs)
            assert results[0].sizes["member"] == (
                sum(sizes) if method == "superensemble" else len(models[order[0]])
            )
            assert_allclose(moments(results[0])[0], closed_form(estimates)[0], **EXACT)
            if method != "superensemble":
                assert_allclose(moments(results[0])[1], closed_form(estimates)[1], **EXACT)
                for found, expected in zip(
                    moments(results[1]), closed_form([*estimates, observed]), strict=True
                ):
                    assert_allclose(found, expected, **EXACT)


@given(seed=seeds, solver=st.sampled_from(["dense", "local"]), paper=st.booleans())
def test_one_model_is_the_kalman_filter(seed, solver, paper):
    rng = np.random.default_rng(seed)
    members, values = correlated_models(rng, 4, [12])["a"], rng.normal(size=4)
    mean, prior, _ = estimate(members)
    picks = np.eye(4)[1:3]
    gain = prior @ picks.T @ np.linalg.inv(picks @ prior @ picks.T + 0.09 * np.eye(2))
    chosen = (Filter.paper if paper else Filter)(radius=None, solver=solver)
    found = moments(chosen.assimilate(on_ring(members, "member"), on_ring(values)[1:3], obs_error=0.3))
    assert_allclose(found[0], mean + gain @ (values[1:3] - picks @ mean), **EXACT)
    assert_allclose(found[1], (np.eye(4) - gain @ picks) @ prior, **EXACT)


@pytest.mark.slow
@given(seed=seeds, radius=st.sampled_from([None, 1.5]))
def test_matrix_weights_are_the_theorems_and_sum_to_the_identity(seed, radius):
    models = correlated_models(np.random.default_rng(seed), 6, [10, 12, 9])
    taper = 1 if radius is None else ring_taper(6, radius)
    precisions = [np.linalg.inv(taper * covariance(members)) for members in models.values()]
    chosen, forecast = Filter.paper(radius=radius), labelled(models)
    weights = chosen.weights(forecast, matrix=True)
    assert_allclose(weights.sum("model"), np.eye(6), **EXACT)
    assert_allclose(weights, [np.linalg.solve(sum(precisions), each) for each in precisions], **EXACT)
    assert_allclose(chosen.weights(forecast), np.einsum("mii->mi", weights.values), **EXACT)


def square_root_step(members, values, noise, operator, taper):
    """The paper's left-multiplied square-root filter."""
    mean, prior = members.mean(axis=0), taper * covariance(members)
    gain = prior @ operator.T @ np.linalg.inv(operator @ prior @ operator.T + noise)
    root = scipy.linalg.sqrtm(np.eye(len(mean)) - gain @ operator).real
    return mean + gain @ (values - operator @ mean) + (members - mean) @ root.T


@pytest.mark.parametrize("method", ["reference", "superensemble"])
def test_localised_members_follow_the_algorithms(rng, method):
    models, taper = correlated_models(rng, 12, [5, 6, 7]), ring_taper(12, 2)
    parts = []
    for start in list(models)[: 1 if method == "reference" else 3]:
        members = models[start]
        for other in (models[name] for name in models if name != start):
            members = square_root_step(
                members, other.mean(axis=0), taper * covariance(other), np.eye(12), taper
            )
        parts.append(members)
    members, values = np.concatenate(parts), rng.normal(size=12)
    members = members.mean(axis=0) + np.sqrt(1.5) * (members - members.mean(axis=0))
    expected = square_root_step(members, values[::3], 0.25 * np.eye(4), np.eye(12)[::3], taper)
    chosen = Filter.paper(method=method, radius=2, inflation=1.5, obs_error=0.5)
    assert_allclose(chosen.assimilate(labelled(models), on_ring(values)[::3]), expected, atol=1e-7)


def test_direct_is_the_closed_form_of_the_localised_covariances(rng):
    models, taper = correlated_models(rng, 12, [5, 6, 7]), ring_taper(12, 2)
    expected = closed_form([(x, taper * p, g) for x, p, g in map(estimate, models.values())])[0]
    assert_allclose(
        Filter.paper(method="direct", radius=2).combine(labelled(models)).mean("member"), expected, **EXACT
    )


def test_singular_covariances_use_the_pseudoinverse(rng):
    models = correlated_models(rng, 9, [3, 4])
    (x1, p1, _), (x2, p2, _) = map(estimate, models.values())
    gain = p1 @ np.linalg.pinv(p1 + p2, hermitian=True, rtol=1e-10)
    mean, found = moments(exact(method="reference").combine(labelled(models)))
    assert_allclose(mean, x1 + gain @ (x2 - x1), **EXACT)
    assert_allclose(found, (np.eye(9) - gain) @ p1, **EXACT)


@pytest.mark.parametrize("solver", ["dense", "local"])
def test_exact_observations_are_met(rng, solver):
    obs = on_ring(rng.normal(size=6))[::3]
    analysis = Filter(solver=solver, radius=2).assimilate(
        labelled(correlated_models(rng, 6, [8, 9])), obs, obs_error=0
    )
    assert_allclose(analysis.sel(site=obs.site) - obs, 0, atol=2e-3)


def test_a_full_observation_covariance(rng):
    models, values = correlated_models(rng, 3, [9, 9]), rng.normal(size=3)
    noise = np.array([[1, 0.5, 0.2], [0.5, 1, 0.5], [0.2, 0.5, 1]])
    found = moments(
        exact(method="reference", obs_covariance=noise).assimilate(labelled(models), on_ring(values))
    )
    expected = closed_form([*map(estimate, models.values()), (values, noise, np.eye(3))])
    assert_allclose(found[0], expected[0], **EXACT)
    assert_allclose(found[1], expected[1], **EXACT)


@pytest.mark.parametrize("method", ["reference", "superensemble"])
def test_a_model_that_lacks_some_sites_speaks_through_a_selection(rng, method):
    models = correlated_models(rng, 5, [10, 11])
    expected = closed_form([estimate(models["a"]), estimate(models["b"][:, :3], np.eye(5)[:3])])[0]
    models["b"][:, 3:] = np.nan
    for order in ("ab", "ba"):
        assert_allclose(
            exact(method=method, order=list(order)).combine(labelled(models)).mean("member"),
            expected,
            **EXACT,
        )


@pytest.mark.parametrize("method", ["reference", "superensemble"])
@pytest.mark.parametrize("rows", [2, 4])
def test_a_users_map_between_spaces(rng, method, rows):
    fine, other, matrix = (
        correlated_models(rng, 4, [12])["a"],
        rng.normal(size=(10, rows)),
        rng.normal(size=(rows, 4)),
    )
    operator = xr.DataArray(matrix, dims=("mode", "site"))
    forecast = xr.DataTree.from_dict(
        {
            "fine": on_ring(fine, "member").to_dataset(),
            "modes": xr.Dataset({"x": (("member", "mode"), other)}),
        }
    )
    maps = {"modes": lambda state: state.map(lambda x: xr.dot(x, operator) + 1)}
    result = exact(method=method, maps=maps).combine(forecast)
    assert_allclose(
        result.x.mean("member"), closed_form([estimate(fine), estimate(other - 1, matrix)])[0], atol=1e-7
    )
    assert result.mmda.split(forecast, maps=maps)["modes"].x.shape == other.shape


@pytest.mark.parametrize("solver", ["dense", "local"])
def test_a_nonlinear_observation_operator_uses_the_members_own_covariances(rng, solver):
    members, values = correlated_models(rng, 3, [30])["a"], rng.normal(size=3) ** 2
    joint = covariance(np.hstack([members, members**2]))
    expected = members.mean(axis=0) + joint[:3, 3:] @ np.linalg.solve(
        joint[3:, 3:] + np.eye(3), values - (members**2).mean(axis=0)
    )
    chosen = exact(obs_operator=lambda state: state**2, obs_error=1.0, solver=solver)
    assert_allclose(
        chosen.assimilate(on_ring(members, "member"), on_ring(values)).mean("member"), expected, **EXACT
    )


@pytest.mark.parametrize("solver", ["dense", "local"])
def test_a_linear_function_equals_the_operator_from_coordinates(rng, solver):
    forecast, obs = labelled(correlated_models(rng, 12, [6, 6])), on_ring(rng.normal(size=12))[::2]
    plain = Filter(radius=2, solver=solver).assimilate(forecast, obs, obs_error=0.5)
    doubled = Filter(radius=2, solver=solver, obs_operator=lambda x: 2 * x).assimilate(
        forecast, 2 * obs, obs_error=1.0
    )
    assert_allclose(doubled, plain, atol=1e-7)


def test_static_covariances_replace_the_ensembles_own(rng):
    models, values = correlated_models(rng, 4, [3, 3]), rng.normal(size=4)
    static = {name: covariance(rng.normal(size=(9, 4))) for name in models}
    estimates = [(models[name].mean(axis=0), static[name], np.eye(4)) for name in models]
    analysis = exact(static_covariance=static, obs_error=1.0).assimilate(labelled(models), on_ring(values))
    assert_allclose(
        analysis.mean("member"), closed_form([*estimates, (values, np.eye(4), np.eye(4))])[0], **EXACT
    )


def test_pooling_keeps_the_members_as_they_are(rng):
    models = correlated_models(rng, 3, [4, 1, 6])
    pooled = labelled(models).mmda.combine(method="pooled")
    assert_allclose(pooled, np.concatenate(list(models.values())), atol=1e-12)
    assert "".join(pooled.source_model.values) == "aaaabcccccc"


def test_given_model_error_is_added_to_the_members(rng):
    members, error = rng.normal(size=(4000, 3)), np.array([[2, 1, 0], [1, 2, 0], [0, 0, 0.0]])
    found = moments(exact(model_error=error).combine(on_ring(members, "member")))[1]
    assert_allclose(found, covariance(members) + error, atol=0.2)
    centred = exact(model_error=error, centred_noise=True).combine(on_ring(members, "member"))
    assert_allclose(moments(centred)[0], members.mean(axis=0), atol=1e-12)
    assert_allclose(np.diag(moments(centred)[1]), np.diag(covariance(members) + error))


@pytest.mark.parametrize("size", [3, 40])
def test_redrawn_members_keep_the_moments(rng, size):
    forecast = labelled(correlated_models(rng, 4, [9, 9]))
    for make in (Filter, Filter.paper):
        (mean, full), redrawn = moments(make().combine(forecast)), make(members=size).combine(forecast)
        assert redrawn.sizes["member"] == size
        assert_allclose(moments(redrawn)[0], mean)
        assert_allclose(np.diag(moments(redrawn)[1]), np.diag(full))
    assert np.allclose(moments(redrawn)[1], full) == (size > 18)


def test_an_observed_variable_corrects_an_unobserved_one(rng):
    members = rng.normal(size=(20, 5))
    forecast = xr.Dataset({"t": on_ring(members, "member"), "u": on_ring(-2 * members, "member")})
    for solver in ("dense", "local"):
        for coupling in (1, 0):
            chosen = xmmda.Filter(radius=1, solver=solver, cross_variable=coupling, obs_error=0.5)
            change = (chosen.assimilate(forecast, on_ring(np.ones(5)).rename("t")) - forecast).mean("member")
            assert (change.t > 0.3).all()
            assert_allclose(change.u, -2 * coupling * change.t, atol=1e-6)
