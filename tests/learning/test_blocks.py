"""Learning in blocks of time: where their edges fall, and how the work is cut up, must change nothing."""

from dataclasses import replace
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from synthetic import autoregressive

import xmmda
from xmmda import Filter
from xmmda.execution import tiled

pytestmark = pytest.mark.slow

STARTS = 300
LEADS = pd.to_timedelta([1, 2, 4], "D").as_unit("ns")
DAY = np.timedelta64(1, "D")
# The bounded record is also the one whose backtests have a delay.
DELAYS = {False: None, True: "3D"}
both_kinds = pytest.mark.parametrize("bounded", [False, True])


class Record(NamedTuple):
    forecast: xr.DataArray
    obs: xr.DataArray
    filter: Filter

    def starts(self, first, last=None):
        return self.forecast.isel(init=slice(first, last))


def stations(count):
    rng = np.random.default_rng(count)
    places = {"lat": ("station", rng.uniform(41, 49, count)), "lon": ("station", rng.uniform(1, 9, count))}
    return xr.Coordinates({"station": [f"s{i}" for i in range(count)]} | places)


def grid(rows, columns):
    return xr.Coordinates({"lat": np.linspace(40, 50, rows), "lon": np.linspace(0, 10, columns)})


def record(places, bounded, *, leads=LEADS):
    """Daily runs with seasonal biases and lasting errors. Some reports and days are missing or absurd."""
    rng = np.random.default_rng(3)
    times = pd.date_range("2020-09-01", periods=STARTS + 4)

    def noise(memory, **coords):
        dims = [*coords, *places.dims]
        values = autoregressive(rng, memory, *map(len, coords.values()), *places.sizes.values())
        return xr.DataArray(values, dims=dims).assign_coords(coords).assign_coords(places)

    truth = 1 + 3 * noise(0.6, time=times)
    runs = {"init": times[:STARTS], "lead": leads, "model": ["a", "b", "c"]}
    error = noise(0.6, **runs) + 0.5 * noise(0, **runs, member=range(4))
    valid = error.init + error.lead
    size = xr.DataArray([0.6, 1.0, 1.5], dims="model")
    forecast = truth.sel(time=valid).drop_vars("time") + size * error * np.sqrt(error.lead / DAY)
    forecast += (size - 0.8) * (2 + np.cos(2 * np.pi * valid.dt.dayofyear / 365))
    obs = truth.where(rng.random(truth.shape) > 0.1)
    obs[[90, 171]] = 1e4
    obs[[1, 2, *rng.choice(len(times), len(times) // 15)]] = np.nan
    forecast, obs = ((each.clip(min=0) if bounded else each).rename("x") for each in (forecast, obs))
    return Record(forecast, obs, Filter(bounds=(0, None) if bounded else None))


@cache
def at_stations(bounded):
    return record(stations(4), bounded, leads=LEADS[::2] if bounded else LEADS)


@cache
def hindcast(bounded):
    case = at_stations(bounded)
    return case.filter.backtest(case.forecast, case.obs, delay=DELAYS[bounded])


@cache
def fitted(bounded):
    case = at_stations(bounded)
    return case.filter.fit(case.forecast, case.obs)


def moments(ensemble):
    return xr.Dataset({"mean": ensemble.mean("member"), "spread": ensemble.std("member")})


def assert_same(found, expected, rounding=1e-7):
    """Each variable to within a share of its own size, since a sum's terms may cancel."""
    found, expected = (
        each if isinstance(each, xr.Dataset) else each.to_dataset() for each in (found, expected)
    )
    assert set(found.variables) == set(expected.variables)
    for name, values in expected.variables.items():
        own = found.variables[name].transpose(*values.dims).values
        if values.dtype.kind == "f":
            size = 1.0 if name == "learned_from" else np.nanmax(np.abs(values.values), initial=1e-3)
            np.testing.assert_allclose(own, values, rtol=0, atol=rounding * size, err_msg=name)
        else:
            np.testing.assert_array_equal(own, values, err_msg=name)


def is_open(errors):
    return bool((errors.unsolved_count > 0).any())


@both_kinds
def test_blocks_are_longer_than_one_time_and_out_of_step_between_leads(bounded):
    unsolved = fitted(bounded).unsolved_count.values
    assert unsolved.max() > 1
    assert len(set(unsolved)) > 1


@both_kinds
def test_nothing_later_changes_an_earlier_result(bounded):
    """Later forecasts and observations get other values, and other gaps."""
    case, expected = at_stations(bounded), hindcast(bounded)
    rng = np.random.default_rng(int(bounded))
    cut = rng.integers(110, 170)
    forecast, start = case.starts(0, cut + 10), case.forecast.init.values[cut]
    forecast = forecast.where(forecast.init <= start, (1.3 * forecast + 1).where(forecast.model != "b"))
    other = (0.7 * case.obs + 2).fillna(1).where(rng.random((len(case.obs), 1)) > 0.3)
    obs = case.obs.where(case.obs.time <= start, other)
    found = case.filter.backtest(forecast, obs, delay=DELAYS[bounded])
    assert_same(found.sel(init=slice(start)), expected.sel(init=slice(start)), 1e-10)
    assert not np.allclose(found.isel(init=cut + 1), expected.isel(init=cut + 1))


def test_a_delay_hides_observations_from_before_the_start():
    case, expected = at_stations(True), hindcast(True)
    last = case.obs.time.values[104]
    found = case.filter.backtest(case.starts(0, 112), case.obs.where(case.obs.time <= last, 5.0), delay="3D")
    is_same = (abs(found - expected) < 1e-9).all(["member", "station"])
    known_until = np.minimum(found.init, found.init + found.lead - 3 * DAY)
    assert (is_same == (known_until <= last)).all()


def test_it_does_not_matter_whether_the_record_goes_on_to_span_the_seasons():
    """Nor whether it goes on to show a second time of day."""
    case, shift = at_stations(False), np.timedelta64(300 * 24 + 12, "h")
    forecast = case.starts(0, 110)
    forecast["init"] = forecast.init.where(forecast.init <= forecast.init[100], forecast.init + shift)
    obs = xr.concat([case.obs[:105], case.obs[101:].assign_coords(time=case.obs.time[101:] + shift)], "time")
    assert (case.filter.fit(forecast.isel(lead=[0]), obs).cycles == 2).all()
    assert (fitted(False).cycles < 2).all()
    found = case.filter.backtest(forecast, obs)
    assert_same(*(each.isel(init=slice(101)) for each in (found, hindcast(False))), 1e-10)


@both_kinds
def test_fitting_in_parts_through_a_file_equals_fitting_once(bounded, tmp_path):
    case, errors, were_open = at_stations(bounded), None, []
    cuts = np.random.default_rng(int(bounded)).integers([1, 70, 150], [70, 150, 270])
    # The last stretch goes one time a call, over the edge of a block.
    for first, last in pairwise([0, *cuts, *range(STARTS - 10, STARTS + 1)]):
        errors = case.filter.fit(case.starts(first, last), case.obs, errors=errors)
        were_open.append(is_open(errors))
        if last in cuts or last == STARTS - 5:
            errors.mmda.to_netcdf(tmp_path / "errors.nc")
            errors = xr.load_dataset(tmp_path / "errors.nc", decode_timedelta=True)
    assert sum(were_open) > 10
    assert_same(errors, fitted(bounded))


@both_kinds
def test_fit_and_combine_give_the_backtest_inside_a_block(bounded):
    case = at_stations(bounded)
    start = case.forecast.init.values[135]
    # The delay holds the first lead back by two days, and the last by none.
    for lead, days in [(LEADS[:1], 2), (LEADS[2:], 0)] if DELAYS[bounded] else [(LEADS, 0)]:
        known = case.obs.where(case.obs.time <= start - days * DAY)
        errors = case.filter.fit(case.starts(0, 135).sel(lead=lead), known)
        assert is_open(errors)
        found = case.filter.combine(case.starts(135, 136).sel(lead=lead), errors=errors)
        assert_same(moments(found), moments(hindcast(bounded).sel(init=[start], lead=lead)))


def many_values(bounded):
    return record(grid(11, 10), bounded, leads=LEADS[:2])


def stations_off_the_grid(bounded):
    """One of them is outside it."""
    case, places = record(grid(6, 5), bounded, leads=LEADS[:2]), stations(7).to_dataset()
    obs = (
        case.obs.fillna(1)
        .interp(lat=places.lat, lon=places.lon)
        .where(case.obs.notnull().any(["lat", "lon"]))
    )
    obs = obs.assign_coords(lat=("station", np.append(60, places.lat[1:])))
    return case._replace(obs=obs)


def reports_in_a_window(bounded):
    case = record(stations(4), bounded, leads=LEADS[:2])
    offsets = np.random.default_rng(0).integers(-120, 120, case.obs.sizes["time"]).astype("m8[m]")
    obs = case.obs.assign_coords(time=case.obs.time + offsets)
    return Record(case.forecast, obs, Filter(bounds=case.filter.bounds, window="3h"))


def models_on_two_grids(bounded):
    case = record(grid(7, 5), bounded, leads=LEADS[:2])
    models = {name: case.forecast.sel(model=name, drop=True) for name in "ab"}
    models["b"] = models["b"].isel(lat=slice(2, None, 2), lon=slice(None, None, 2))
    return case._replace(forecast=xmmda.ensembles(models))


@pytest.mark.parametrize(
    ("make", "bounded", "tile"),
    [
        (many_values, False, 2600),
        (stations_off_the_grid, True, 700),
        (reports_in_a_window, False, 96),
        (models_on_two_grids, False, 560),
    ],
)
def test_tiles_change_nothing(small_tiles, monkeypatch, make, bounded, tile):
    """These sizes give a few tiles, each of which takes several times at once."""
    forecast, obs, chosen = make(bounded)
    chosen = replace(chosen, solver="local")
    cut = STARTS - 21
    start = chosen.fit(forecast.isel(init=slice(cut)), obs)
    if not is_open(start):
        start = chosen.fit(forecast.isel(init=[cut]), obs, errors=start)
    assert is_open(start)
    later = forecast.isel(init=slice(cut + 4, None))

    def results():
        first = chosen.backtest(forecast.isel(init=slice(6)), obs)
        return (
            first,
            chosen.fit(later, obs, errors=start),
            chosen.backtest(later, obs, errors=start, delay="2D"),
        )

    whole, made, executor = results(), [], tiled.TiledExecutor
    small_tiles(tile)
    monkeypatch.setattr(tiled, "TiledExecutor", lambda *a, **k: made.append(executor(*a, **k)) or made[-1])
    for found, expected in zip(results(), whole, strict=True):
        assert_same(found, expected)
    assert [each.at_once > 1 for each in made] == [True] * 3


def test_chunks_change_nothing(monkeypatch):
    monkeypatch.setattr("xmmda.inputs.forecasts.SMALL_BYTES", 0)
    case = at_stations(False)
    forecast, obs = case.forecast.chunk(init=37, lead=2, station=3, member=3), case.obs.chunk(time=50)
    assert_same(case.filter.fit(forecast, obs), fitted(False))
    first = {"init": slice(120)}
    assert_same(case.filter.backtest(forecast.isel(first), obs).compute(), hindcast(False).isel(first))


@pytest.mark.parametrize(
    ("dim", "bounded"),
    [("lead", False), ("model", False), ("station", True)],
)
def test_a_newcomer_in_an_open_block_loses_nothing(dim, bounded):
    case, cut = at_stations(bounded), STARTS - 20
    old = {dim: case.forecast[dim].values[[0, 2]]}
    seen = case.obs.sel(old) if dim == "station" else case.obs
    before = case.filter.fit(case.starts(0, cut).sel(old), seen)
    assert is_open(before)
    assert case.filter.combine(case.starts(cut, cut + 1), errors=before).notnull().all()

    errors = case.filter.fit(case.starts(cut, STARTS - 5), case.obs, errors=before)
    without = case.filter.fit(case.starts(cut, STARTS - 5).sel(old), seen, errors=before)
    assert case.filter.combine(case.starts(STARTS - 5), errors=errors).notnull().all()
    # The open block's times are in the sums as if nobody had come, but forgetting goes by blocks.
    for name, tolerance in ("model_count", 0), ("bias_totals", 0.01):
        ours, theirs = (
            with_open_block(each, name).sel(old if dim in each[name].dims else {})
            for each in (errors, without)
        )
        assert (ours >= (1 - tolerance) * theirs).all(), name
    if dim == "lead":
        for name in "count", "bias", "model_error", "mean_coefficients", "variance_coefficients":
            assert_same(errors[name].sel(old), without[name])


def with_open_block(errors, name):
    """Of sums, their weights."""
    total = sum(errors[each].fillna(0) for each in (name, f"unsolved_{name}") if each in errors)
    return total.isel(error_sum=0, missing_dims="ignore")
