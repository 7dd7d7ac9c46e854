"""``xmmda update`` on the ways in which files arrive. tests/examples has four months of it."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xmmda
from xmmda.disk.writers import sole_writer
from xmmda.files import open_file
from xmmda.operations.update.arrivals import model_name

HOUR = np.timedelta64(1, "h").astype("m8[ns]")
UPDATE = "--errors errors.nc -o out.nc"


def issued(model, day, hour=0):
    """The run that starts on a day and reaches the next two, along its valid times."""
    return model.isel(time=[day + 1, day + 2]).assign_coords(
        forecast_reference_time=model.time.values[day] + hour * HOUR
    )


@pytest.mark.slow
def test_runs_are_learned_by_lead_up_to_the_newest_start(run, case):
    for day in range(3):
        for name in "ab":
            issued(case[name], day).to_netcdf(f"{name}_2020010{day + 1}.nc")
    Path("c_20200103.nc").write_bytes(Path("a.nc").read_bytes()[:500])
    line = f"update '?_2020*.nc' late=nothing.nc --obs obs.nc --obs 'none/*.csv' --order late,a,b {UPDATE}"
    assert "c_20200103.nc is left out for now" in run(line).output
    errors, first = open_file("errors.nc"), open_file("out.nc")
    assert errors["count"].values.tolist() == [2, 1]
    assert (errors.last_time == case["obs"].time[2]).all()

    Path(".errors.nc.index").write_text("{damaged")
    assert "learned from 0 forecast(s)" in run(line).output
    xr.testing.assert_equal(open_file("out.nc"), first)
    assert "its own observations" in run(f"{line} --today a_20200102.nc", 1).output


@pytest.mark.slow
def test_an_archive_gives_what_a_backtest_gives(run, case):
    run(f"update a.nc b.nc --obs obs.nc {UPDATE}")
    expected = xmmda.ensembles({name: case[name] for name in "ab"}).mmda.backtest(case["obs"])
    assert_allclose(open_file("out.nc")["t"].mean("member"), expected.mean("member")[-1:], atol=1e-8)


@pytest.mark.slow
def test_models_with_their_own_hours_units_and_stations_and_tables_of_observations(run, case):
    data = {name: each.stack(station=["lat", "lon"]).reset_index("station") for name, each in case.items()}
    data = {name: each.assign_coords(station=list("ABCDEF")) for name, each in data.items()}
    for day in range(3):
        issued((data["b"][..., 1:] - 273.15).assign_attrs(units="degC"), day, 12).to_netcdf(
            f"b-2020-01-0{day + 1}.nc"
        )
        data["obs"][[day]].to_dataframe().to_csv(f"obs{day}.csv")
        if day < 2:
            issued(data["a"][..., :5], day).to_netcdf(f"a-2020-01-0{day + 1}.nc")
    line = f"update 'a-*.nc' 'b-*.nc' --obs 'obs?.csv' {UPDATE}"
    assert "combined a, b" in run(f"{line} --today a-2020-01-02.nc").output
    assert sorted(open_file("out.nc").station.values) == list("ABCDEF")
    assert "absent model 'a'; absent station 'A'" in run(line).output
    assert abs(open_file("out.nc")["t"].mean() - 280) < 2


@pytest.mark.slow
def test_a_late_model_with_an_earlier_start_can_still_be_added(run, case):
    def deliver(name, day, hours):
        model = case[name].isel(time=[day]).rename(f"t_{name}")
        start = model.time.values[0] - hours * HOUR
        model.assign_coords(forecast_reference_time=start).to_netcdf(f"{name}_2020010{day + 1}.nc")

    for day in range(4):
        deliver("a", day, 24)
        if day < 3:
            deliver("b", day, 48)
    line = f"update '?_2020*.nc' --obs obs.nc --variable a=t_a,b=t_b --model-error a=1,b=2 {UPDATE}"
    assert "combined a for 2020-01-04" in run(line).output
    deliver("b", 3, 48)
    assert "combined a, b for 2020-01-04" in run(line).output
    assert open_file("errors.nc").last_time == case["obs"].time[1]
    Path("b_20200103.nc").unlink()
    deliver("a", 4, 24)
    run(line)
    assert open_file("errors.nc").model_count.values.tolist() == [[3, 2]]


@pytest.mark.parametrize("line", [f"update a.nc {UPDATE}", "fit a.nc -o errors.nc"])
def test_errors_that_stay_locked_are_left_alone(run, case, monkeypatch, line):
    monkeypatch.setattr("xmmda.disk.writers.PATIENCE_SECONDS", 0.01)
    with sole_writer(Path("errors.nc"), wait=False):
        assert "another run is writing it" in run(f"{line} --obs obs.nc", 1).output
    assert not Path("errors.nc").exists()


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        (f"'x*.nc' --obs obs.nc {UPDATE}", 1, "no forecast has arrived"),
        ("a.nc --obs obs.nc --errors out.nc -o out.nc", 2, "both --errors and the output"),
        ("a.nc --obs obs.nc --errors obs.nc -o out.nc", 1, "would overwrite the input"),
        ("a.nc --obs obs.nc --errors b.nc -o out.nc", 1, "that fit() returned"),
    ],
)
def test_refusals_change_no_file(run, case, contents, line, status, cause):
    before = contents(Path())
    assert cause in run(f"update {line}", status).output
    assert before.items() <= contents(Path()).items()
    assert not Path("out.nc").exists()


@pytest.mark.parametrize(
    "path", ["2024-03-02/gfs025.nc", "gfs025_2024030212.grib2", "gfs025/20240302T00Z.nc"]
)
def test_a_model_is_named_without_its_date(path):
    assert model_name(Path(path)) == "gfs025"


@pytest.mark.slow
def test_reports_off_the_hour_are_learned_once_their_window_has_closed(run, case):
    late = case["obs"].assign_coords(time=case["obs"].time + HOUR)
    late.to_netcdf("late.nc")
    assert "--window" in run("fit a.nc b.nc --obs late.nc -o fitted.nc", 1).output
    run("fit a.nc b.nc --obs late.nc --window 2h -o fitted.nc")
    assert open_file("fitted.nc")["count"] == late.sizes["time"]
    # Wide windows overlap, and those of the last two times are open when the newest forecast starts.
    late[[1]].to_netcdf("one.nc")
    run(f"update a.nc b.nc --obs one.nc --window 25h {UPDATE}")
    assert open_file("errors.nc")["count"] == 1
    run(f"update a.nc b.nc --obs late.nc --window 25h {UPDATE}")
    assert open_file("errors.nc")["count"] == late.sizes["time"] - 2
