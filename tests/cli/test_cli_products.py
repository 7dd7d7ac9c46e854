"""``xmmda products``, ``--at`` and tables, read back with other programs."""

import csv
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

ALL = "--quantiles 0.1,0.9 --above 280,281 --below 279 --terciles obs.nc"
NAMES = ["=1+1", "@SUM(A1)", " -2+3", "a;=cmd", 'Saint "Malo", port']


@pytest.fixture
def stations(case):
    places = {"station": NAMES, "lat": np.linspace(40, 41, 5), "lon": np.linspace(0, 2, 5), "name": "+x"}
    pd.DataFrame(places).to_csv("stations.csv", index=False)
    return {name: xr.Variable("station", places[name]) for name in ("lat", "lon")}


@pytest.mark.slow
def test_products_are_those_of_the_pooled_members_and_meet_cf(case, run):
    run(f"products a.nc b.nc {ALL} -o out.nc")
    found, pool = xr.load_dataset("out.nc"), xr.concat([case["a"], case["b"]], "member")
    np.testing.assert_allclose(found.t_mean, pool.mean("member"))
    np.testing.assert_allclose(found.t_spread, pool.std("member", ddof=1))
    np.testing.assert_allclose(found.t_quantile, pool.quantile([0.1, 0.9], "member").transpose("time", ...))
    np.testing.assert_allclose(found.t_above.sel(threshold=281), (pool > 281).mean("member"))
    np.testing.assert_allclose(found.t_below[:, 0], (pool < 279).mean("member"))
    upper = case["obs"].quantile(2 / 3, "time")
    np.testing.assert_allclose(found.t_tercile[:, 2], (pool > upper).mean("member"), atol=1e-12)
    checker = shutil.which("compliance-checker", path=os.path.dirname(sys.executable))  # noqa: PTH120
    done = subprocess.run([checker, "--test", "cf:1.11", "out.nc"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("cdo") is None, reason="CDO is not installed")
def test_cdo_reads_the_products_of_a_hindcast(case, run):
    case["a"].rename(time="init").expand_dims(lead=pd.to_timedelta(["1D"])).to_netcdf("hindcast.nc")
    run(f"products hindcast.nc {ALL} -o out.nc")
    line = "cdo -s outputf,%.6f -vertsum -selname,t_tercile -seldate,2020-01-09 out.nc"
    sums = subprocess.run(line.split(), capture_output=True, text=True, check=True).stdout
    assert sums.split() == ["1.000000"] * 6


def test_a_table_of_stations_holds_no_formula(case, stations, run):
    run("products a.nc --at stations.csv --quantiles 0.5 -o out.csv")
    with Path("out.csv").open(encoding="utf-8", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["station"] for row in rows[::8]] == ["'=1+1", "'@SUM(A1)", "'-2+3", "a;'=cmd", NAMES[-1]]
    assert {row["name"] for row in rows} == {"'+x"}
    assert rows[1]["time"] == "2020-01-02"
    medians = case["a"].interp(stations).median("member").T.values.ravel()
    np.testing.assert_allclose([float(row["t_quantile_0.5 (K)"]) for row in rows], medians)


@pytest.mark.slow
def test_every_command_that_takes_forecasts_takes_stations(case, stations, run):
    case["obs"].interp(stations).to_netcdf("reports.nc")
    case["b"].interp(lon=[0, 0.5, 1, 1.5, 2]).to_netcdf("b.nc")
    given = "a.nc b.nc --at stations.csv --obs reports.nc"
    run(f"fit {given} -o errors.nc")
    run(f"assimilate {given} --obs-error 1 --errors errors.nc -o analysis.csv")
    run(f"backtest {given} -o hindcast.nc")
    run(f"update {given} --errors daily.nc -o today.csv")
    run("combine a.nc b.nc --at stations.csv --errors errors.nc -o combined.csv")
    assert "hindcast" in run(f"verify hindcast.nc {given}").stdout
    assert [len(pd.read_csv(f"{name}.csv")) for name in ("analysis", "combined", "today")] == [40, 40, 5]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("products a.nc -o out.csv", 1, "--at"),
        ("backtest a.nc --obs obs.nc -o out.csv", 1, "--at"),
        ("fit a.nc --obs obs.nc --at stations.csv -o out.csv", 2, "not a table"),
        ("products a.nc --at stations.csv -o stations.csv", 1, "would overwrite"),
        ("products a.nc --terciles obs.nc -o obs.nc", 1, "would overwrite"),
        ("products a.nc --quantiles 10,90 -o out.nc", 2, "from 0 to 1"),
        ("backtest a.nc --obs obs.nc --cross-validate year -o out.nc", 1, "two years"),
    ],
)
def test_refusals_change_nothing(stations, run, contents, line, status, message):
    before = contents(Path())
    assert message in run(line, status).stderr
    assert contents(Path()) == before


def test_one_command_gives_quantiles_by_station_from_a_real_grid(real_data, run, tmp_path):
    grid, table = real_data / "uwme/srftGrid.nc", real_data / "uwme/stations_20040131.csv"
    done = run(f"products {grid} --at {table} --quantiles 0.1,0.5,0.9 -o {tmp_path}/out.csv")
    assert "outside the grid" in done.stderr
    found, observed = (pd.read_csv(path, index_col="station") for path in (tmp_path / "out.csv", table))
    assert found.index.equals(observed.index)
    assert found["forecast_quantile_0.5 (K)"].corr(observed["temperature"]) > 0.7
