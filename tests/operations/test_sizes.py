"""Every operation, on both sides of each size at which the code takes another path."""

from math import prod
from typing import NamedTuple

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter
from synthetic import rmse

from xmmda import Filter

FILTER = Filter(obs_error=0.2)
BIASES = xr.DataArray([-2.0, 5.0], {"model": ["cold", "warm"]})
# In two years, for cross-validation.
TIMES = xr.date_range("2020-12-30", periods=4)


def size(*shape, members=3, every=1, stations=0):
    """A line, a grid, or a grid with levels. It is observed at ``every`` so many points, or at stations."""
    name = "x".join(map(str, shape)) + f"-{members}-members" + f"-{stations}-stations" * bool(stations)
    marks = [pytest.mark.slow] if prod(shape) > 1_000 else []
    return pytest.param((shape, members, every, stations), id=name, marks=marks)


SIZES = [
    # Fewer places than a patch has, and fewer observations than a first guess needs; then more.
    size(1),
    size(7),
    size(3, 3),
    # Lone members have stand-ins.
    size(8, 9, members=1),
    # The dense solver ends at 400 values and 1,000 observations. Samples of 64, 200 and 256 places fill up.
    size(20, 20),
    size(20, 21),
    size(10, 10, stations=1_000),
    size(10, 10, stations=1_001),
    # The analysis is in single precision above 5,000 values.
    # Slopes are on coarse nodes above 8,000, but on no fewer than 256 nodes.
    size(70, 71, every=2),
    size(90, 90, every=2),
    size(14, 14, 41, every=2),
    size(15, 15, 41, every=2),
    # Constants are on coarse nodes above 20,000 places, or 200,000 values.
    # What is learned is in single precision above 20,000 values.
    size(141, 141, every=3),
    size(150, 150, every=3),
    size(200, 200, every=4),
    # The hybrid analysis is in single precision above 100,000 values. Tiles hold 2,000,000 of the members'.
    size(41, 41, 60, every=4),
    size(64, 64, 60, members=5, every=4),
]


class Case(NamedTuple):
    forecast: xr.DataArray
    obs: xr.DataArray
    truth: xr.DataArray

    def step(self, state, start, end):
        """A model that follows the truth, and so keeps the error that it starts with."""
        return state + (self.truth.sel(time=end, drop=True) - self.truth.sel(time=start, drop=True))

    def check(self, result, **leading):
        """A whole ensemble, whose mean at the last time clearly beats each model's and their pool's."""
        members = self.forecast.sizes["member"] * len(BIASES)
        assert result.sizes["member"] >= members
        assert dict(result.isel(member=0).sizes) == leading | dict(self.truth[-1].sizes)
        assert np.isfinite(result).all()
        last = result.isel(dict.fromkeys(leading, -1), drop=True)
        assert last.std("member").mean() > 0
        raw = self.forecast.isel(time=-1).mean("member")
        best = min(rmse(each, self.truth[-1]) for each in (*raw, raw.mean("model")))
        assert rmse(last.mean("member"), self.truth[-1]) < 0.9 * best


@pytest.fixture(scope="module", params=SIZES)
def case(request):
    shape, members, every, stations = request.param
    rng = np.random.default_rng(0)
    dims = ["x"] if len(shape) == 1 else ["lat", "lon", "level"][: len(shape)]
    grid = {dim: 30 + 0.1 * np.arange(length) for dim, length in zip(dims, shape, strict=True)}

    def noise(**leading):
        white = rng.standard_normal((*map(len, leading.values()), *shape))
        values = gaussian_filter(white, 2, axes=range(len(leading), white.ndim), mode="wrap")
        return xr.DataArray(values / values.std(), leading | grid)

    truth = noise(time=TIMES)
    models = {"model": BIASES.model.values, "time": TIMES}
    forecast = BIASES + truth + 0.3 * noise(**models) + 0.3 * noise(**models, member=range(members))
    obs = truth.isel(dict.fromkeys(dims[:2], slice(None, None, every)))
    if stations:
        obs = truth.interp({dim: ("station", rng.uniform(*grid[dim][[0, -1]], stations)) for dim in dims})
    obs = obs + 0.2 * rng.standard_normal(obs.shape)
    return Case(forecast.rename("t"), obs.rename("t"), truth)


@pytest.fixture(scope="module")
def errors(case):
    return FILTER.fit(case.forecast[:, :-1], case.obs[:-1])


@pytest.mark.slow
def test_fit_and_combine(case, errors):
    assert errors["count"] == len(TIMES) - 1
    case.check(FILTER.combine(case.forecast[:, -1], errors=errors))


def test_assimilate(case, errors):
    case.check(FILTER.assimilate(case.forecast[:, -1], case.obs[-1], errors=errors))


def test_weights(case, errors):
    weights = FILTER.weights(case.forecast[:, -1], errors=errors)
    assert dict(weights.sizes) == dict(case.forecast[:, -1].isel(member=0).sizes)
    assert_allclose(weights.sum("model", skipna=False), 1, atol=1e-4)


@pytest.mark.slow
def test_innovations(case, errors):
    table = FILTER.innovations(case.forecast[:, -1], case.obs[-1], errors=errors)
    assert table.sizes["observation"] == case.obs[-1].size
    assert (table.status == "used").mean() > 0.95
    assert np.isfinite(table.departure).all()
    assert rmse(table.departure, 0) < 0.9 * abs(BIASES.mean())


@pytest.mark.slow
def test_backtest(case):
    case.check(FILTER.backtest(case.forecast[:, 1:], case.obs), time=3)


@pytest.mark.slow
def test_cross_validation(case):
    forecast = case.forecast[:, [0, 1, 3]]
    case.check(FILTER.backtest(forecast, case.obs, cross_validate="year"), time=3)


@pytest.mark.slow
def test_cycle(case):
    models = dict.fromkeys(BIASES.model.values.tolist(), case.step)
    run = FILTER.cycle(models, case.forecast[:, 1], case.obs[1:])
    assert run.errors["count"] == 3
    case.check(run.forecast, time=3)
    case.check(run.analysis, time=3)


@pytest.mark.slow
def test_forecast(case):
    models = dict.fromkeys(BIASES.model.values.tolist(), case.step)
    run = FILTER.forecast(models, case.forecast[:, :-1], ["1D"], case.obs)
    case.check(run.forecast, init=3, lead=1)
