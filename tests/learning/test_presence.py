"""Models come and go, and end at different leads. The forecast stays calibrated, and its members smooth."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from synthetic import autoregressive

import xmmda

DAYS, STATIONS = 90, 25
UNEQUAL = np.diag([4.0, 0.36])
# The second repeats the first one's error, and the best weights of the three give it a negative one.
RELATED = np.array([[1.0, 1.3, 0.3], [1.3, 2.0, 0.3], [0.3, 0.3, 1.0]])


def network(rng, covariance, sizes, signal=4.0):
    coords = {"time": pd.date_range("2023-05-01", periods=DAYS), "station": np.arange(STATIONS).astype(str)}
    truth = rng.normal(280, signal, (DAYS, STATIONS))
    errors = rng.multivariate_normal(np.zeros(len(sizes)), covariance, truth.shape)
    models = {}
    for m, size in enumerate(sizes):
        anomalies = rng.normal(0, covariance[m, m] ** 0.5, (*truth.shape, size))
        anomalies -= anomalies.mean(axis=-1, keepdims=True)
        members = (truth + errors[..., m] + m)[..., None] + anomalies
        models["abc"[m]] = xr.DataArray(members, coords, (*coords, "member"), "t")
    return models, xr.DataArray(truth, coords, name="t")


def error_and_spread(forecast, obs):
    squares = (forecast.mean("member") - obs) ** 2, forecast.var("member", ddof=1)
    return [float(each.mean()) ** 0.5 for each in squares]


def least_error(covariance, signal):
    """Of the Kalman filter, with climatology as its prior."""
    return (np.linalg.inv(covariance).sum() + signal**-2) ** -0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("covariance", "sizes", "signal", "kept"),
    [
        pytest.param(UNEQUAL, (8, 8), 4.0, [0], id="the poor one"),
        pytest.param(UNEQUAL, (8, 8), 1.0, [0], id="one that is worse than climatology"),
        pytest.param(RELATED, (1, 1, 1), 4.0, [1, 2], id="one whose weight was negative"),
        pytest.param(np.array([[1, 0.7], [0.7, 1]]), (1, 12), 4.0, [0], id="a single run"),
    ],
)
def test_the_models_that_are_left_are_used_at_their_best(rng, covariance, sizes, signal, kept):
    models, obs = network(rng, covariance, sizes, signal)
    models = xmmda.ensembles(models)
    errors = models.isel(time=slice(60)).mmda.fit(obs)
    later = models.isel(time=slice(60, None))
    forecast = later.isel(model=kept).mmda.combine(errors=errors, members=20)
    error, spread = error_and_spread(forecast, obs)
    assert error == pytest.approx(least_error(covariance[np.ix_(kept, kept)], signal), rel=0.1)
    assert 0.9 < spread / error < 1.2

    missing = later.where(later.model.isin(later.model[kept])).mmda.combine(errors=errors, members=20)
    assert error_and_spread(missing, obs) == pytest.approx([error, spread], rel=0.01)


@pytest.mark.slow
def test_the_spread_narrows_when_a_better_model_joins(rng):
    models, obs = network(rng, UNEQUAL, (8, 8))
    models = xmmda.ensembles(models | {"b": models["b"].isel(time=slice(50, None))})
    errors = models.isel(time=slice(75)).mmda.fit(obs)
    error, spread = error_and_spread(models.isel(time=slice(75, None)).mmda.combine(errors=errors), obs)
    assert error == pytest.approx(least_error(UNEQUAL, 4.0), rel=0.15)
    assert 0.9 < spread / error < 1.3


@pytest.mark.slow
def test_a_model_that_is_often_late_has_a_spread_for_each_kind_of_day(rng):
    models, obs = network(rng, UNEQUAL, (8, 8))
    is_late = np.arange(DAYS) % 3 == 2
    models = xmmda.ensembles(models | {"b": models["b"].isel(time=~is_late)})
    hindcast = models.mmda.backtest(obs)
    for kind in is_late, ~is_late:
        error, spread = error_and_spread(hindcast.isel(time=kind & (np.arange(DAYS) > 45)), obs)
        assert 0.9 < spread / error < 1.25


def run(rng, size, leads, offset=0.0, step=1.0):
    """Its members have a correlation of 0.95 from one lead to the next."""
    coords = {"lead": pd.to_timedelta(6 * np.arange(1, 13), "h"), "lat": np.arange(40, 47, step)}
    coords |= {"lon": np.arange(0, 7, step)}
    members = offset + autoregressive(rng, 0.95, *map(len, coords.values()), size)
    return xr.DataArray(members, coords, (*coords, "member"), "t").isel(lead=leads)


def links(forecast):
    departures = (forecast - forecast.mean("member")).transpose("lead", ...).values
    return np.diagonal(np.corrcoef(departures.reshape(len(departures), -1)), 1)


@pytest.mark.slow
@pytest.mark.parametrize("members", [None, 40])
@pytest.mark.parametrize(
    "others",
    [
        pytest.param([(20, slice(6))], id="a larger one ends"),
        pytest.param([(7, slice(1, None, 2))], id="coarser steps"),
        pytest.param([(10, slice(5), 2.0)], id="one that disagrees"),
        pytest.param([(6, slice(4)), (9, slice(8))], id="two end in turn"),
        pytest.param([(10, slice(6), 0.0, 2.0)], id="another grid"),
    ],
)
def test_members_do_not_jump_where_a_model_lacks_leads(rng, others, members):
    models = {f"m{m}": run(rng, *each) for m, each in enumerate([(10, slice(None)), *others])}
    models = xmmda.ensembles({name: model.to_dataset() for name, model in models.items()})
    assert links(models.mmda.combine(members=members).t).min() > 0.8


def test_handing_over_changes_neither_moments_nor_distant_leads(rng, tmp_path):
    models = xmmda.ensembles({"a": run(rng, 10, slice(None)), "b": run(rng, 6, slice(8), 1.0)})
    whole = models.mmda.combine()
    apart = xr.concat([models.isel(lead=[k]).mmda.combine() for k in range(12)], "lead")
    xr.testing.assert_allclose(whole.mean("member"), apart.mean("member"))
    xr.testing.assert_allclose(whole.std("member"), apart.std("member"))
    xr.testing.assert_allclose(whole.isel(lead=slice(5)), apart.isel(lead=slice(5)))

    models.to_netcdf(tmp_path / "models.nc")
    reopened = xmmda.open_ensembles(tmp_path / "models.nc").t.chunk(lead=1)
    np.testing.assert_allclose(reopened.mmda.combine().transpose(*whole.dims), whole, atol=1e-9)
