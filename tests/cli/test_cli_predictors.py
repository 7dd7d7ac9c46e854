"""``--predictors`` gives the filter what ``predictors=`` does."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xmmda
from xmmda.enkf.step import Step
from xmmda.files import open_file

DAY = np.timedelta64(1, "D")
UPDATE = "--obs obs.nc --errors errors.nc -o out.nc"


@pytest.fixture
def seen(monkeypatch):
    """The latest predictors (place, column) of each valid time, and their columns under "columns"."""
    found = {}
    prepare = Step.prepare

    def spy(step, *arguments):
        prior = prepare(step, *arguments)
        found["columns"] = {column.label: column.is_static for column in step.plan.setting.predictors}
        for i, moment in enumerate(prior.moments if prior.extra is not None else ()):
            found[np.datetime64(int(moment.time), "s").item().day] = prior.extra[i]
        return prior

    monkeypatch.setattr(Step, "prepare", spy)
    return found


@pytest.fixture
def extra(case, rng):
    cloud = case["obs"].copy(data=rng.uniform(size=case["obs"].shape)).assign_attrs(units="1")
    sky = xr.where(cloud > 0.5, "dull", "fair")
    return xr.Dataset({"tcc": cloud, "sky": sky, "height": cloud.isel(time=0, drop=True)})


def columns(extra, day):
    own = extra.isel(time=day - 1)
    return np.stack([own.height, own.sky == "dull", own.sky == "fair", own.tcc], -1).reshape(-1, 4)


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["extra.nc", "'extra_*.nc'"])
def test_files_serve_every_command(run, case, extra, seen, pattern):
    extra.to_netcdf("extra.nc")
    for day in range(8):
        extra.isel(time=[day]).to_netcdf(f"extra_{day}.nc")
    for command in (
        "fit --obs obs.nc -o errors.nc",
        "combine --errors errors.nc -o out.nc",
        "assimilate --obs obs.nc --obs-error 1 --errors errors.nc -o out.nc",
        "backtest --obs obs.nc -o out.nc",
    ):
        seen.clear()
        assert "warning" not in run(f"{command} a.nc b.nc --predictors {pattern}").output
        assert seen["columns"] == {"height": True, "sky = dull": False, "sky = fair": False, "tcc": False}
        assert_array_equal(seen[3], columns(extra, 3))
    expected = xmmda.ensembles({name: case[name] for name in "ab"}).mmda.backtest(
        case["obs"], predictors=extra
    )
    assert_allclose(open_file("out.nc")["t"], expected)


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["", "--variable t", "--variable a=t,b=t"])
def test_variables_of_the_forecast_need_not_be_in_every_model(run, case, extra, seen, flags):
    xr.Dataset({"t": case["a"], "tcc": extra.tcc.expand_dims(member=5)}).to_netcdf("a.nc")
    Path("tcc").mkdir()
    run(f"backtest a.nc b.nc --obs obs.nc --predictors tcc {flags} -o out.nc")
    assert list(seen["columns"]) == ["tcc of a", "tcc of a: spread"]
    assert_allclose(seen[2][:, 0], extra.tcc[1].values.ravel())
    assert list(open_file("out.nc")) == ["t"]


def test_tables_are_by_time_or_station(run, case, seen):
    for name, data in case.items():
        data.isel(lat=0).rename(lon="station").drop_vars("lat").assign_coords(station=list("ABC")).to_netcdf(
            f"{name}.nc"
        )
    Path("sites.csv").write_text("station,elevation,cover\nC,30,town\nA,10,forest\n")
    Path("days.csv").write_text("time,station,snow,slope\n2020-01-02,B,4,7\n2020-01-03,B,5,7\n")
    run("fit a.nc b.nc --obs obs.nc --predictors sites.csv --predictors days.csv -o errors.nc")
    assert [name for name, is_static in seen["columns"].items() if not is_static] == ["snow"]
    nan = np.nan
    assert_array_equal(seen[3], [[1, 0, 10, nan, nan], [nan, nan, nan, 7, 5], [0, 1, 30, nan, nan]])


def test_wrong_predictors_are_named(run, case, extra):
    line = "fit a.nc b.nc --obs obs.nc --predictors"
    extra.assign_coords(time=extra.time + 30 * DAY).to_netcdf("later.nc")
    assert "none.nc: no such file" in run(f"{line} none.nc -o errors.nc", 1).output
    assert "no variable 'tcc'" in run(f"{line} tcc -o errors.nc", 2).output
    assert "later.nc: the forecasts" in run(f"{line} later.nc -o errors.nc", 1).output
    assert "later.nc" in run(f"{line} later.nc -o later.nc", 1).output
    assert "only the default" in run(f"{line} later.nc --paper -o errors.nc", 2).output


@pytest.mark.slow
def test_update_reads_each_run_s_own_and_goes_without_those_that_are_late(run, case, extra, seen):
    for day in range(4):
        extra.isel(time=[day]).to_netcdf(f"extra_{day}.nc")
    for day in range(5):
        for name in "ab":
            case[name].isel(time=[day]).to_netcdf(f"{name}_2020010{day + 1}.nc")
    line = f"update '?_2020*.nc' --predictors 'extra_*.nc' {UPDATE}"
    assert "none has arrived" in run(line).output
    for day in range(1, 5):
        assert_array_equal(seen[day], columns(extra, day))
    assert np.isnan(seen[5]).all()
    extra.isel(time=[4]).to_netcdf("extra_4.nc")
    assert "warning" not in run(line).output
    assert_array_equal(seen[5], columns(extra, 5))


@pytest.mark.slow
def test_update_takes_variables_archives_and_what_is_known_at_the_start(run, case, extra, seen):
    extra.tcc[:4].rename("old").to_netcdf("archive.nc")
    for day in range(4):
        start = extra.time.values[day]
        both = xr.Dataset({"t": case["a"], "tcc": extra.tcc.expand_dims(member=5)})
        models = {"a": both, "b": (case["b"] - 273.15).assign_attrs(units="degC")}
        for name in "ab" if day < 3 else "b":
            own = models[name].isel(time=[day + 1, day + 2]).assign_coords(forecast_reference_time=start)
            own.to_netcdf(f"{name}_2020010{day + 1}.nc")
        extra.tcc[[day]].rename("last", time="init").to_netcdf(f"last_{day}.nc")
    flags = "--predictors tcc --predictors archive.nc --predictors 'last_*.nc'"
    output = run(f"update '?_2020*.nc' {flags} {UPDATE}").output
    assert "'old', 'tcc', which are not given" in output
    assert list(seen["columns"]) == ["last", "old", "tcc of a", "tcc of a: spread"]
    assert_allclose(seen[2][:, :3].T, extra.tcc.values[[0, 1, 1]].reshape(3, -1))
    assert_array_equal(seen[6][:, 0], extra.tcc[3].values.ravel())
    assert open_file("out.nc")["t"].units == "K"
