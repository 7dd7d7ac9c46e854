import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import xarray as xr

import xmmda
from xmmda.files import open_file

SCRIPT = Path(__file__).parents[2] / "examples" / "daily.sh"
DAYS = ["2024-02-28", "2024-02-29", "2024-03-01"]


def test_each_day_is_learned_once_and_only_after_its_forecast(tmp_path):
    rng = np.random.default_rng(0)
    obs = xr.DataArray(
        rng.normal(size=(3, 4)), {"time": np.array(DAYS, "M8[ns]"), "site": range(4)}, name="t"
    )
    members = obs.expand_dims(member=5)
    models = {name: members + rng.normal(bias, 1, members.shape) for name, bias in (("a", 2), ("b", -1))}
    for i, day in enumerate(DAYS):
        (tmp_path / day / "models").mkdir(parents=True)
        obs.isel(time=[i]).to_netcdf(tmp_path / day / "obs.nc")
        for name, model in models.items():
            model.isel(time=[i]).to_netcdf(tmp_path / day / "models" / f"{name}.nc")

    def job(day):
        environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
        return subprocess.run([SCRIPT, tmp_path, day], env=environment, capture_output=True, text=True)

    for day in [*DAYS, DAYS[-1]]:
        result = job(day)
        assert result.returncode == 0, result.stderr
    assert "learned from 0 forecast(s)" in result.stderr
    assert open_file(tmp_path / "errors.nc")["count"] == 2

    earlier = job(DAYS[1])
    assert earlier.returncode == 1
    assert "its own observations" in earlier.stderr

    (tmp_path / "2024-03-02" / "models").mkdir(parents=True)
    assert "no forecast has arrived" in job("2024-03-02").stderr
    assert not (tmp_path / "2024-03-02" / "combined.nc").exists()

    expected = xmmda.ensembles(models).mmda.backtest(obs)
    written = xr.concat([open_file(tmp_path / day / "combined.nc")["t"] for day in DAYS], "time")
    np.testing.assert_allclose(written.mean("member"), expected.mean("member"), atol=1e-8)
