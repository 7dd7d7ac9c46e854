"""Scores by place and season, and in tiles."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import xskillscore
from numpy.testing import assert_allclose
from scipy import stats

import xmmda
from xmmda.inputs import forecasts as forecasts_module
from xmmda.verification import cases
from xmmda.verification.bootstrap import block_lengths, ratio_interval


def as_table(obs):
    """A row for each report, in no order."""
    rows = obs.stack(row=obs.dims).reset_index("row")
    names = [f"{lat:g}/{lon:g}" for lat, lon in zip(rows.lat.values, rows.lon.values, strict=True)]
    return rows.assign_coords(station=("row", names))[np.random.default_rng(0).permutation(obs.size)]


def test_by_place_and_season_is_a_map(seasonal):
    forecasts, obs = seasonal
    found = xmmda.verify(forecasts, obs, by=["season", "place"], against="poor")
    each = {name: xskillscore.crps_ensemble(obs, own, dim=[]) for name, own in forecasts.items()}
    good, poor = (own.groupby("time.season").mean() for own in each.values())
    assert found.crps.dims == ("forecast", "season", "lat", "lon")
    assert found.season.values.tolist() == ["DJF", "JJA"]
    assert_allclose(found.crps[0], good, rtol=1e-10)
    assert_allclose(found.crps_skill[0], 1 - good / poor, rtol=1e-10)
    assert (found.cases == 12).all()
    for name in ("crps", "rmse"):
        low, skill, high = (found[f"{name}_skill{end}"][0] for end in ("_low", "", "_high"))
        assert ((low < skill) & (skill < high)).all()


@pytest.mark.slow
@pytest.mark.parametrize("split", [False, True], ids=["one table", "a table for each half of the years"])
def test_a_table_gives_a_list_of_stations_with_the_scores_of_the_map(seasonal, split):
    forecasts, obs = seasonal
    options = {"by": "place", "against": "climatology", "scores": ["crps", "rps"]}
    tables = [as_table(obs[:12]), as_table(obs[12:])] if split else as_table(obs)
    listed, mapped = (xmmda.verify(forecasts, each, **options) for each in (tables, obs))
    assert listed.crps.dims == ("forecast", "station")
    assert listed.sizes["station"] == 6
    for name in listed:
        assert_allclose(listed[name], mapped[name].sel(lat=listed.lat, lon=listed.lon), atol=1e-10)
    with pytest.raises(xmmda.OptionError, match="latitude-longitude grid"):
        xmmda.verify(forecasts, tables, weights="area")


def test_variables_share_a_map(seasonal):
    members, obs = seasonal[0]["good"], seasonal[1]
    found = xmmda.verify(*(xr.Dataset({"t": a, "u": 2 * a}) for a in (members, obs.T)), by="place")
    assert_allclose(found.crps.sel(variable="u"), 2 * found.crps.sel(variable="t"))
    assert set(found.cases.dims) == {"variable", "lat", "lon"}


def test_area_weights_reach_the_poles_and_cross_the_seam():
    coords = {"lat": [90.0, 0, -90], "lon": [350.0, 0, 10]}
    run = xr.DataArray(np.outer([0.0, 1, 0], [3, 0, 0]), coords)
    assert_allclose(xmmda.verify(run, 0 * run, weights="area").bias, np.sin(np.pi / 4))


@pytest.mark.slow
@pytest.mark.parametrize("layout", [lambda obs: obs, as_table], ids=["grid", "table"])
@pytest.mark.parametrize("options", [{"scores": ["crps", "energy"]}, {"scores": "rps", "by": "place"}])
def test_tiles_change_nothing(seasonal, monkeypatch, layout, options):
    forecasts, obs = {name: own[::2] for name, own in seasonal[0].items()}, layout(seasonal[1])
    whole = xmmda.verify(forecasts, obs, against="climatology", **options)
    monkeypatch.setattr(cases, "KEPT_VALUES", 40)
    xr.testing.assert_allclose(xmmda.verify(forecasts, obs, against="climatology", **options), whole, 1e-10)


@pytest.mark.slow
def test_lazy_forecasts_are_read_once_and_a_tile_at_a_time(seasonal, monkeypatch):
    members, obs = seasonal[0]["good"][:3].fillna(0), seasonal[1]
    reads, sizes, read_tile = [], [], cases.Reader._read

    def read(block, block_id=None):
        reads.append(block_id)
        return block

    def watched(self, numbers):
        values = read_tile(self, numbers)
        sizes.append(values.size)
        return values

    lazy = da.from_array(members.values, (1, 1, -1, -1)).map_blocks(read, meta=np.zeros((0,) * 4))
    expected = xmmda.verify(members, obs, by="place")
    monkeypatch.setattr(forecasts_module, "SMALL_BYTES", 0)
    monkeypatch.setattr("xmmda.inputs.observation_record.CHECKED_BYTES", 0)
    monkeypatch.setattr(cases, "BATCH_VALUES", 1)
    monkeypatch.setattr(cases.Reader, "_read", watched)
    xr.testing.assert_allclose(xmmda.verify(members.copy(data=lazy), obs, by="place"), expected)
    assert max(sizes) == members[0, 0].size
    # The first chunk is also looked at for padding.
    assert len([each for each in reads if any(each)]) == lazy.npartitions - 1


def autoregression(correlation, shape):
    series = np.random.default_rng(0).normal(size=shape)
    series[0] /= np.sqrt(1 - correlation**2)
    for i in range(1, len(series)):
        series[i] += correlation * series[i - 1]
    return series * np.sqrt(1 - correlation**2)


def test_block_lengths_are_near_the_optimum_of_an_autoregression():
    optimum = np.cbrt(1.5 * 5000 * (2 * 0.7 / (1 - 0.7**2)) ** 2)
    assert np.median(block_lengths(autoregression(0.7, (5000, 40)))) == pytest.approx(optimum, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("correlation", "count"), [(0.0, 30), (0.7, 400)])
def test_intervals_cover_the_true_ratio(correlation, count):
    ours, theirs = np.split(np.exp(0.4 * autoregression(correlation, (count, 1000))), 2, axis=1)
    low, high = ratio_interval(0.8 * ours, theirs, np.ones(ours.shape, bool), 0)
    assert 0.9 < np.mean((low < 0.8) & (high > 0.8)) < 0.98


def test_the_interval_of_a_mean_of_independent_times_is_students():
    values = 10 + np.random.default_rng(0).normal(size=(200, 100))
    low, high = ratio_interval(values, np.ones(values.shape), np.ones(values.shape, bool), 0)
    expected = 2 * stats.t.ppf(0.975, 199) * stats.sem(values)
    assert np.mean((high - low) / expected) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_intervals_are_seeded_and_need_six_times(seasonal):
    forecasts, obs = seasonal

    def low(count, seed=0):
        return xmmda.verify(forecasts, obs[:count], against="poor", seed=seed).crps_skill_low[0].item()

    assert low(24) == low(24) != low(24, seed=1)
    assert np.isnan([low(5), low(6)]).tolist() == [True, False]


@pytest.mark.slow
def test_copies_of_a_place_do_not_narrow_an_interval(seasonal):
    def scores(copies):
        forecasts, obs = seasonal
        good, poor, obs = (
            a[:, 0, 0].drop_vars(["lat", "lon"]).expand_dims(site=np.arange(copies))
            for a in (*forecasts.values(), obs)
        )
        return xmmda.verify({"good": good, "poor": poor}, obs, against="poor").drop_vars("cases")

    xr.testing.assert_allclose(scores(1), scores(30))
