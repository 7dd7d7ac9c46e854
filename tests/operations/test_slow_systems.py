"""A cycle of models that change little in a step, as an ocean does, and so forget nothing."""

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter1d

from xmmda import Filter

SITES = {"site": np.arange(60)}


def smooth(rng, dim, size):
    noise = gaussian_filter1d(rng.normal(size=(size, 60)), 4)
    return xr.DataArray(noise / noise.std(), {dim: np.arange(size)} | SITES)


@pytest.mark.parametrize("models", [2, 3])
def test_an_old_error_is_not_chased_with_ever_larger_weights(rng, models):
    """The first model has been warming for long, so the first misses are many times one step's warming."""
    steps = {f"m{m}": lambda state, *_, m=m: state + 0.05 * (m == 0) for m in range(models)}
    initial = xr.concat([3 + 0.3 * smooth(rng, "member", 5) for _ in steps], "model")
    obs = xr.DataArray(rng.normal(size=(4, 60)), {"time": np.arange(4)} | SITES)
    run = Filter(obs_error=1.0).cycle(steps, initial.assign_coords(model=list(steps)), obs)
    weights = 1 / models + run.errors.cycle_weights
    assert weights.sel(model="m0").values == pytest.approx(-1, abs=0.1)


def test_model_error_does_not_pile_up_far_from_the_observations(rng):
    """The truth is a random walk, of which a third is observed. The rest swings by 1 and back."""
    truth = 0.3 * smooth(rng, "time", 80).cumsum("time")
    obs = (truth + rng.normal(0, 0.5, truth.shape)).isel(site=slice(20))

    def swing(state, start, _):
        return state + (-1) ** int(start) * (state.site >= 40)

    run = Filter(obs_error=0.5, radius=3, inflation=1.0).cycle(
        {"model": swing}, 0.3 * smooth(rng, "member", 10), obs
    )
    spread = run.forecast.std("member").isel(time=slice(-20, None))
    assert spread.isel(site=slice(20)).mean() > 0.25
    assert spread.isel(site=slice(40, None)).mean() < 1.5
