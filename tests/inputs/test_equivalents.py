"""Observation equivalents that the models carry, and localisation in the vertical."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from synthetic import gaspari_cohn, ring, rmse

import xmmda
from xmmda import Filter
from xmmda.grids.localisation import Localisation
from xmmda.grids.space import Space
from xmmda.models import Lorenz96, twin_experiment

PLAIN = {"method": "pooled", "inflation": 1.0, "bias": None, "model_error": None, "obs_error": 1.0}
PRESSURES = np.array([1000.0, 850, 700, 500, 300, 100, 10])
both_solvers = pytest.mark.parametrize("solver", ["dense", "local"])


@pytest.fixture
def shared(rng):
    """Members that are the same everywhere, so that only the taper shapes an increment."""
    members = xr.DataArray(rng.normal(size=(2, 8)), {"model": ["a", "b"]}, ("model", "member"))
    return members - members.mean()


def expected_increment(shared, taper, solver):
    """From one observation of 1 with an error of 1. The local solver tapers its precision."""
    variance = float(shared.var(ddof=1))
    return taper * variance / (1 + variance * (taper if solver == "local" else 1))


@pytest.mark.slow
@both_solvers
@pytest.mark.parametrize("way", ["by name", "operator picks them", "operator computes them"])
@pytest.mark.parametrize("spots", [2, 30])
def test_equivalents_are_localised_where_their_observations_are(shared, solver, way, spots):
    grid = shared + xr.DataArray(np.zeros((2, 9)), {"lat": [0.0, 9.0], "lon": np.arange(9.0)})
    places = {"lat": ("spot", np.zeros(spots)), "lon": ("spot", np.linspace(1, 6, spots)), "channel": [4, 5]}
    obs = xr.DataArray(np.full((spots, 2), np.nan), places, ("spot", "channel"), "tb")
    obs[-1, 1], blank = 1, xr.zeros_like(obs).drop_vars(["lat", "lon"])
    state, operator = {
        "by name": ({"tb": shared + blank}, None),
        "operator picks them": ({"hx": shared + blank}, lambda state: state.hx),
        "operator computes them": ({}, lambda state: state.t.sel(lat=0, lon=6, drop=True) + blank),
    }[way]
    chosen = Filter(**PLAIN, solver=solver, radius=150, obs_operator=operator)
    increment = chosen.assimilate(xr.Dataset({"t": grid, **state}), obs).t.mean("member")
    chords = 2 * 6371 * np.sin(np.radians(grid.lon.values - 6) / 2)
    assert_allclose(increment[0], expected_increment(shared, gaspari_cohn(chords / 150), solver), atol=1e-6)


def test_equivalents_that_are_nowhere_are_warned_of(shared):
    state = xr.Dataset(
        {"t": shared + 0 * ring(9).assign_coords(site=ring(9)), "tb": shared.expand_dims(spot=2)}
    )
    with pytest.warns(xmmda.XmmdaWarning, match="cannot be localised"):
        Filter(**PLAIN, radius=2).assimilate(state, xr.DataArray([1.0, 1.0], dims="spot", name="tb"))


@pytest.mark.slow
@both_solvers
def test_a_cycle_tracks_the_truth_through_each_models_own_equivalents(rng, solver):
    model, sites = Lorenz96(sites=16), np.arange(16)[::-1]
    twin = twin_experiment(model, {"a": 6, "b": 6}, cycles=40, interval=0.05, obs_error=1.0)

    def with_radiances(x):
        at_spots = x.isel(site=xr.DataArray(sites, dims="spot")).drop_vars("site")
        return xr.Dataset({"x": x, "tb": at_spots + at_spots**2 / 30})

    def step(state, start, end):
        return with_radiances(model(state.x, start, end))

    obs = with_radiances(twin.truth).tb.assign_coords(site=("spot", sites)) + rng.normal(size=(40, 16))
    chosen = Filter(**PLAIN | {"inflation": 1.1}, radius=3, solver=solver)
    run = chosen.cycle({"a": step, "b": step}, with_radiances(twin.initial), obs)
    assert rmse(run.analysis.x[20:].mean("member"), twin.truth) < 0.45


AXES = {
    "pressure": ("level", PRESSURES, {"units": "hPa"}, 150, 1000),
    "pressure without units": ("level", PRESSURES[::-1], {}, 150, 1000),
    "sigma": ("lev", PRESSURES / 1000, {"positive": "down"}, 0.15, 1),
    "height": ("height", 1010 - PRESSURES, {"units": "m"}, 150, 10),
    "depth": ("depth", PRESSURES, {"units": "m"}, 150, 10),
    "negative depth": ("z", -PRESSURES, {"units": "m", "positive": "up"}, 150, -10),
    "pressure in the sea": ("pres", PRESSURES, {"units": "dbar"}, 150, 10),
}


def column(shared, dim, levels):
    t = shared + xr.DataArray(np.zeros((len(levels[1]), 3)), {dim: levels, "site": np.arange(3)})
    return xr.Dataset({"t": t, "ps": t.isel({dim: 0}, drop=True)})


@pytest.mark.slow
@both_solvers
@pytest.mark.parametrize("axis", AXES)
def test_a_variable_without_levels_lies_at_the_surface(shared, solver, axis):
    dim, levels, attrs, radius, surface = AXES[axis]
    state, chosen = (
        column(shared, dim, (dim, levels, attrs)),
        Filter(**PLAIN, solver=solver, radius={dim: radius}),
    )
    ones = xr.ones_like(state.isel(model=0, member=0, site=[1], drop=True))
    for obs, level in (ones[["ps"]], surface), (ones[["t"]].isel({dim: [3]}), levels[3]):
        expected = expected_increment(shared, gaspari_cohn((levels - level) / radius), solver)
        assert_allclose(chosen.assimilate(state, obs).t.mean(["member", "site"]), expected, atol=1e-6)


@both_solvers
def test_an_auxiliary_coordinate_localises_levels_and_channels(shared, solver):
    state = column(shared, "level", ("level", PRESSURES, {"units": "hPa"}))
    state = state.assign_coords(log_p=("level", np.log(PRESSURES)))
    state["tb"] = shared.expand_dims(station=["a"], channel=["low", "high"])
    radiance = xr.DataArray([[np.nan, 1.0]], {"station": ["a"], "channel": ["low", "high"]}, name="tb")
    radiance = radiance.assign_coords(site=("station", [1]), log_p=("channel", np.log([800, 200])))
    surface = xr.DataArray([1.0], {"site": [1]}, name="ps")
    for obs, level in (surface, 1000), (radiance, 200):
        analysis = Filter(**PLAIN, solver=solver, radius={"log_p": 0.5}).assimilate(state, obs)
        expected = expected_increment(shared, gaspari_cohn(np.log(PRESSURES / level) / 0.5), solver)
        assert_allclose(analysis.t.mean(["member", "site"]), expected, atol=1e-6)


def test_the_taper_is_a_correlation_whatever_the_variables_lack(shared):
    state = column(shared, "level", ("level", np.arange(7), {}))
    state = state.assign(forcing=shared, soil=state.ps.expand_dims(depth=[0.1, 1.0]))
    space = Space(state)
    taper, t = Localisation.of(space, {"level": 1, "depth": 0.2}, 0.8).layer_taper, space.fields[-1].layers
    assert np.linalg.eigvalsh(taper)[0] > -1e-12
    assert_allclose(taper.diagonal(), 1)
    assert_allclose(taper[t, t], gaspari_cohn(np.arange(7) - np.arange(7)[:, None]), atol=1e-12)
