"""Errors meet models, stations and leads that they were not learned with, and forecasts that come late."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from synthetic import history

import xmmda
from xmmda import Filter

DAY = np.timedelta64(1, "D").astype("m8[ns]")


def at_stations(rng, times=9, sites=10):
    places = {
        "station": [f"s{i}" for i in range(sites)],
        "lat": ("station", 40 + rng.uniform(0, 4, sites)),
        "lon": ("station", rng.uniform(0, 4, sites)),
    }
    return [
        each.drop_vars("site").rename(site="station").assign_coords(places)
        for each in history(rng, times=times, sites=sites)
    ]


def by_lead(forecast):
    """Leads of 1, 2 and 3 days, each 2 warmer than the one before."""
    parts = [
        forecast.assign_coords(time=forecast.time - k * DAY).rename(time="init") + 2 * k for k in (1, 2, 3)
    ]
    return xr.concat(parts, xr.DataArray(np.arange(1, 4) * DAY, dims="lead"), join="inner")


@pytest.mark.slow
@pytest.mark.parametrize("chosen", [Filter(), Filter(order=["c", "a", "b"])])
def test_what_is_absent_for_a_while_is_as_if_it_were_missing(rng, chosen, caplog):
    forecast, obs = at_stations(rng)
    errors = chosen.fit(forecast[:, :4], obs)
    errors = chosen.fit(forecast[:2, 4:6, :, [9, 3, 1, 2, 5]], obs, errors=errors)
    assert "absent model 'c'; absent stations 's0', 's4', 's6', 's7', 's8'" in caplog.text
    errors = chosen.fit(forecast[::-1, 6:, :, ::-1], obs, errors=errors).sel(model=["a", "b", "c"])
    forecast[2, 4:6] = forecast[:, 4:6, :, [0, 4, 6, 7, 8]] = np.nan
    expected = chosen.fit(forecast, obs)
    assert errors.model_count.values.tolist() == [[9, 9, 7]]
    xr.testing.assert_allclose(errors.bias, expected.bias, atol=1e-9)
    weights = {"error_predictor": [f"point_weights: {name}" for name in "abc"]}
    xr.testing.assert_allclose(
        errors.mean_coefficients.sel(weights), expected.mean_coefficients.sel(weights), atol=0.02
    )


def test_a_new_model_waits_until_it_is_known_even_under_an_old_name(rng):
    forecast, obs = history(rng, times=9)
    errors = forecast[:2, :6].mmda.fit(obs).assign_coords(model=["z", "b"])
    later = forecast[:, 6:].assign_coords(model=["z", "b", "a"])
    later[2] += 20
    means = (each.mmda.combine(errors=errors).mean("member") for each in (later, later[:2]))
    assert_allclose(*means, atol=1e-9)
    learned = later.mmda.fit(obs, errors=errors)
    assert learned.model_count.values.tolist() == [[9, 9, 3]]
    misses = xr.concat([forecast[:2].assign_coords(model=["z", "b"]), later[2:]], "model", join="outer") - obs
    assert_allclose(learned.bias.mean("site"), misses.mean(["time", "member", "site"]), atol=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("chosen", [Filter(), Filter.paper(bias="constant"), Filter(bounds=(0, None))])
def test_a_new_station_starts_from_its_neighbours(rng, chosen):
    forecast, obs = at_stations(rng)
    forecast = forecast + 30
    errors = chosen.fit(forecast[:, :7, :, 2:], obs[:, 2:])
    for stations in slice(None), [0, 5]:
        later = forecast[:, 7:, :, stations]
        assert abs(chosen.combine(later, errors=errors).mean("member") - obs).max() < 4
    assert chosen.fit(forecast[:, 7:], obs, errors=errors).sizes["station"] == 10


@pytest.mark.slow
def test_stations_are_known_by_their_sites_when_names_change(rng, caplog):
    forecast, obs = at_stations(rng, times=5)
    errors, today = forecast.mmda.fit(obs), forecast[:, 4]
    renamed = today.assign_coords(station=np.arange(10)[::-1])
    assert_allclose(renamed.mmda.combine(errors=errors), today.mmda.combine(errors=errors))
    assert "renamed stations" in caplog.text
    with pytest.raises(xmmda.InputError, match="another grid"):
        today.assign_coords(lat=today.lat + 20).mmda.combine(errors=errors)


def test_a_large_network_keeps_its_regressions(rng, monkeypatch):
    for limit in "_MOST_NODES", "_FEWEST_NODES":
        monkeypatch.setattr(f"xmmda.grids.regions.{limit}", 6)
    forecast, obs = at_stations(rng, sites=30)
    errors = forecast[:, :7, :, :20].mmda.fit(obs[:, :20])
    errors = forecast[:, 7:, :, 5:].mmda.fit(obs, errors=errors)
    assert_allclose(errors.bias.mean("station"), [1, -2, 0], atol=0.4)
    # Too few times to give any equations by themselves.
    assert "location_equations" not in forecast[:, 7:, :, 5:].mmda.fit(obs)
    assert errors.location_equations.any()


@pytest.mark.slow
def test_leads_come_and_go(rng, caplog):
    forecast, obs = history(rng, times=10)
    runs = by_lead(forecast)
    errors = runs.isel(init=slice(6), lead=[0, 1]).mmda.fit(obs)
    last = runs.isel(init=[6], lead=[2])
    miss = last.mmda.combine(errors=errors).mean("member") - obs.sel(time=last.init + last.lead)
    assert float(miss.mean()) == pytest.approx(2, abs=0.7)
    assert "new lead '72 h'" in caplog.text
    with pytest.raises(xmmda.InputError, match="after the first forecast's start"):
        runs.isel(lead=[2]).mmda.backtest(obs, errors=errors)
    for leads in 2, [2, 0]:
        errors = runs.isel(init=6 + (leads != 2), lead=leads).mmda.fit(obs, errors=errors)
    assert errors["count"].values.tolist() == [7, 6, 2]


@pytest.mark.slow
def test_a_run_is_the_same_however_it_is_indexed(rng):
    forecast, obs = history(rng, times=7)
    runs = by_lead(forecast).convert_calendar("noleap", dim="init")
    obs = obs.convert_calendar("noleap")
    errors, run = runs.isel(init=slice(4)).mmda.fit(obs), runs.isel(init=4)
    along_time = run.rename(init="forecast_reference_time", lead="time").assign_coords(
        time=obs.time[4:].values
    )
    expected = run.mmda.fit(obs, errors=errors)
    xr.testing.assert_allclose(along_time.mmda.fit(obs, errors=errors), expected)
    assert_allclose(along_time.mmda.combine(errors=errors), run.mmda.combine(errors=errors))
    with pytest.warns(xmmda.XmmdaWarning, match="3 forecast.* skipped"):
        along_time.mmda.fit(obs, errors=expected)


@pytest.mark.slow
def test_late_times_are_learned_once_and_leave_the_present_alone(rng, tmp_path):
    forecast, obs = history(rng, times=10)
    forecast.mmda.fit(obs.drop_isel(time=[0, 4])).mmda.to_netcdf(tmp_path / "errors.nc")
    before = xr.load_dataset(tmp_path / "errors.nc")
    with pytest.warns(xmmda.XmmdaWarning, match="8 forecast.* skipped"):
        after = forecast.mmda.fit(obs, errors=before)
    assert (after["count"], after.first_time, after.last_time) == (10, obs.time[0], obs.time[-1])
    assert_allclose(after.recent_misses, before.recent_misses)
    assert_allclose(after.bias.mean("site"), (forecast - obs).mean(["time", "member", "site"]), atol=0.02)


@pytest.mark.slow
def test_units_may_be_spelled_differently_but_not_differ(rng):
    forecast, obs = history(rng, times=3)
    errors = forecast.assign_attrs(units="m s-1").mmda.fit(obs)
    assert_allclose(
        forecast.assign_attrs(units="m/s").mmda.combine(errors=errors), forecast.mmda.combine(errors=errors)
    )
    with pytest.raises(xmmda.InputError, match="variances are in"):
        forecast.assign_attrs(units="degC").mmda.combine(
            errors=forecast.assign_attrs(units="K").mmda.fit(obs)
        )


@pytest.mark.slow
def test_a_set_of_observations_may_have_none_of_the_times(rng):
    forecast, obs = history(rng, times=5)
    xr.testing.assert_allclose(forecast[:, :3].mmda.fit([obs[3:], obs]), forecast[:, :3].mmda.fit(obs))
    with pytest.raises(xmmda.InputError, match="no time in common"):
        forecast[:, :3].mmda.fit([obs[3:], obs[4:]])


def test_the_result_stays_on_the_errors_grid_whichever_models_come(rng):
    def field(size, bias):
        grid = {
            "time": xr.date_range("2020", periods=6),
            "lat": np.linspace(40, 44, size),
            "lon": np.linspace(0, 4, size),
        }
        return xr.DataArray(rng.normal(bias, 0.2, (6, size, size, 4)), grid, (*grid, "member"), "t")

    models, obs = {"coarse": field(3, 5), "fine": field(5, -2)}, 0 * field(5, 0).isel(member=0)
    errors = xmmda.ensembles(models).isel(time=slice(4)).mmda.fit(obs)
    alone = xmmda.ensembles({"coarse": models["coarse"]})
    errors = alone.isel(time=[4]).mmda.fit(obs, errors=errors)
    assert errors.model_count.sel(model=["coarse", "fine"]).values.tolist() == [[5, 4]]
    for today in alone, xmmda.ensembles(models | {"finest": field(9, 30)}):
        mean = xmmda.files.as_dataset(today.isel(time=5).mmda.combine(errors=errors))["t"].mean("member")
        assert_allclose(mean, np.zeros((5, 5)), atol=0.6)


def test_format_1_takes_other_models_and_learns_nothing_twice():
    forecast, obs = history(np.random.default_rng(0), times=12, sites=4)
    errors = xr.load_dataset(Path(__file__).parents[1] / "fixtures" / "errors-1.nc")
    forecast = forecast.assign_coords(model=["a", "b", "new"])
    for end in 11, 12:
        with pytest.warns(xmmda.XmmdaWarning, match=f"{end - 1} forecast.* before they kept a list"):
            errors = forecast[:, :end].mmda.fit(obs, errors=errors)
    assert errors.model_count.sel(model=["a", "c", "new"]).values.tolist() == [[12, 10, 2]]
