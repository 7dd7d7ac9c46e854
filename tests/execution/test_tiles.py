"""A state cut into tiles gives the numbers of the whole."""

from functools import partial

import numpy as np
import pytest
import xarray as xr
from synthetic import globe, smooth

import xmmda
from xmmda import Filter

TIMES = xr.DataArray(xr.date_range("2020-01-01", periods=4), dims="time")


def over_time(rng, data):
    return data * xr.DataArray(rng.uniform(0.7, 1.3, len(TIMES)), {"time": TIMES}, name="t")


def with_gaps(rng):
    forecast, obs = (over_time(rng, each) for each in globe(rng))
    forecast[:, :, 5:8, 3:9], forecast[0, 0, 12:], obs[3], obs[5] = np.nan, np.nan, 60, np.nan
    return forecast, obs, 900


def on_three_grids(rng):
    """The reference, a coarser model with a hole, and a finer regional one."""
    (fine, obs), coarse, finer = globe(rng), globe(rng, step=30)[0], globe(rng, step=5, members=4)[0]
    coarse[..., 4, 3] = np.nan
    models = {"main": fine[0], "coarse": coarse[0], "regional": finer[0, :, 20:30, 10:40]}
    models = {name: over_time(rng, data.drop_vars("model")) for name, data in models.items()}
    return xmmda.ensembles(models), over_time(rng, obs), "auto"


def with_levels_and_gridded_observations(rng):
    coords = {"model": ["a", "b"], "level": [0, 1], "y": np.arange(16), "x": np.arange(14)}
    field = xr.DataArray(smooth(rng, 2, 2, 5, 2, 16, 14), coords, ("model", "member", "level", "y", "x"))
    forecast = over_time(rng, xr.Dataset({"t": field, "u": field[:, :, 0].drop_vars("level") ** 2}))
    # Between the rows, and partly off the grid.
    places = {"level": [1], "y": np.arange(0.5, 18, 2), "x": np.arange(0, 14, 3)}
    obs = xr.DataArray(rng.normal(size=(1, 9, 5)), places, name="t")
    return forecast, over_time(rng, obs), {"x": 3, "y": 2, "level": 1}


def staggered(rng):
    forecast, obs = globe(rng)
    wind = forecast[:, :, 1:].rename(lat="lat_v", lon="lon_v")
    wind = wind.assign_coords(
        lat_v=("lat_v", wind.lat_v.values - 5, {"units": "degrees_north"}),
        lon_v=("lon_v", wind.lon_v.values, {"units": "degrees_east"}),
    )
    return over_time(rng, xr.Dataset({"t": forecast, "v": wind})), over_time(rng, obs), 900


@pytest.mark.parametrize(
    ("make", "case"),
    [
        (Filter, with_gaps),
        (Filter.paper, with_gaps),
        (Filter, on_three_grids),
        (Filter.paper, on_three_grids),
        (Filter, with_levels_and_gridded_observations),
        (partial(Filter, bounds={"t": (0, None)}), staggered),
    ],
)
def test_every_operation_gives_the_numbers_of_the_whole(rng, small_tiles, make, case):
    forecast, obs, radius = case(rng)
    chosen = make(radius=radius, members=15, solver="local", obs_error=0.7)
    last = forecast.isel(time=[-1])

    def results():
        errors = chosen.fit(forecast, obs)
        return {
            "fit": errors,
            "backtest": chosen.backtest(forecast, obs),
            "unlearned": chosen.assimilate(last, obs),
            "assimilate": chosen.assimilate(last, obs, errors=errors),
            "innovations": chosen.innovations(last, obs, errors=errors),
            "combine": chosen.combine(last, errors=errors),
            "weights": chosen.weights(last, errors=errors),
        }

    whole = results()
    shares = whole["weights"]
    assert getattr(shares, "t", shares).sum("model").median() == pytest.approx(1)
    small_tiles()
    for name, found in results().items():
        assert not found.chunksizes
        xr.testing.assert_allclose(found, whole[name], atol=1e-5)
    lazy = chosen.combine(last.chunk())
    assert len(lazy.chunksizes["y" if "y" in lazy.dims else "lat"]) > 3


def test_tiles_count_each_observation_once(rng, small_tiles, caplog):
    forecast, obs, radius = with_levels_and_gridded_observations(rng)
    obs[0, 2, 2], obs[0, 4, 1] = np.nan, 500
    chosen = Filter(radius=radius, solver="local", obs_error=0.7)
    expected = chosen.assimilate(forecast.isel(time=0), obs).mmda_observations
    assert expected == "38 used, 1 missing, 5 outside, 1 gross error"
    small_tiles()
    caplog.clear()
    chosen.assimilate(forecast.isel(time=0), obs)
    assert caplog.messages == [f"observations: {expected}"]
