"""Requests that would not fit in memory are refused before any work, by the option's name."""

import numpy as np
import pytest
import xarray as xr
from synthetic import history

import xmmda


@pytest.mark.parametrize(
    ("members", "times", "sites"), [(10**9, 1, 6), (100_000, 1, 3000), (100_000, 40, 300)]
)
def test_too_many_members(rng, members, times, sites):
    forecast, _ = history(rng, times=times, sites=sites)
    with pytest.raises(xmmda.exceptions.LimitError, match="fewer with members="):
        forecast.mmda.combine(members=members)


@pytest.mark.slow
@pytest.mark.parametrize("radius", [5000, {"horizontal": 5000}])
def test_a_radius_that_takes_in_too_many_observations(rng, monkeypatch, radius):
    monkeypatch.setattr("xmmda.limits.LOCAL_OBSERVATIONS", 100)
    monkeypatch.setattr("xmmda.limits.LOCAL_PAIRS", 0)
    grid = {"lat": np.linspace(30, 50, 25), "lon": np.linspace(0, 25, 25)}
    forecast = xr.DataArray(rng.normal(size=(4, 25, 25)), grid, ("member", *grid))
    with pytest.raises(xmmda.exceptions.LimitError, match="radius= a half-width below") as refusal:
        forecast.chunk().mmda.assimilate(forecast[0], obs_error=1, radius=radius)
    advised = float(str(refusal.value).split("below ")[1].split(",")[0])
    assert forecast.chunk().mmda.assimilate(forecast[0], obs_error=1, radius=0.99 * advised).shape == (
        4,
        25,
        25,
    )
