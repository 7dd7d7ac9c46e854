"""The calibrated variance and the running means behind it, against their equations."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from synthetic import autoregressive, station_forecasts

from xmmda import Filter


def one_model(rng, misses, spread=0.5):
    truth = 10 * rng.normal(size=misses.shape)
    return station_forecasts(rng, np.arange(len(truth)), truth, [truth + misses], spread)


def test_the_variance_is_the_mean_of_the_typical_error_and_the_members(rng):
    """With φ = 0, σ² = λ (V + W) / 2."""
    forecast, obs = one_model(rng, rng.normal(size=(7, 5)), spread=1.0)
    chosen, today = Filter(bias="constant"), forecast.isel(time=-1)
    errors = chosen.fit(forecast.isel(time=slice(-1)), obs)
    errors["variance_coefficients"].values[:] = 0
    expected = errors.inflation * (errors.typical_error + today.sel(model="a").var("member", ddof=1)) / 2
    assert_allclose(chosen.combine(today, errors=errors).var("member", ddof=1), expected, rtol=1e-6)


def test_members_keep_their_own_share_of_the_variance_and_noise_makes_up_the_rest(rng):
    """So the square of their correlation with the model's members is W / σ²."""
    forecast, obs = one_model(rng, 4 * rng.normal(size=(7, 40)))
    chosen, today = Filter(bias="constant"), forecast.isel(time=-1, member=0, drop=True)
    today = today + xr.DataArray(rng.normal(0, 2, (40, 400)), dims=("station", "member"))
    members = chosen.combine(today, errors=chosen.fit(forecast.isel(time=slice(-1)), obs))
    share = today.var("member") / members.var("member")
    assert share.mean() < 0.5
    assert float((xr.corr(members, today, "member") ** 2 / share).mean()) == pytest.approx(1, abs=0.1)


def test_the_spread_is_that_of_the_truth_and_not_of_its_noisy_observations(rng):
    forecast, truth = one_model(rng, rng.normal(size=(25, 80)))
    chosen = Filter(bias=None, obs_error=1.0)
    errors = chosen.fit(forecast, truth + rng.normal(size=truth.shape))
    variance = chosen.combine(forecast, errors=errors).var("member", ddof=1).mean()
    assert float(variance) == pytest.approx(1, abs=0.25)


def test_what_persists_of_an_error_leaves_the_variance(rng):
    """Of an autoregression with the correlation ρ, 1 − ρ² is left after one step."""
    forecast, obs = one_model(rng, autoregressive(rng, 0.7, 31, 60), spread=0.1)
    errors = forecast.isel(time=slice(30)).mmda.fit(obs)
    today = forecast.isel(time=[30])
    soon, late = (
        each.mmda.combine(errors=errors).var("member").mean()
        for each in (today, today.assign_coords(time=[900]))
    )
    assert float(soon / late) == pytest.approx(1 - 0.7**2, abs=0.15)


def test_the_typical_error_forgets_at_its_rate(rng):
    sizes = np.repeat([2.0, 1.0], [12, 4])
    forecast, obs = one_model(rng, sizes[:, None] * rng.choice([-1, 1], (16, 6)), spread=0.1)
    expected = np.average(sizes**2, weights=0.6 ** np.arange(16)[::-1])
    errors = Filter(bias=None, model_error_rate=0.4).fit(forecast, obs)
    # Its prior and its floor move it a little. Without the rate it is twice as large.
    assert_allclose(errors.typical_error, expected, rtol=0.1)


def test_the_bias_forgets_at_its_rate_however_long_the_blocks(rng):
    misses = np.linspace(0, 1, 100)[:, None] * np.ones(2)
    errors = Filter(bias="constant", bias_rate=1 / 64, gross_error=None).fit(*one_model(rng, misses))
    solved = misses[: 100 - errors.unsolved_count.item(), 0]
    expected = np.average(solved, weights=(1 - 1 / 64) ** np.arange(len(solved))[::-1])
    assert_allclose(errors.bias, expected, atol=0.003)
