"""What users' predictors add to a forecast, on errors whose best calibration is known."""

from functools import cache

import numpy as np
import pytest
import xarray as xr
import xskillscore
from synthetic import rmse

import xmmda

DAYS, PAST, STATIONS = 200, 150, 12
COORDS = {
    "time": xr.date_range("2021-01-01", periods=DAYS),
    "station": [f"s{i}" for i in range(STATIONS)],
}
# Each gives the mean of the model's error, and its deviation about that.
ERRORS = {
    "linear": lambda p: (1.5 * p.cloud - p.soil, 0.5),
    "a power curve": lambda p: (3 * np.clip((p.wind - 3) / 7, 0, 1) ** 3 * (p.wind < 13), 0.3),
    "an interaction": lambda p: (1.2 * p.cloud * np.cos(np.radians(p.direction)), 0.5),
    "a category": lambda p: (2.0 * (p.regime == "föhn"), 0.5),
    "the scale": lambda p: (0, np.exp(0.7 * p.cloud)),
    "none": lambda p: (0, 1),
}


def crps(members, truth):
    return float(xskillscore.crps_ensemble(truth, members))


def spread_over_error(members, truth):
    return float(members.var("member", ddof=1).mean()) ** 0.5 / rmse(members.mean("member"), truth)


def noise(rng):
    return xr.DataArray(rng.normal(size=(DAYS, STATIONS)), COORDS, tuple(COORDS))


@cache
def simulate(kind):
    """Some stations are much windier, so the bias takes a different part of the effect at each."""
    rng = np.random.default_rng(0)
    extra = xr.Dataset({name: noise(rng) for name in ("cloud", "soil", "useless")})
    extra["wind"] = 2 * noise(rng) + np.linspace(4, 10, STATIONS)
    extra["direction"] = (200 * noise(rng) % 360).assign_attrs(
        standard_name="wind_from_direction", units="degree"
    )
    extra["regime"] = xr.where(noise(rng) > 0.5, "föhn", "calm")
    signal, (mean, deviation) = 5 * noise(rng), ERRORS[kind](extra)
    truth = (signal + mean + deviation * noise(rng)).rename("t")
    best = signal + mean + deviation * xr.DataArray(rng.normal(size=200), dims="member")
    return signal.rename("t").expand_dims(model=["a"]), truth, extra, best


def later(data):
    return data.isel(time=slice(PAST, None))


@cache
def learned(kind):
    forecast, truth, extra, _ = simulate(kind)
    return forecast.isel(time=slice(PAST)).mmda.fit(truth, predictors=extra)


def issued(kind, extra=None, errors=None):
    forecast, _, own, _ = simulate(kind)
    given = {"errors": learned(kind) if errors is None else errors, "members": 50}
    return later(forecast).mmda.combine(predictors=own if extra is None else extra, **given)


def without(kind):
    forecast, truth, *_ = simulate(kind)
    return later(forecast).mmda.combine(errors=forecast.isel(time=slice(PAST)).mmda.fit(truth), members=50)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [kind for kind in ERRORS if kind != "none"])
def test_most_of_what_the_predictors_know_is_found(kind):
    _, truth, _, best = simulate(kind)
    found = issued(kind)
    ours, plain, ideal = (crps(each, later(truth)) for each in (found, without(kind), later(best)))
    assert plain - ours > 0.7 * (plain - ideal)
    assert 0.85 < spread_over_error(found, later(truth)) < 1.2


@pytest.mark.slow
def test_useless_predictors_cost_nothing():
    truth = later(simulate("none")[1])
    assert crps(issued("none"), truth) < 1.005 * crps(without("none"), truth)


@pytest.mark.slow
def test_the_summary_says_which_predictors_earn():
    earned = (
        learned("linear")
        .mmda.summary()
        .filter(like="earned by")
        .iloc[0]
        .rename(lambda name: name.split()[-1])
    )
    total = 1.5**2 + 1 + 0.5**2
    assert earned.cloud == pytest.approx(1.5**2 / total, abs=0.08)
    assert earned.soil == pytest.approx(1 / total, abs=0.08)
    assert earned.drop(["cloud", "soil"]).abs().max() < 0.02


@pytest.mark.slow
def test_a_missing_predictor_is_not_zero_and_widens_the_spread():
    forecast, truth, extra, _ = simulate("linear")
    extra = extra.assign(cloud=extra.cloud + 100)
    errors = forecast.isel(time=slice(PAST)).mmda.fit(truth, predictors=extra)
    found = issued("linear", extra.assign(cloud=extra.cloud * np.nan), errors)
    assert rmse(found.mean("member"), later(truth)) == pytest.approx(np.hypot(1.5, 0.5), rel=0.1)
    assert 0.85 < spread_over_error(found, later(truth)) < 1.2


@pytest.mark.slow
def test_another_predictor_stands_in_for_a_missing_one(rng):
    forecast, truth, extra, _ = simulate("linear")
    extra = extra.assign(humidity=extra.cloud + 0.2 * noise(rng))
    errors = forecast.isel(time=slice(PAST)).mmda.fit(truth, predictors=extra)
    found = issued("linear", extra.assign(cloud=extra.cloud * np.nan), errors)
    assert rmse(found.mean("member"), later(truth)) < 0.75


