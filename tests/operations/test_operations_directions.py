"""Directions wrap around. Nothing may depend on where north is."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xmmda
from xmmda.files.quantities.plain_names import full_turn
from xmmda.products.members import members_of
from xmmda.products.summary import summary

ATTRS = {"units": "degree", "standard_name": "wind_from_direction"}


def short(angle):
    return (angle + 180) % 360 - 180


def winds(days=60, size=10, biases=(15, -5), scatter=None):
    """From all around, or about 180 with some ``scatter``; they can be known to 10 degrees."""
    rng = np.random.default_rng(0)
    coords = {"time": pd.date_range("2024-01-01", periods=days), "station": list("abcdefgh")}
    signal = rng.uniform(0, 360, (days, 8)) if scatter is None else rng.normal(180, scatter, (days, 8))
    obs = xr.DataArray(rng.normal(signal, 10) % 360, coords, name="wdir", attrs=ATTRS)
    models = {
        name: xr.DataArray(
            rng.normal(signal[..., None] + bias, 5, (days, 8, size)) % 360,
            coords,
            (*coords, "member"),
            "wdir",
            ATTRS,
        )
        for name, bias in zip("xy", biases, strict=False)
    }
    return xmmda.ensembles(models), obs


def turned(data, angle):
    if isinstance(data, xr.DataTree):
        return xmmda.ensembles({name: turned(each["wdir"], angle) for name, each in data.children.items()})
    return data.copy(data=(data.data + angle) % 360)


def on_two_grids():
    rng = np.random.default_rng(1)

    def field(step, size):
        coords = {
            "time": pd.date_range("2024-01-01", periods=6),
            "member": np.arange(size),
            "lat": np.arange(40.0, 49, step),
            "lon": np.arange(0.0, 9, step),
        }
        values = rng.normal(0, 10, [len(each) for each in coords.values()]) + 5 * (coords["lon"] - 4)
        return xr.DataArray(values % 360, coords, name="wdir", attrs=ATTRS)

    places = {"lat": ("station", rng.uniform(41, 47, 9)), "lon": ("station", rng.uniform(1, 7, 9))}
    obs = field(1, 1).isel(member=0, lat=0, drop=True).rename(lon="station").drop_vars("station")
    return xmmda.ensembles({"fine": field(1, 5), "coarse": field(2, 4)}), obs.assign_coords(places)


@pytest.mark.slow
@pytest.mark.parametrize("operation", ["backtest", "assimilate"])
@pytest.mark.parametrize("lazy", [False, True])
def test_turning_the_compass_turns_the_result(operation, lazy):
    models, obs = on_two_grids()
    run = getattr(xmmda.Filter(obs_error=5), operation)
    south = run(turned(models, 180), turned(obs, 180))
    north = run(models.chunk(time=2) if lazy else models, obs)
    assert (north.wdir.chunks is not None) == lazy
    assert float(abs(short(south.wdir - north.wdir - 180)).max()) < 1e-3
    assert float(north.wdir.min()) >= 0


@pytest.mark.slow
@pytest.mark.parametrize(("size", "biases"), [(10, (15, -5)), (10, (15,)), (1, (15,)), (1, (15, -5))])
def test_a_rotation_is_learned_from_winds_all_around(size, biases):
    models, obs = winds(size=size, biases=biases)
    errors = models.isel(time=slice(40)).mmda.fit(obs)
    forecast = models.isel(time=slice(40, None)).mmda.combine(errors=errors, members=40)
    scores = xmmda.verify(forecast, obs, scores=["bias", "rmse", "spread"])
    assert abs(scores.bias.item()) < 2
    assert scores.rmse.item() < 12.5
    assert 9 < scores.spread.item() < 12.5


@pytest.mark.slow
def test_the_rotation_of_a_model_is_removed_when_it_is_alone():
    models, obs = winds(biases=(30, -10))
    errors = models.isel(time=slice(40)).mmda.fit(obs)
    forecast = models.isel(time=slice(40, None)).sel(model=["x"]).mmda.combine(errors=errors)
    assert abs(float(short(forecast - obs).mean())) < 3


def test_innovations_are_the_short_way_and_a_mark_is_no_direction():
    models, obs = winds(days=3)
    obs[0, 0] = 999
    table = models.mmda.innovations(obs, obs_error=10)
    np.testing.assert_array_equal(table.observed, obs.values.ravel())
    np.testing.assert_allclose(table.departure, short(table.observed - table.forecast))
    assert table.status[0] == "gross_error"
    assert float(abs(table.departure[1:]).max()) < 45


def test_bounds_say_where_the_circle_starts():
    models, _ = winds(days=3)
    signed = models.mmda.combine(bounds=(-180, 180))
    np.testing.assert_allclose(signed, short(models.mmda.combine()), atol=1e-9)


@pytest.mark.slow
def test_errors_that_took_a_direction_for_a_number_apply_as_they_were_learned(caplog):
    models, obs = winds(days=20)
    plain = models.rename("x").drop_attrs().assign_attrs(units="degree")
    errors = plain.mmda.fit(obs.rename("x").drop_attrs())
    np.testing.assert_allclose(models.mmda.combine(errors=errors), plain.mmda.combine(errors=errors) % 360)
    assert "fit anew" in caplog.text


@pytest.mark.slow
def test_scores_do_not_depend_on_north():
    models, obs = on_two_grids()
    scores = ["crps", "crps_fair", "bias", "rmse", "spread", "coverage", "energy", "variogram"]
    north = xmmda.verify(models, obs, scores=scores)
    south = xmmda.verify(turned(models, 180), turned(obs, 180), scores=scores)
    xr.testing.assert_allclose(north, south)
    # Far from north, a direction is as any number.
    models, obs = winds(days=5, scatter=15)
    plain = xmmda.verify(models.rename("x").drop_attrs(), obs.rename("x").drop_attrs(), scores=scores)
    xr.testing.assert_allclose(xmmda.verify(models, obs, scores=scores), plain)


def test_the_crps_of_opposed_members_uses_angular_distances():
    members = xr.DataArray([[10.0, 130, 250]], {"time": [0]}, ("time", "member"), "wdir", ATTRS)
    obs = xr.DataArray([350.0], {"time": [0]}, name="wdir", attrs=ATTRS)
    assert xmmda.verify(members, obs).crps.item() == pytest.approx((20 + 140 + 100) / 3 - 6 * 120 / 18)


def test_between_two_northerlies_and_in_their_mean_the_wind_is_northerly():
    grid = {"member": [0, 1], "lat": [46.0, 48.0], "lon": [7.0, 9.0]}
    values = np.array([[[340.0, 10]] * 2, [[350.0, 40]] * 2])
    field = xr.DataArray(values, grid, name="wind_direction")
    there = field.mmda.at(pd.DataFrame({"station": ["s"], "lat": [47.0], "lon": [8.0]}))
    np.testing.assert_allclose(there.squeeze(), [355, 15])
    products = summary(members_of(there), quantiles=[0.5])
    np.testing.assert_allclose([each.item() for each in products.values()], [5, np.sqrt(200), 5])


@pytest.mark.parametrize(
    ("name", "attrs", "turn"),
    [
        ("10m_wind_direction", {}, 360),
        ("WDIR", {"units": "degT"}, 360),
        ("mwd", {"units": "Degree true"}, 360),
        ("a", {"standard_name": "sea_water_velocity_to_direction", "units": "rad"}, 2 * np.pi),
        ("a", {"standard_name": "sea_surface_wave_directional_spread", "units": "degree"}, None),
        ("dd", {}, None),
        ("dir", {"units": "W m-2"}, None),
        ("t2m", {"units": "degrees"}, None),
    ],
)
def test_what_is_a_direction(name, attrs, turn):
    assert full_turn(name, xr.Variable((), 0, attrs)) == turn
