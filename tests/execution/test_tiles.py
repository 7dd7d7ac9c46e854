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


@pytest.mark.slow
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
    small_tiles(6000 if case is staggered else 2500)
    for name, found in results().items():
        assert not found.chunksizes
        xr.testing.assert_allclose(found, whole[name], atol=1e-5)
    lazy = chosen.combine(last.chunk())
    assert len(lazy.chunksizes["y" if "y" in lazy.dims else "lat"]) > 2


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


def three_models(rng, times=5):
    """Observed in the north alone, so that most tiles have no observation."""
    forecast, obs = globe(rng)
    scale = xr.DataArray(rng.uniform(0.7, 1.3, times), {"time": xr.date_range("2020-01-01", periods=times)})
    return (forecast * scale).rename("t"), (obs.isel(station=obs.lat.values > 30) * scale).rename("t")


@pytest.mark.slow
@pytest.mark.parametrize("chosen", [Filter(), Filter.paper(local_inflation=True, bias="constant")])
def test_tiles_learn_what_the_whole_does_on_coarse_nodes(rng, small_tiles, monkeypatch, chosen):
    for limit in "_MOST_NODES", "_FEWEST_NODES":
        monkeypatch.setattr(f"xmmda.grids.regions.{limit}", 100)
    forecast, obs = three_models(rng, times=4)
    whole = chosen.fit(forecast, obs)
    small_tiles(4000)
    xr.testing.assert_allclose(chosen.fit(forecast, obs), whole, atol=1e-7)


def test_tiles_forget_together_when_a_model_has_other_units(rng, small_tiles):
    forecast, obs = globe(rng)
    pattern = 5 * np.sin(np.radians(3 * forecast.lon)), 5 * np.sin(np.radians(3 * obs.lon))
    forecast, obs = (over_time(rng, each + own) for each, own in zip((forecast, obs), pattern, strict=True))
    forecast[0] *= 1000
    with pytest.warns(xmmda.XmmdaWarning, match="other units"):
        whole = forecast.mmda.fit(obs)
    small_tiles(6000)
    with pytest.warns(xmmda.XmmdaWarning, match="other units") as caught:
        xr.testing.assert_allclose(forecast.mmda.fit(obs), whole, atol=1e-7)
    assert len(caught) == 1


@pytest.mark.slow
def test_leads_follow_each_other_in_tiles(rng, small_tiles):
    series, obs = three_models(rng, times=6)
    leads = xr.DataArray(np.array([1, 2], "m8[D]").astype("m8[ns]"), dims="lead")
    starts = series.time[:4].rename(time="init")
    forecast = series.sel(time=starts + leads).drop_vars("time").assign_coords(lead=leads)
    whole = forecast.mmda.fit(obs), forecast.mmda.backtest(obs)
    assert "lead_correlation" in whole[0]
    small_tiles(8000)
    xr.testing.assert_allclose(forecast.mmda.fit(obs), whole[0], atol=1e-7)
    xr.testing.assert_allclose(forecast.mmda.backtest(obs), whole[1], atol=1e-5)


@pytest.mark.slow
def test_a_large_state_goes_on_from_its_file_as_if_it_had_not_stopped(
    rng, small_tiles, monkeypatch, tmp_path
):
    forecast, obs = three_models(rng, times=4)
    exact = forecast.mmda.fit(obs)
    monkeypatch.setattr("xmmda.state.setting._LARGE_STATE", 0)
    small_tiles(8000)
    once = forecast.mmda.fit(obs)
    assert once.bias.dtype == np.float32
    xr.testing.assert_allclose(once.bias, exact.bias, atol=1e-5)
    forecast.isel(time=slice(3)).mmda.fit(obs).mmda.to_netcdf(tmp_path / "errors.nc")
    with xr.open_dataset(tmp_path / "errors.nc", chunks={}) as stored:
        resumed = forecast.isel(time=[3]).mmda.fit(obs, errors=stored)
    # The file rounds the nodes' sums to single precision.
    xr.testing.assert_allclose(resumed, once, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("case", [with_gaps, on_three_grids])
def test_split_in_bands_is_the_whole_split(rng, small_tiles, case):
    forecast = case(rng)[0].isel(time=[0, 1])
    if case is with_gaps:
        forecast = forecast.where((forecast.model != forecast.model[1]) | (forecast.time != forecast.time[1]))
    analysis = forecast.mmda.combine(members=9) + 1
    whole = analysis.mmda.split(forecast)
    small_tiles()
    lazy = analysis.chunk(lat=5).mmda.split(forecast)
    assert len((lazy if case is with_gaps else lazy["main"].t).chunksizes["lat"]) > 2
    xr.testing.assert_allclose(lazy.compute(), whole, atol=1e-9)


@pytest.mark.parametrize("tiled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_fit_names_its_first_gross_errors(rng, small_tiles, caplog, tiled):
    forecast, field, radius = with_levels_and_gridded_observations(rng)
    places = {"y": ("station", rng.uniform(0, 15, 30)), "x": ("station", rng.uniform(0, 13, 30))}
    coords = {"time": TIMES, "station": [f"s{i}" for i in range(30)], **places}
    stations = xr.DataArray(rng.normal(size=(4, 30)), coords, ("time", "station"), "u")
    field[0, 4, 1, 1] = stations[1, 0] = stations[2, 29] = stations[3, [5, 20]] = 5000
    if tiled:
        small_tiles()
    Filter(radius=radius, solver="local", obs_error=0.7).fit(forecast, [field, stations])
    assert caplog.messages[-1] == (
        "not learned from: 't' at level=1, y=8.5, x=3 for 2020-01-02 00:00:00; 'u' at station=s0 for "
        "2020-01-02 00:00:00; 'u' at station=s29 for 2020-01-03 00:00:00; and 2 more"
    )
