"""``weights()`` against what nudging each model's input does to the forecast."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from released_cases import CASES
from synthetic import history, seasonal_runs

import xmmda
from xmmda import Filter

FIXTURES = Path(__file__).parents[1] / "fixtures"
PLACES = ["y", "x"]


def simulate(seed, cells, members, side=12, times=64):
    """Each model knows the broad weather and the detail to its own degree. The first has the finest grid."""
    rng = np.random.default_rng(seed)
    coords = {"time": np.arange(times)} | {
        dim: (dim, np.arange(side) * 1.0, {"modulo": side}) for dim in PLACES
    }

    def noise(*dims):
        sizes = {"time": times, "y": side, "x": side, "member": members}
        return xr.DataArray(rng.normal(size=[sizes[dim] for dim in dims]), dims=dims)

    weather, detail = 2 * noise("time"), noise("time", *PLACES)
    runs, errors = {}, zip(rng.permutation([0.5, 1.2, 4]), rng.permutation([0.3, 0.8, 2]), strict=True)
    for name, size, (broad, fine) in zip("abc", cells, errors, strict=True):
        # Too strong a signal, so that the amplitude is learned too.
        run = 1.3 * (weather + detail) + broad * noise("time") + fine * noise("time", *PLACES)
        run = (run + 0.3 * noise("time", *PLACES, "member")).assign_coords(coords).rename("t")
        runs[name] = run.coarsen(y=size, x=size).mean().to_dataset()
    return runs, (weather + detail).assign_coords(coords).rename("t")


def nudged(chosen, runs, errors, pattern=None, step=0.01):
    """The change in the mean, as a share of a pattern that each model gets as its grid sees it."""

    def mean(changed):
        return chosen.combine(xmmda.ensembles(runs | changed), errors=errors).t.mean("member")

    def seen(run):
        size = pattern.sizes["x"] // run.sizes["x"]
        return pattern.coarsen(y=size, x=size).mean()

    start = mean({})
    moved = [mean({name: run + step * (1 if pattern is None else seen(run))}) for name, run in runs.items()]
    change = (xr.concat(moved, pd.Index(list(runs), name="model", dtype=object)) - start) / step
    return change if pattern is None else change * pattern / (pattern**2).mean()


def fine_pattern(like):
    noise = like.copy(data=np.random.default_rng(0).normal(size=like.shape))
    return noise - noise.rolling(y=5, x=5, center=True, min_periods=1).mean()


def completed(responses):
    return responses + (1 - responses.sum("model")) / responses.sizes["model"]


def last(runs):
    return {name: run.isel(time=slice(-4, None)) for name, run in runs.items()}


@pytest.mark.slow
@pytest.mark.parametrize("members", [1, 8])
@pytest.mark.parametrize("cells", [(1, 1, 1), (1, 2, 3)], ids=["one grid", "three grids"])
@pytest.mark.parametrize("seed", range(2))
def test_weights_rank_the_models_as_nudging_each_one_does(seed, cells, members):
    runs, truth = simulate(seed, cells, members)
    errors = xmmda.ensembles(runs).mmda.fit(truth)
    today, table = last(runs), errors.mmda.summary()
    weights = xmmda.ensembles(today).mmda.weights(errors=errors).t
    broad = nudged(Filter(), today, errors)
    assert_allclose(weights.sum("model"), 1)
    assert abs(weights - completed(broad)).max() < 0.02
    order = broad.mean(["time", *PLACES]).values.argsort().tolist()
    assert weights.mean(["time", *PLACES]).values.argsort().tolist() == order
    assert table.weight.values.argsort().tolist() == order
    # The summary is of the forecasts made while learning, before the last coefficients.
    assert_allclose(table.response, broad.mean(["time", *PLACES]), atol=0.1)
    assert table.response.sum() < 0.9

    by_scale = xmmda.ensembles(today).mmda.weights(errors=errors, by_scale=True).t
    xr.testing.assert_allclose(by_scale.sel(spatial_scale="broad", drop=True), weights)
    assert_allclose(by_scale.sum("model"), 1)
    detail = nudged(Filter(), today, errors, fine_pattern(truth[-4:])).mean(["time", *PLACES])
    assert_allclose(table.detail_response, detail, atol=0.1)
    found = by_scale.sel(spatial_scale="detail").mean(["time", *PLACES])
    assert_allclose(found, table.detail_weight, atol=0.1)
    assert found.idxmax() == detail.idxmax()


@pytest.mark.slow
@pytest.mark.parametrize("cells", [(1, 1, 1), (1, 2, 3)], ids=["one grid", "three grids"])
@pytest.mark.parametrize(
    "chosen",
    [
        Filter.paper(radius=2, solver="dense"),
        Filter.paper(radius=2, solver="local"),
        Filter(weighting="pointwise"),
        Filter(method="pooled"),
        Filter(),
    ],
    ids=["dense", "local", "pointwise", "pooled", "unlearned"],
)
def test_the_other_ways_of_combining_by_scale(chosen, cells):
    runs, truth = simulate(0, cells, members=10, times=4)
    weights = chosen.weights(xmmda.ensembles(runs), by_scale=True).t
    assert_allclose(weights.sum("model"), 1, atol=1e-6)
    gaps = abs(weights.sel(spatial_scale="broad") - nudged(chosen, runs, None))
    # A value that is held within the range of the models' own does not follow a nudge.
    is_held = max(cells) > 1 and chosen in (Filter(), Filter(method="pooled"))
    assert gaps.quantile(0.75 if is_held else 1) < 1e-4
    detail = nudged(chosen, runs, None, fine_pattern(truth)).mean(["time", *PLACES])
    assert_allclose(weights.sel(spatial_scale="detail").mean(["time", *PLACES]), detail, atol=0.1)


def test_each_variable_is_nudged_alone(rng):
    forecast, _ = history(rng, times=2, sites=6)
    both = xr.Dataset({"t": forecast, "p": 1000 * (forecast + rng.normal(size=forecast.shape))})
    chosen = Filter.paper(radius=2)
    moved = chosen.combine(both.assign(t=both.t + (both.model == "b"))) - chosen.combine(both)
    weights = chosen.weights(both, by_scale=True).t.sel(model="b", spatial_scale="broad")
    assert_allclose(weights, moved.t.mean("member"), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["grid", "station"])
def test_errors_of_format_2(name):
    case = CASES[name]()
    errors = xr.load_dataset(FIXTURES / f"errors-2-{name}.nc", decode_timedelta=True)
    check_one_grid(case.following, errors, **case.options)


@pytest.mark.slow
def test_errors_of_format_1():
    errors = xr.load_dataset(FIXTURES / "errors-1-by-lead.nc")
    check_one_grid(seasonal_runs()[0].isel(init=slice(50, 53)), errors)


def check_one_grid(forecast, errors, **options):
    forecast = forecast if isinstance(forecast, xr.Dataset) else forecast.to_dataset(name="t")
    weights = forecast.mmda.weights(errors=errors, **options)
    start = forecast.mmda.combine(errors=errors, **options)
    for name in weights.data_vars:
        inputs = (forecast + 0.01 * (forecast.model == model) for model in forecast.model.values)
        moved = [
            (each.mmda.combine(errors=errors, **options) - start)[name].mean("member") for each in inputs
        ]
        gaps = weights[name] - completed(xr.concat(moved, forecast.model) / 0.01)
        assert (gaps**2).mean() ** 0.5 < 0.02


@pytest.mark.slow
def test_rain_follows_the_models_in_the_order_of_their_weights(rng):
    forecast, obs = (np.maximum(each - 9, 0) for each in history(rng, times=100, sites=10, biases=(0, 0, 0)))
    errors = forecast.mmda.fit(obs, bounds=(0, None))
    wetter = (forecast * (1 + 0.05 * (forecast.model == model)) for model in forecast.model.values)
    moved = [float(each.mmda.combine(errors=errors).mean()) for each in wetter]
    moved = np.array(moved) - float(forecast.mmda.combine(errors=errors).mean())
    weights = forecast.mmda.weights(errors=errors).mean(["time", "site"])
    assert_allclose(weights, moved / moved.sum(), atol=0.15)
    assert weights.values.argsort().tolist() == moved.argsort().tolist()


def test_scales_keep_clear_of_the_users_names(rng):
    forecast = history(rng, times=2)[0].rename(site="scale")
    weights = forecast.chunk(time=1).mmda.weights(by_scale=True)
    assert weights.chunks
    assert weights.dims == ("model", "spatial_scale", "time", "scale")
    with pytest.raises(xmmda.InputError, match="'spatial_scale', which the forecast has"):
        forecast.rename(scale="spatial_scale").mmda.weights(by_scale=True)
    with pytest.raises(xmmda.OptionError, match="either matrix or by_scale"):
        Filter.paper().weights(forecast, matrix=True, by_scale=True)


def test_the_reanalysis_comes_first_in_iberia(real_data):
    paths = {name: real_data / "iberia" / f"{name}.nc" for name in ("cordex", "ncep", "cmip5", "obs")}
    if not all(path.exists() for path in paths.values()):
        pytest.skip("iberia is not in XMMDA_DATA")
    obs = xr.load_dataarray(paths.pop("obs"))
    models = xmmda.open_ensembles(paths, chunks=None)
    errors = models.isel(time=slice(90)).mmda.fit(obs)
    weights = models.isel(time=100).mmda.weights(errors=errors, by_scale=True).tas
    assert weights.mean(weights.dims[2:]).idxmax("model").values.tolist() == ["ncep", "cordex"]
    assert errors.mmda.summary().weight["ncep"] > 0.5
