import shlex

import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

from xmmda.cli import main


@pytest.fixture
def run():
    """Run a command line in this process, and check its exit status."""

    def invoke(line, status=0):
        result = CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return invoke


@pytest.fixture
def case(tmp_path, monkeypatch):
    """A working folder with a.nc, which is 2 K too warm, b.nc, which is noisier, and obs.nc."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    coords = {"time": xr.date_range("2020-01-01", periods=8), "lat": [40.0, 41.0], "lon": [0.0, 1.0, 2.0]}
    truth = xr.DataArray(280 + rng.normal(size=(8, 2, 3)), coords, name="t", attrs={"units": "K"})
    data = {"obs": truth}
    for name, members, bias, noise in (("a", 5, 2.0, 0.3), ("b", 4, 0.0, 1.0)):
        model = truth.expand_dims(member=members)
        data[name] = model.copy(data=model.values + rng.normal(bias, noise, model.shape))
    for name, values in data.items():
        values.to_netcdf(f"{name}.nc")
    return data


@pytest.fixture
def contents():
    """Every file under a folder, hidden ones too."""
    return lambda folder: {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
