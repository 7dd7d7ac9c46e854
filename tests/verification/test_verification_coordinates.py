"""Scores by any coordinate, at named stations, and of values on a threshold."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmmda

DAYS = pd.date_range("2020-01-27", periods=10)


@pytest.fixture(scope="module")
def grid():
    rng = np.random.default_rng(0)
    coords = {"time": DAYS, "level": [850, 500], "lat": [2.0, 1, 0], "lon": [0.0, 1]}
    obs = xr.DataArray(rng.normal(size=(10, 2, 3, 2)), coords, name="t")
    miss = obs.copy(data=rng.normal(size=obs.shape))
    return (obs + miss).expand_dims(member=2), obs, miss


LABELS = {
    "region": (("lat", "lon"), [["n", "n"], ["n", "s"], ["s", "w"]]),
    "regime": ("time", list("abbabccaab")),
}


@pytest.mark.parametrize("owner", ["forecast", "obs"])
@pytest.mark.parametrize(
    "by", [["level"], ["region"], ["regime"], ["lat", "time.month"], ["regime", "level"]]
)
def test_groups_are_xarrays(grid, by, owner):
    forecast, obs, miss = grid
    given = {"forecast": forecast, "obs": obs}
    given[owner] = given[owner].assign_coords(LABELS)
    scores = xmmda.verify(given["forecast"], given["obs"], by=by, scores="bias").bias.squeeze("forecast")
    expected = miss.assign_coords(LABELS).groupby(by).mean(...)
    xr.testing.assert_allclose(
        scores.reset_coords(drop=True), expected.transpose(*scores.dims).sortby(list(scores.dims))
    )


@pytest.mark.slow
def test_a_levels_skill_and_interval_are_those_of_it_alone(grid):
    forecast, obs, _ = grid
    both = {"a": forecast, "b": forecast + 0.5}
    scores = xmmda.verify(both, obs, by="level", against="b").sel(level=500).drop_vars("level")
    xr.testing.assert_allclose(scores, xmmda.verify(both, obs.sel(level=[500]), against="b"))


@pytest.mark.slow
def test_a_variable_without_levels_has_a_missing_one(grid):
    forecast, obs, miss = (xr.Dataset({"t": each, "p": each.isel(level=0, drop=True)}) for each in grid)
    scores = xmmda.verify({"a": forecast, "b": forecast + 1}, obs, by=["level", "time"], against="b")
    np.testing.assert_array_equal(scores.level, [500, 850, np.nan])
    assert scores.cases.sum("time").values.tolist() == [[0, 0, 60], [60, 60, 0]]
    np.testing.assert_allclose(scores.bias.sel(forecast="a", variable="p")[2], miss.p.mean(["lat", "lon"]))


def test_scores_by_a_tables_column(grid, tmp_path):
    forecast, _, _ = (each.isel(level=0, drop=True) for each in grid)
    text = "time,lat,lon,network,t\n2020-01-27,2,0,road,0\n2020-01-28,2,0,farm,0\n2020-01-28,0,1,farm,0\n"
    (tmp_path / "t.csv").write_text(text)
    scores = xmmda.verify(forecast, xmmda.open_observations(tmp_path / "t.csv"), by="network")
    values = forecast.values[0]
    np.testing.assert_allclose(scores.bias[0], [(values[1, 0, 0] + values[1, 2, 1]) / 2, values[0, 0, 0]])


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"by": "height"}, "'height'.*'level'"), ({"by": "lat", "scores": "energy"}, "by lat")],
)
def test_what_cannot_be_grouped_is_named(grid, options, cause):
    with pytest.raises(xmmda.OptionError, match=cause):
        xmmda.verify(*grid[:2], **options)


def rivers(names, flows, lat, lon, dim="station"):
    coords = {"time": DAYS, dim: names, "lat": (dim, lat), "lon": (dim, lon)}
    return xr.DataArray(np.add.outer(np.arange(10.0), flows), coords, ("time", dim), "flow")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "ours", "theirs"),
    [
        ("station", ["Ash", "Birch", "Cedar"], ["Ash", "Brook", "Zeder"]),
        ("feature_id", [101, 205, 307], ["0101", "150", "9"]),
    ],
)
def test_a_gauge_meets_its_own_river_or_none(dim, ours, theirs):
    """The first is 2 km from where the model has it, and the last has another name for the same site."""
    forecast = rivers(ours, [900.0, 40, 300], [50, 50, 52.0], [4, 7, 5.5], dim) + xr.DataArray(
        [0, 2], dims="member"
    )
    obs = rivers(theirs, [900.0, 2, 300], [50.02, 50.7, 52], [4, 5.5, 5.5])
    with pytest.warns(xmmda.XmmdaWarning, match=f"1 station.*{theirs[1]}"):
        scores = xmmda.verify(forecast, obs)
    assert (scores.cases.item(), scores.rmse.item()) == (20, pytest.approx(1))
    xr.testing.assert_allclose(forecast.mmda.fit(obs).bias, forecast.mmda.fit(obs[:, [0, 2]]).bias)
    assert (forecast.mmda.innovations(obs, obs_error=1).status == "outside").sum() == 10
    assert xmmda.verify(forecast.mmda.at(obs[:, 1:]), obs[:, 1:]).cases.item() == 20


@pytest.mark.slow
@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize(("scale", "offset"), [(0.1, 0), (0.01, 327.65), (0.1, -1000.3)])
def test_packed_amounts_are_on_their_thresholds(tmp_path, kind, scale, offset):
    amounts = np.array([0, 0.1, 0.3, 0.7, 25.4])
    packing = {"dtype": "i2", "scale_factor": kind(scale), "add_offset": kind(offset), "_FillValue": -32768}
    xr.DataArray(amounts, dims="member", name="tp").to_netcdf(tmp_path / "tp.nc", encoding={"tp": packing})
    for members in (xmmda.open_ensembles(tmp_path / "tp.nc"), xr.load_dataset(tmp_path / "tp.nc")):
        np.testing.assert_allclose(members.mmda.probability(above=amounts).tp, np.arange(4, -1, -1) / 5)
        np.testing.assert_allclose(members.mmda.probability(below=amounts).tp, np.arange(5) / 5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize(("units", "scale", "offset"), [("K", 1, 273.15), ("degF", 1.8, 32)])
def test_converted_temperatures_are_on_their_thresholds_and_no_others(kind, units, scale, offset):
    degrees = np.arange(-50, 51) / 10
    coords = {"time": pd.date_range("2020", periods=len(degrees))}
    forecast = xr.DataArray(degrees, coords, name="t", attrs={"units": "degC"}).expand_dims(member=2)
    obs = xr.DataArray((degrees * scale + offset).astype(kind), coords, name="t", attrs={"units": units})
    scores = xmmda.verify(forecast, obs, scores=["brier", "rps", "coverage"], thresholds=degrees)
    assert (scores.brier.max(), scores.rps.item(), scores.coverage.item()) == (0, 0, 1)
    assert xmmda.verify(forecast + 0.001, obs, scores="brier", thresholds=0).brier.item() > 0
