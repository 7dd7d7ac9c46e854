"""What must change nothing, on random records."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from synthetic import history, rmse

import xmmda

pytestmark = pytest.mark.slow

seeds, few = st.integers(0, 2**32 - 1), settings(max_examples=6, phases=[Phase.generate])


def record(seed, bounded=False, **layout):
    """With gaps, and a model that joins late."""
    rng = np.random.default_rng(seed)
    forecast, obs = history(rng, times=14, **layout)
    forecast[2, :5], obs = np.nan, obs.where(rng.random(obs.shape) > 0.1)
    return tuple(np.maximum(each - 9, 0) if bounded else each for each in (forecast, obs))


@pytest.mark.filterwarnings("ignore:.*check their units")
@few
@given(
    seed=seeds,
    shifts=st.tuples(*[st.floats(-500, 500)] * 3),
    members=st.sampled_from([1, 8]),
    sites=st.sampled_from([1, 6]),
)
def test_shifting_a_model(seed, shifts, members, sites):
    forecast, obs = record(seed, members=members, sites=sites)
    # Until one observation is known, there is nothing to go by.
    first = int(obs.notnull().any("site").argmax("time")) + 1
    plain, shifted = (
        each.mmda.backtest(obs, radius=2)[first:]
        for each in (forecast, forecast + xr.DataArray(list(shifts), dims="model"))
    )
    assert_allclose(shifted, plain, atol=1e-5)


@few
@given(seed=seeds, power=st.floats(-8, 8), shift=st.floats(-300, 300), bounded=st.booleans())
def test_changing_the_units(seed, power, shift, bounded):
    forecast, obs = record(seed, bounded)
    factor, shift = 10**power, shift * 10**power

    def hindcast(convert, error):
        bounds = (convert(0), None) if bounded else None
        return convert(forecast).mmda.backtest(convert(obs), bounds=bounds, obs_error=error, members=12)

    assert_allclose(
        (hindcast(lambda x: factor * x + shift, 0.2 * factor) - shift) / factor,
        hindcast(lambda x: x, 0.2),
        atol=1e-4,
    )


@settings(few, max_examples=3)
@given(seed=seeds, powers=st.tuples(st.floats(1.5, 6), st.floats(-6, -1.5)))
def test_rescaling_a_model(seed, powers):
    """Any two wrong units give one result, which is as good as that in the right ones."""
    forecast, obs = history(np.random.default_rng(seed), times=24, sites=20)
    right, found = forecast[:, 20:].mmda.combine(errors=forecast[:, :20].mmda.fit(obs)), []
    for power in powers:
        wrong = forecast * xr.DataArray([10**power, 1, 1], dims="model")
        with pytest.warns(xmmda.XmmdaWarning, match="of 'a' seems to be in other units"):
            errors = wrong[:, :20].mmda.fit(obs)
        found.append(wrong[:, 20:].mmda.combine(errors=errors))
        assert rmse(found[-1].mean("member"), obs) < 1.15 * rmse(right.mean("member"), obs)
    assert rmse(found[0].mean("member"), found[1].mean("member")) < 0.3 * rmse(right.mean("member"), obs)


def test_a_model_that_only_seemed_to_be_in_other_units_gets_its_own_back(rng):
    forecast, obs = history(rng, times=50, sites=10)
    forecast[0, :35] /= 100
    with pytest.warns(xmmda.XmmdaWarning, match="other units"):  # noqa: PT031
        early = forecast[:, :35].mmda.fit(obs)
        later = forecast[:, 35:].mmda.fit(obs, errors=early)
    assert early.unit_factor[0, 0] == pytest.approx(100, rel=0.1)
    assert (later.unit_factor == 1).all()


def test_a_newcomers_members_have_no_say_until_it_has_been_verified(rng):
    forecast, obs = history(rng, times=21, sites=10)
    errors, today = forecast[1:, :20].mmda.fit(obs), forecast[:, 20]
    wider = today + xr.DataArray([2, 0, 0], dims="model") * (today - today.mean("member"))
    shares = [each.mmda.weights(errors=errors).to_numpy() for each in (today, wider)]
    assert (shares[0][today.model == "a"] == 0).all()
    np.testing.assert_allclose(*shares)


def test_a_newcomer_in_other_units_costs_nothing_that_was_learned(rng):
    forecast, obs = history(rng, times=50, sites=20)
    forecast[0] *= 1000
    forecast[0, :35] = np.nan
    with pytest.warns(xmmda.XmmdaWarning, match="other units"):
        errors = forecast.mmda.fit(obs)
    assert errors.model_count.values.tolist() == [[14, 50, 50]]
    assert forecast[:, -1].mmda.weights(errors=errors).mean("site").idxmax() == "a"


@few
@given(seed=seeds, day=st.integers(2, 11), delay=st.integers(1, 3), bounded=st.booleans())
def test_no_forecast_sees_a_later_observation(seed, day, delay, bounded):
    forecast, obs = record(seed, bounded)
    changed = obs.where(obs.time < obs.time[day], 3 * obs + 1)
    first, second = (
        forecast.mmda.backtest(each, delay=f"{delay}D", bounds=(0, None) if bounded else None)
        for each in (obs, changed)
    )
    assert (first != second).any(["member", "site"]).values.tolist() == [t >= day + delay for t in range(14)]


@few
@given(seed=seeds, cuts=st.sets(st.integers(6, 13), min_size=1, max_size=3), bounded=st.booleans())
def test_fitting_in_parts_equals_fitting_once(seed, cuts, bounded):
    forecast, obs = (xr.Dataset({"t": each, "u": -each}) for each in record(seed, bounded))
    chosen, errors = xmmda.Filter(bounds={"t": (0, None)} if bounded else None), None
    for start, stop in zip([0, *sorted(cuts)], [*sorted(cuts), 14], strict=True):
        errors = chosen.fit(forecast.isel(time=slice(start, stop)), obs, errors=errors)
    xr.testing.assert_allclose(errors, chosen.fit(forecast, obs), rtol=1e-9, atol=1e-12)