@pytest.mark.slow
def test_without_any_the_forecast_is_the_plain_one():
    with pytest.warns(xmmda.XmmdaWarning, match="cloud"):
        found = later(simulate("linear")[0]).mmda.combine(errors=learned("linear"), members=50)
    assert rmse(found.mean("member"), without("linear").mean("member")) < 0.1


@pytest.mark.slow
def test_a_predictor_may_join_late(tmp_path):
    forecast, truth, extra, _ = simulate("linear")
    forecast.isel(time=slice(50)).mmda.fit(truth, predictors=extra[["soil"]]).mmda.to_netcdf(
        tmp_path / "e.nc"
    )
    errors = xr.load_dataset(tmp_path / "e.nc")
    errors = forecast.isel(time=slice(50, PAST)).mmda.fit(truth, predictors=extra, errors=errors)
    assert rmse(issued("linear", errors=errors).mean("member"), later(truth)) < 0.75


@pytest.mark.slow
def test_units_change_nothing_and_neither_does_fitting_in_parts(tmp_path):
    forecast, truth, extra, _ = simulate("a power curve")
    extra, errors = extra.assign(wind=1e4 * extra.wind + 1e5), None
    for part in slice(41), slice(41, 99), slice(99, PAST):
        forecast.isel(time=part).mmda.fit(truth, predictors=extra, errors=errors).mmda.to_netcdf(
            tmp_path / "e.nc"
        )
        errors = xr.load_dataset(tmp_path / "e.nc")
    xr.testing.assert_allclose(issued("a power curve", extra, errors), issued("a power curve"), atol=1e-6)


@pytest.mark.slow
def test_a_backtest_does_not_look_ahead():
    forecast, truth, extra, _ = simulate("linear")
    forecast, is_past = forecast.isel(time=slice(80)), truth.time < truth.time[60]
    changed = truth.where(is_past, 9), extra[["cloud"]].where(truth.time <= truth.time[60], 50)
    results = (
        forecast.mmda.backtest(obs, predictors=own) for obs, own in [(truth, extra[["cloud"]]), changed]
    )
    xr.testing.assert_equal(*(each.isel(time=slice(61)) for each in results))


def test_the_observation_among_the_predictors_draws_a_warning():
    forecast, truth, extra, _ = simulate("none")
    with pytest.warns(xmmda.XmmdaWarning, match="'reported' gives the observations almost exactly"):
        forecast.isel(time=slice(30)).mmda.fit(truth, predictors=extra.assign(reported=1.8 * truth + 32))


@pytest.mark.slow
@pytest.mark.parametrize("is_new", [False, True], ids=["never observed", "new"])
def test_a_static_predictor_carries_the_bias_to_a_place_with_no_record(rng, is_new):
    places = {name: ("station", rng.uniform(45, 48, 40)) for name in ("lat", "lon")}
    coords = {"time": COORDS["time"][:30], "station": [f"s{i}" for i in range(40)], **places}
    forecast = xr.DataArray(rng.normal(280, 4, (30, 40)), coords, ("time", "station"), "t")
    height = forecast.lat.copy(data=rng.uniform(0, 1500, 40)).rename("above_ground")
    truth = (forecast - 0.0065 * height + 0.5 * rng.normal(size=forecast.shape)).rename("t")
    forecast, known = forecast.expand_dims(model=["a"]), {"station": slice(30)}
    errors = (forecast.isel(known) if is_new else forecast).mmda.fit(truth.isel(known), predictors=height)
    found = forecast.mmda.combine(errors=errors, predictors=height).mean("member")
    assert rmse(found.isel(station=slice(30, None)), truth.isel(station=slice(30, None))) < 0.7


@pytest.mark.slow
@pytest.mark.parametrize("stations", [40, 400])
def test_a_model_that_has_other_hills_is_corrected_where_there_is_no_record(rng, stations):
    places = {name: ("station", rng.uniform(45, 48, stations)) for name in ("lat", "lon")}
    coords = {"time": COORDS["time"][:30], "station": np.arange(stations).astype(str), **places}
    weather = xr.DataArray(rng.normal(280, 4, (30, 1)).repeat(stations, 1), coords, ("time", "station"), "t")
    height = weather.lat.copy(data=rng.uniform(0, 1500, stations)).rename("height")
    forecast = weather - 0.0065 * (height.values + rng.normal(0, 400, stations))
    truth = weather - 0.0065 * height.values + 0.5 * rng.normal(size=weather.shape)
    forecast, unseen = forecast.expand_dims(model=["a"]), {"station": slice(10)}
    errors = forecast.mmda.fit(truth.isel(station=slice(10, None)), predictors=height)
    found = forecast.mmda.combine(errors=errors, predictors=height).mean("member")
    # The bias of 2.6 K does not go with the height, until the model's own climate is allowed for.
    assert rmse(found.isel(unseen), truth.isel(unseen)) < 1.0
