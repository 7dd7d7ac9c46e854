import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from scipy.ndimage import gaussian_filter1d

import xmmda
from xmmda.kernels.bounds import uncensored_reports
from xmmda.kernels.fitting.likelihood import localised_likelihoods

SOLVERS = pytest.mark.parametrize("solver", ["dense", "local"])


def smooth(rng, *shape, width=4):
    fields = gaussian_filter1d(rng.normal(size=shape), width, mode="wrap")
    return fields / fields.std()


def on_ring(values, *dims):
    size = values.shape[-1]
    return xr.DataArray(values, {"site": ("site", np.arange(size), {"modulo": size})}, (*dims, "site"))


@pytest.mark.slow
@SOLVERS
@pytest.mark.parametrize("sign", [1, -1])
def test_dry_members_stay_dry_unless_it_is_seen_to_rain(rng, solver, sign):
    members = np.maximum(smooth(rng, 2, 20, 60) * [[[1.0]], [[2.0]]] - 0.3, 0)
    forecast, bounds = on_ring(sign * members, "model", "member"), (0, None)[::sign]
    obs = xr.DataArray(sign * np.array([0.0, 3.0]), {"site": [10, 30]})
    analysis = sign * forecast.mmda.assimilate(obs, obs_error=0.1, radius=4, bounds=bounds, solver=solver)
    is_dry, was_dry = analysis.values == 0, members.reshape(40, -1) == 0
    assert analysis.min() == 0
    assert is_dry[:, 10].mean() > 0.8
    assert is_dry[:, 8:13][was_dry[:, 8:13]].mean() > 0.95
    assert is_dry[:, 40:][was_dry[:, 40:]].all()
    assert_allclose(analysis.sel(site=30), 3, atol=0.4)


def test_the_update_of_rain_is_close_to_the_censored_normal_posterior(rng):
    latent = rng.multivariate_normal([0.2, 0], [[1, 0.8], [0.8, 1]], 400_000)
    rain = np.maximum(latent, 0)
    forecast = xr.DataArray(rain[:2000], {"site": [0, 1]}, ("member", "site"))
    for seen in 0.0, 1.5:
        obs = xr.DataArray([seen], {"site": [0]})
        analysis = forecast.mmda.assimilate(obs, obs_error=0.1, radius=None, bounds=(0, None)).sel(site=1)
        exact = rain[np.abs(rain[:, 0] - seen) < 0.05, 1]
        assert float((analysis == 0).mean()) == pytest.approx((exact == 0).mean(), abs=0.06)
        # Dry members all stand at one latent value, which weakens the correlation a little.
        assert float(analysis.mean()) == pytest.approx(exact.mean(), abs=0.25)


def test_a_report_on_a_bound_gives_the_moments_of_the_truncated_normal():
    mean, variance, zero = np.array([-1.0, 0.0, 2.0]), np.array([1.0, 4.0, 0.5]), np.zeros(3)
    values, noise = uncensored_reports(zero, zero, mean, variance, zero, zero + np.inf)
    gain = variance / (variance + noise)
    expected = stats.truncnorm(-np.inf, -mean / variance**0.5, mean, variance**0.5)
    assert_allclose(mean + gain * (values - mean), expected.mean())
    assert_allclose((1 - gain) * variance, expected.var())


@pytest.mark.slow
@SOLVERS
def test_relaxation_moves_the_spread_towards_the_forecasts(rng, solver):
    forecast, obs = on_ring(smooth(rng, 15, 30), "member"), on_ring(smooth(rng, 30))[::3]
    plain, relaxed = (
        forecast.mmda.assimilate(obs, obs_error=0.3, radius=3, solver=solver, relaxation=share)
        for share in (None, 0.7)
    )
    assert_allclose(relaxed.mean("member"), plain.mean("member"))
    assert_allclose(relaxed.std("member"), 0.7 * forecast.std("member") + 0.3 * plain.std("member"))


@SOLVERS
def test_a_single_number_learns_from_observations_anywhere(rng, solver):
    offset = xr.DataArray(rng.normal(size=30), dims="member")
    field = xr.DataArray(0.1 * rng.normal(size=(30, 50)), {"x": np.arange(50.0)}, ("member", "x")) + offset
    obs = xr.Dataset({"t": ("x", [2.0, 2.0])}, {"x": [20.0, 40.0]})
    state = xr.Dataset({"t": field, "offset": offset})
    analysis = state.mmda.assimilate(obs, obs_error=0.1, radius=2, solver=solver)
    assert float(analysis.offset.mean()) == pytest.approx(2, abs=0.5)


@pytest.mark.parametrize("runs", [1, 5])
def test_single_runs_that_agree_far_better_than_they_verify_are_corrected_between_the_stations(rng, runs):
    error = 3 * smooth(rng, 600, width=8)
    forecast = on_ring(error + 0.3 * smooth(rng, runs, 600), "model").assign_coords(
        model=list("abcde")[:runs]
    )
    seen = np.sort(rng.choice(600, 120, replace=False))
    obs = on_ring(0.5 * rng.normal(size=600))[seen]
    analysis = forecast.mmda.assimilate(obs, obs_error=0.5, members=20)
    rmse = float(np.sqrt((analysis.mean("member") ** 2).mean()))
    assert rmse < 0.6 * error.std()


def test_a_starting_q_that_would_drown_the_forecasts_is_named(rng):
    obs = on_ring(1e-4 * rng.normal(size=(3, 8)), "time").assign_coords(time=range(3))
    forecast = obs + on_ring(1e-4 * rng.normal(size=(5, 8)), "member")
    with pytest.warns(xmmda.XmmdaWarning, match="initial_model_error"):
        xmmda.Filter.paper().fit(forecast, obs, obs_error=1e-4)
    xmmda.Filter.paper(initial_model_error=1e-9).fit(forecast, obs, obs_error=1e-4)


def test_the_likelihood_of_a_radius_is_the_normal_density(rng):
    anomalies, noise, innovations = rng.normal(size=(6, 4)), np.full(6, 0.5), 0.1 * rng.normal(size=6)
    distances = np.abs(np.arange(6.0)[:, None] - np.arange(6))
    found = localised_likelihoods(innovations, anomalies, noise, distances, np.array([0.1, 1e9]))
    covariance = anomalies @ anomalies.T / 3 + np.diag(noise)
    expected = [
        stats.multivariate_normal.logpdf(innovations, cov=c)
        for c in (np.diag(np.diag(covariance)), covariance)
    ]
    assert_allclose(found - 3 * np.log(2 * np.pi), expected)
