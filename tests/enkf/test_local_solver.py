"""The local solver and its geometry."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from synthetic import (
    closed_form,
    correlated_models,
    estimate,
    gaspari_cohn,
    globe,
    labelled,
    on_ring,
    ring_taper,
    smooth,
)

from xmmda import Filter, OptionError


def letkf(members, seen, values, variance, tapers):
    """Hunt et al. (2007), point by point, with an eigendecomposition."""
    size, analysis = len(members), members.copy()
    anomalies, departures = seen - seen.mean(axis=0), values - seen.mean(axis=0)
    for i, taper in enumerate(tapers):
        weighted = anomalies * taper / variance
        w, v = np.linalg.eigh((size - 1) * np.eye(size) + weighted @ anomalies.T)
        own = members[:, i] - members[:, i].mean()
        analysis[:, i] += (
            own @ (v / w @ v.T) @ weighted @ departures + v * np.sqrt((size - 1) / w) @ v.T @ own - own
        )
    return analysis


@pytest.mark.parametrize(
    ("size", "error"),
    [(10, 0.5), *(pytest.param(100, error, marks=pytest.mark.slow) for error in (1.0, 0.003))],
)
def test_the_analysis_is_the_letkf(rng, size, error):
    members, values = rng.normal(size=(size, 150)), rng.normal(size=150)
    expected = letkf(members, members, values, error**2, ring_taper(150, 30))
    found = Filter.paper(solver="local", radius=30).assimilate(
        on_ring(members, "member"), on_ring(values), obs_error=error
    )
    assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("levels", [2, 30])
def test_a_column_of_few_or_many_levels_gets_the_letkf(rng, levels):
    members, values = rng.normal(size=(8, levels, 60)), rng.normal(size=25)
    forecast = on_ring(members, "member", "level").assign_coords(level=np.arange(levels))
    tapers = np.tile(ring_taper(60, 4)[:, :25], (levels, 1))
    expected = letkf(members.reshape(8, -1), members[:, 1, :25], values, 0.25, tapers)
    found = Filter.paper(solver="local", radius=4).assimilate(
        forecast, forecast[0, 1:2, :25].copy(data=values[None]), obs_error=0.5
    )
    assert_allclose(found.values.reshape(8, -1), expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("error", "unit"), [(1.0, 1.0), (0.2, 1e-30), (0.02, 1.0), (1e-3, 1e12)])
def test_a_large_state_keeps_its_accuracy_in_single_precision(rng, monkeypatch, error, unit):
    """Every other observation is ordinary, and those on half of the ring have the given error."""
    monkeypatch.setattr("xmmda.enkf.local._LARGE_STATE", 0)
    members, values = rng.normal(size=(30, 200)), rng.normal(size=200)
    errors = np.where((np.arange(200) < 100) & (np.arange(200) % 2 == 0), error, 1.0)
    expected = letkf(members, members, values, errors**2, ring_taper(200, 10))
    found = Filter.paper(solver="local", radius=10).assimilate(
        on_ring(members * unit, "member"), on_ring(values * unit), obs_error=on_ring(errors * unit)
    )
    assert_allclose(found / unit, expected, atol=1e-5)


def test_variables_on_the_same_levels_get_the_letkf_with_a_vertical_taper(rng):
    members, values = rng.normal(size=(3, 9, 4, 50)), rng.normal(size=50)
    fields = [on_ring(each, "member", "level").assign_coords(level=np.arange(4)) for each in members]
    obs = fields[0][0, 1:2].copy(data=values[None]).rename("a")
    found = Filter.paper(solver="local", radius={"horizontal": 4, "level": 1.5}).assimilate(
        xr.Dataset(dict(zip("abc", fields, strict=True))), obs, obs_error=0.5
    )
    tapers = np.kron(gaspari_cohn((np.arange(4)[:, None] - 1) / 1.5), ring_taper(50, 4))
    for name, own in zip("abc", members, strict=True):
        expected = letkf(own.reshape(9, -1), members[0, :, 1], values, 0.25, tapers)
        assert_allclose(found[name].values.reshape(9, -1), expected, atol=1e-6)


def test_a_given_taper_multiplies_the_covariance(rng):
    members, values = rng.normal(size=(6, 12)), rng.normal(size=12)
    taper = (np.arange(12)[:, None] // 3 == np.arange(12) // 3) * 0.7 + 0.3 * np.eye(12)
    covariance, mean = taper * np.cov(members.T), members.mean(axis=0)
    expected = mean + covariance @ np.linalg.solve(covariance + np.eye(12), values - mean)
    arguments = on_ring(members, "member"), on_ring(values)
    assert_allclose(Filter.paper(taper=taper).assimilate(*arguments, obs_error=1).mean("member"), expected)
    for wrong, cause in [
        (2 * taper, "ones on its diagonal"),
        (taper[1:, 1:], "12 by 12"),
        (2 - taper, "semidefinite"),
    ]:
        with pytest.raises(OptionError, match=cause):
            Filter.paper(taper=wrong).assimilate(*arguments, obs_error=1)


def test_distances_are_on_the_sphere_at_the_poles_and_the_date_line(rng):
    forecast, _ = globe(rng, models=1, members=8)
    places = {
        "lat": xr.DataArray([80, -90, 0, 10], dims="station"),
        "lon": xr.DataArray([0, 0, 350, 180], dims="station"),
    }
    seen = forecast[0].sel(places)
    obs = seen.mean("member").drop_vars("model") + 1
    phi, lam = (np.radians(each.values.ravel()) for each in xr.broadcast(forecast.lat, forecast.lon))
    phi0, lam0 = np.radians(obs.lat.values), np.radians(obs.lon.values)
    cosine = np.outer(np.sin(phi), np.sin(phi0)) + np.outer(np.cos(phi), np.cos(phi0)) * np.cos(
        lam[:, None] - lam0
    )
    chords = 6371 * np.sqrt(np.maximum(2 - 2 * cosine, 0))
    expected = letkf(
        forecast.values.reshape(8, -1), seen.values, obs.values, 0.25, gaspari_cohn(chords / 1500)
    )
    found = Filter.paper(solver="local", radius=1500).assimilate(forecast, obs, obs_error=0.5)
    assert_allclose(found.values.reshape(8, -1), expected, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["dense", "local"])
def test_a_radius_for_each_dimension_or_variable(rng, solver):
    shared = xr.DataArray(rng.normal(size=10), dims="member")
    field = shared * xr.DataArray(
        np.ones((7, 7, 4)), {"x": range(7), "y": range(7), "level": [0, 10, 20, 30]}
    )
    forecast, obs = (
        xr.Dataset({"t": field, "u": field}),
        (field.mean("member") + 1).isel(x=[0], y=[0], level=[0]).rename("t"),
    )

    def reach(radius):
        moved = (
            abs(forecast.mmda.assimilate(obs, obs_error=1, radius=radius, solver=solver) - forecast).mean(
                "member"
            )
            > 2e-3
        )
        return {
            name: [int(moved[name].any(set(moved.dims) - {d}).sum()) for d in ("x", "y", "level")]
            for name in moved
        }

    assert reach({"x": 1, "y": 2, "level": 10}) == {"t": [2, 4, 2], "u": [2, 4, 2]}
    assert reach({"x": 1})["t"] == [2, 7, 4]
    wider = reach({"t": 1, "u": 3})
    assert wider["t"][0] < wider["u"][0]


def test_a_patch_that_holds_the_whole_state_gives_the_closed_form(rng):
    models = correlated_models(rng, 5, [12, 14, 11])
    mean, covariance = closed_form([estimate(members) for members in models.values()])
    found = Filter.paper(solver="local", radius=None, method="reference").combine(labelled(models))
    assert_allclose(found.mean("member"), mean, atol=1e-7)
    assert_allclose(found.var("member", ddof=1), np.diag(covariance), atol=1e-7)


def test_weights_reach_across_variables(rng):
    models = correlated_models(rng, 2, [12, 14])
    forecast = labelled(models).assign_coords(site=["t", "u"]).to_dataset("site")
    found = Filter.paper(solver="local").combine(forecast).mean("member").to_dataarray()
    assert_allclose(found, closed_form([estimate(members) for members in models.values()])[0], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("make", [Filter, Filter.paper])
def test_identical_models_share_the_weight_on_a_smooth_field(rng, make):
    forecast = xr.DataArray(
        smooth(rng, 3, 2, 20, 64, 64), {"model": ["a", "b"]}, ("model", "member", "y", "x")
    )
    chosen = make(solver="local", radius=8)
    assert_allclose(chosen.weights(forecast).mean(["y", "x"]), 0.5, atol=0.05)
    nudged = chosen.combine(forecast + xr.DataArray([0, 1], dims="model")) - chosen.combine(forecast)
    assert 0.45 < nudged.mean() < 0.55


@pytest.mark.slow
def test_compact_model_error_is_sampled_with_its_correlation(rng):
    truth = xr.DataArray(smooth(rng, 3, 30, 32, 32), {"time": range(30)}, ("time", "y", "x"))
    forecast = xr.zeros_like(truth).expand_dims(member=1)
    members = forecast[:, -1].mmda.combine(errors=forecast.mmda.fit(truth, bias=None), bias=None, members=20)
    anomalies = members - members.mean("member")
    assert xr.corr(anomalies, anomalies.shift(x=2)) > 0.75
    assert abs(xr.corr(anomalies, anomalies.shift(x=12))) < 0.25


@pytest.mark.slow
def test_the_automatic_radius_follows_the_ensembles_correlations(rng):
    def chosen(width):
        forecast = xr.DataArray(smooth(rng, width, 30, 64, 64), dims=("member", "y", "x"))
        return forecast.mmda.assimilate(
            forecast[0, ::8, ::8].assign_coords(y=range(0, 64, 8), x=range(0, 64, 8)), obs_error=1
        ).mmda_radius

    assert 2 * chosen(1) < chosen(3) < 5 * chosen(1)
