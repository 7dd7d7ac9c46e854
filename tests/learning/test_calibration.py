"""The default's distribution, on errors of known kinds whose best forecast can be worked out."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from synthetic import autoregressive, crps, rmse, spread_over_error, station_forecasts

import xmmda

# The CRPS of a calibrated normal forecast, in its standard deviations.
NORMAL = 1 / np.sqrt(np.pi)


def fitted(forecast, obs, split, **options):
    """The members after the split, from what was learned before it, and the truth."""
    errors = forecast.isel(time=slice(split)).mmda.fit(obs, **options)
    members = forecast.isel(time=slice(split, None)).mmda.combine(errors=errors, members=60, **options)
    return members.transpose("time", "station", "member").values, obs.values[split:]


@pytest.mark.slow
def test_bias_and_amplitude_follow_the_season(rng):
    times = xr.date_range("2000-01-01", periods=260, freq="9D")
    season = np.cos(2 * np.pi * times.day_of_year.values / 365)[:, None]
    signal = 3 * rng.normal(size=(260, 12))
    truth = (
        12 * season * rng.uniform(0.5, 1, 12) + signal * (1 + 0.4 * season) + rng.normal(size=signal.shape)
    )
    members, later = fitted(*station_forecasts(rng, times, truth, [20 * season**2 + 1.5 * signal]), 180)
    assert crps(members, later) < 1.15 * NORMAL


@pytest.mark.slow
def test_bias_and_spread_follow_the_time_of_day(rng):
    times = xr.date_range("2022-03-01", periods=240, freq="3h")
    sun = np.sin(2 * np.pi * times.hour.values / 24)[:, None]
    truth, size = 4 * rng.normal(size=(240, 10)), np.exp(0.6 * sun)
    means = truth + sun * np.linspace(1, 3, 10) + size * rng.normal(size=truth.shape)
    members, later = fitted(*station_forecasts(rng, times, truth, [means]), 160)
    assert crps(members, later) < 1.08 * NORMAL * size.mean()
    for hours in sun[160:, 0] > 0.5, sun[160:, 0] < -0.5:
        assert spread_over_error(members[hours], later[hours]) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("delay", [1, 4])
@pytest.mark.slow
def test_a_forecast_gains_what_persists_over_its_delay_and_no_more(rng, delay):
    truth = 10 * rng.normal(size=(150, 25))
    forecast, obs = station_forecasts(
        rng, np.arange(150), truth, [truth + autoregressive(rng, 0.85, 150, 25)], 0.1
    )
    members = (
        forecast.mmda.backtest(obs, delay=delay, members=40)
        .transpose("time", "station", "member")
        .values[70:]
    )
    assert rmse(members.mean(axis=-1), truth[70:]) == pytest.approx(np.sqrt(1 - 0.85 ** (2 * delay)), rel=0.1)
    assert spread_over_error(members, truth[70:]) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_errors_that_end_abruptly_are_not_carried_past_their_end(rng):
    """Overlapping three-day means: the correlation is 2/3 at one day, and 0 from three on."""
    truth, white = 10 * rng.normal(size=(120, 30)), rng.normal(size=(122, 30)) / np.sqrt(3)
    forecast, obs = station_forecasts(
        rng, np.arange(120), truth, [truth + white[2:] + white[1:-1] + white[:-2]], 0.1
    )
    hindcast = forecast.mmda.backtest(obs, delay=3).isel(time=slice(60, None))
    assert rmse(hindcast.mean("member"), obs) < 1.06


@pytest.mark.slow
def test_models_without_skill_give_each_stations_climatology(rng):
    climate, size = rng.uniform(0, 50, 40), rng.uniform(1, 4, 40)
    truth = climate + size * rng.normal(size=(45, 40))
    times = xr.date_range("1980-01-01", periods=45, freq="YS")
    members, later = fitted(
        *station_forecasts(rng, times, truth, 3 * rng.normal(size=(3, 45, 40)) + climate), 30
    )
    past_years = np.broadcast_to(truth[:30].T, (15, 40, 30))
    assert crps(members, later) < 1.02 * crps(past_years, later)


@pytest.mark.slow
def test_learning_does_not_undo_a_fixed_inflation(rng):
    truth = 5 * rng.normal(size=(20, 10))
    case = station_forecasts(rng, np.arange(20), truth, truth + rng.normal(size=(2, 20, 10)))
    plain, doubled = (fitted(*case, 15, inflation=factor)[0].var(axis=-1) for factor in (1.0, 2.0))
    np.testing.assert_allclose(doubled, 2 * plain, rtol=0.02)


@pytest.mark.slow
def test_with_bias_left_alone_the_weights_do_not_add_to_it(rng):
    """The exact model is 2 too high. The best fixed weights give an error of √0.8, and that model alone 2."""
    truth = 5 * rng.normal(size=(60, 10))
    case = station_forecasts(
        rng, np.arange(60), truth, [truth + 2, truth + rng.normal(size=truth.shape)], 0.1
    )
    members, later = fitted(*case, 40, bias=None)
    assert rmse(members.mean(axis=-1), later) < np.sqrt(4 / 5)


@pytest.mark.slow
def test_a_late_model_waits_until_it_is_known_and_then_helps(rng):
    truth = 5 * rng.normal(size=(70, 15))
    means = truth + rng.normal(size=(2, 70, 15)) * [[[1.0]], [[0.4]]] + [[[0]], [[-273]]]
    means[1, :40] = np.nan
    forecast, obs = station_forecasts(rng, np.arange(70), truth, means, 0.1)
    misses = (forecast.mmda.backtest(obs).mean("member") - obs) ** 2
    assert misses[40:43].mean() < 1.5
    assert misses[55:].mean() < 0.2


@pytest.mark.parametrize("bounds", [(0, None), (None, 0), (0, 100)])
@pytest.mark.slow
def test_the_chance_of_lying_on_a_bound_is_calibrated(rng, bounds):
    def seen(latent):
        sign = -1 if bounds[0] is None else 1
        return np.clip(50 * latent, 0, 100) if None not in bounds else sign * np.maximum(latent, 0) ** 2

    signal = rng.normal(0.4, 1, (130, 30))
    forecast, obs = station_forecasts(
        rng, np.arange(130), seen(signal + 0.7 * rng.normal(size=signal.shape)), [signal + 0.5], 0.3
    )
    members, later = fitted(seen(forecast), obs, 80, bounds=bounds)
    assert (np.clip(members, *bounds) == members).all()
    known = {0: stats.norm.cdf(-signal[80:] / 0.7), 100: stats.norm.sf((2 - signal[80:]) / 0.7)}
    for bound in set(bounds) - {None}:
        chance, happened = (members == bound).mean(axis=-1), later == bound
        assert chance.mean() == pytest.approx(happened.mean(), abs=0.04)
        assert np.mean((chance - happened) ** 2) < np.mean((known[bound] - happened) ** 2) + 0.008


@pytest.mark.slow
@pytest.mark.parametrize("transform", ["auto", "log"])
def test_errors_in_proportion_to_a_positive_value(rng, transform):
    signal = 1.2 * rng.normal(size=(110, 20))
    truth = np.exp(signal + 0.3 * rng.normal(size=signal.shape))
    forecast, obs = station_forecasts(rng, np.arange(110), truth, [signal + 0.4], 0.1)
    members, later = fitted(np.exp(forecast), obs, 70, bounds=(0, None), transform=transform)
    best = np.exp(signal[70:, :, None] + 0.3 * stats.norm.ppf((np.arange(60) + 0.5) / 60))
    assert crps(members, later) < 1.08 * crps(best, later)
    assert members.min() > 0


def test_a_transform_needs_a_bound_and_the_logarithm_needs_room(rng):
    truth = np.maximum(rng.normal(size=(4, 9)), 0)
    forecast, obs = station_forecasts(rng, np.arange(4), truth, [truth + 2], 0.1)
    with pytest.raises(xmmda.OptionError, match="give bounds"):
        forecast.mmda.fit(obs, transform="sqrt")
    with pytest.raises(xmmda.InputError, match="observation at a bound"):
        forecast.mmda.fit(obs, transform="log", bounds=(0, None))


@pytest.mark.slow
def test_a_dry_start_does_not_spoil_what_follows(rng):
    """The model is too wet, which only the times after the dry ones can show."""
    signal = rng.normal(size=(120, 1)) - 9 * (np.arange(120) < 25)[:, None]
    rain = np.maximum(signal + 0.5 * rng.normal(size=signal.shape), 0) ** 2
    forecast, obs = station_forecasts(rng, np.arange(120), rain, [signal + 0.7], 0.5)
    forecast = np.maximum(forecast, 0) ** 2
    members = (
        forecast.mmda.backtest(obs, bounds=(0, None), members=40)
        .transpose("time", "station", "member")
        .values
    )
    assert (members[:25] == 0).all()
    best = np.maximum(signal[..., None] + 0.5 * stats.norm.ppf((np.arange(40) + 0.5) / 40), 0) ** 2
    ours, raw, ideal = (crps(each[60:], rain[60:]) for each in (members, forecast[0].values, best))
    assert raw - ours > 0.7 * (raw - ideal) > 0


@pytest.mark.parametrize(
    ("name", "attrs", "shift", "advice"),
    [
        ("tp", {}, 0, "0, None"),
        ("x", {"standard_name": "wind_speed"}, 0.02, "0, None"),
        ("c", {"units": "%"}, 0, "0, 100"),
        ("x", {"long_name": "rain anomaly"}, 0, None),
        ("precipitation", {}, 50, None),
        ("t", {"units": "degC"}, 0, None),
    ],
)
def test_a_plain_bound_that_was_not_given_draws_a_warning(rng, name, attrs, shift, advice):
    data = xr.DataArray(
        shift + np.maximum(9 * rng.normal(size=(5, 30)), 0), dims=("member", "site"), name=name, attrs=attrs
    )
    data.mmda.combine(bounds=(0, None) if advice else None)
    if advice:
        with pytest.warns(xmmda.XmmdaWarning, match=rf"bounds=\({advice}\)"):
            data.mmda.combine()


def test_a_bounded_member_is_absurd_only_as_a_fill_value():
    drizzle = xr.DataArray(np.r_[0.004 + 1e-6 * np.arange(18), 1e-6, 7.0], dims="member")
    assert drizzle.mmda.combine(bounds=(0, None)).max() == pytest.approx(7)
    with pytest.warns(xmmda.XmmdaWarning, match="absurd"):
        assert drizzle.where(drizzle < 7, 9999).mmda.combine(bounds=(0, None)).max() < 1
