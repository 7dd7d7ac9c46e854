import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from xmmda import InputError
from xmmda.models import ShallowWater

CALM = {"jet": 0.0, "relaxation": 1e12, "damping": 1e12}


def at_rest(model):
    state = ShallowWater(points=model.points).spun_up() * 0
    return state.assign(h=state.h + model.depth)


@pytest.mark.slow
@pytest.mark.parametrize("points", [16, 32])
def test_a_small_wave_has_the_frequency_of_an_inertia_gravity_wave(points):
    model, wavenumber = ShallowWater(points=points, **CALM), 2 * np.pi / 6400e3
    state, frequency = at_rest(model), np.sqrt(1e-8 + 9.81 * 1000 * wavenumber**2)
    wave = 1e-3 * np.cos(wavenumber * 1e3 * state.x)
    later = state.assign(h=state.h + wave)
    for hour in range(6):
        later = model(later, hour, hour + 1)
    # The balanced part of the height stays, and the rest oscillates.
    balanced = 1e-8 / frequency**2
    expected = wave * (balanced + (1 - balanced) * np.cos(frequency * 6 * 3600))
    assert_allclose((later.h - 1000).mean("y"), expected, atol=3e-6)


@pytest.mark.slow
def test_the_jets_break_into_eddies_near_geostrophic_balance_and_keep_their_mass():
    state = ShallowWater(points=24).spun_up()
    slope = (state.h.roll(x=-1) - state.h.roll(x=1)) / (2 * 6400e3 / 24)
    assert state.v.std() > 5
    assert xr.corr(state.v, slope) > 0.95
    assert float(state.h.mean()) == pytest.approx(1000, abs=1e-3)


@pytest.mark.slow
def test_members_dates_and_the_order_of_dimensions_change_nothing():
    model = ShallowWater(points=12)
    states = [model.spun_up(seed) for seed in (0, 1)]
    members, start = xr.concat(states, "member").transpose("x", "member", "y"), pd.Timestamp("2020")
    together = model(members, start, start + pd.Timedelta("6h"))
    assert together.h.dims == members.h.dims
    xr.testing.assert_equal(together.isel(member=1).transpose("y", "x"), model(states[1], 0, 6))


@pytest.mark.parametrize("change", [lambda s: s.h, lambda s: s.drop_vars("u"), lambda s: s.isel(x=slice(8))])
def test_another_state_is_refused(change):
    model = ShallowWater(points=12)
    with pytest.raises(InputError, match="ShallowWater needs"):
        model(change(model.spun_up()), 0, 6)
