"""A first run compiles and says so on a terminal; the next is silent, and gives the same numbers."""

import os
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from synthetic import globe

pty = pytest.importorskip("pty")


def on_a_terminal(command, **settings):
    ours, theirs = pty.openpty()
    shown = b""
    with subprocess.Popen(command, stderr=theirs, **settings) as process:
        os.close(theirs)
        # Linux ends a terminal's output with an error.
        with suppress(OSError):
            while chunk := os.read(ours, 4096):
                shown += chunk
    os.close(ours)
    assert process.returncode == 0, shown
    return shown.decode()


@pytest.mark.slow
def test_the_first_run_and_the_next_agree_to_the_last_bit(rng, tmp_path):
    forecast, obs = globe(rng, members=11)
    forecast.rename("t").to_netcdf(tmp_path / "forecast.nc")
    obs.rename("t").to_netcdf(tmp_path / "obs.nc")
    command = [
        sys.executable,
        "-m",
        "xmmda",
        *["assimilate", "forecast.nc", "--obs", "obs.nc", "--radius", "1500", "-o"],
    ]
    settings = {"cwd": tmp_path, "env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}}
    first, second = (on_a_terminal([*command, name], **settings) for name in ("compiled.nc", "loaded.nc"))
    assert (first.count("compiling"), second.count("compiling")) == (1, 0)
    compiled, loaded = (xr.load_dataset(tmp_path / name).t for name in ("compiled.nc", "loaded.nc"))
    assert np.isfinite(compiled).all()
    assert_array_equal(compiled, loaded)
