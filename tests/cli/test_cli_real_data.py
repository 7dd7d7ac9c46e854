"""The commands on public data, as the files stand."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
import xskillscore


def assert_is_cf(path):
    checker = Path(sys.executable).with_name("compliance-checker")
    result = subprocess.run([checker, "--test", "cf:1.11", path], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


@pytest.mark.slow
def test_five_centres_at_toulouse(run, real_data, tmp_path, monkeypatch):
    monkeypatch.chdir(real_data / "toulouse")
    run(f"backtest CWAO.nc DEMS.nc ECMF.nc EGRR.nc RKSL.nc --obs obs.nc -o '{tmp_path}/out.nc'")
    result, obs = (xr.load_dataset(path)["t2m"] for path in (tmp_path / "out.nc", "obs.nc"))
    result, obs = (each.isel(time=slice(100, None)) for each in (result, obs))
    assert xskillscore.crps_ensemble(obs, result) <= 0.66
    assert xskillscore.rank_histogram(obs, result).sum() == 631
    rmse = xskillscore.rmse(obs, result.mean("member"))
    assert np.sqrt(result.var("member", ddof=1).mean()).item() == pytest.approx(rmse.item(), rel=0.15)
    assert_is_cf(tmp_path / "out.nc")


def test_stations_on_a_curvilinear_grid(run, real_data, tmp_path, monkeypatch):
    monkeypatch.chdir(real_data / "uwme")
    result = run(f"assimilate srftGrid.nc --obs stations_20040131.csv --obs-error 1.5 -o '{tmp_path}/out.nc'")
    assert "57 outside" in result.stderr
    assert_is_cf(tmp_path / "out.nc")
    if shutil.which("cdo") is None:
        pytest.skip("cdo is not installed")
    summary = subprocess.run(
        ["cdo", "sinfo", tmp_path / "out.nc"], capture_output=True, text=True, check=True
    )
    assert "curvilinear" in summary.stdout
    assert "points=8188" in summary.stdout
