"""Commands on small input, against release 0.1: backtests at stations, and the first run after installing.

Frankfurt and the UWME grid are looked for in ``$XMMDA_DATA``.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

from benchmarks.measuring import timed
from benchmarks.released import ROOT, environment, release

STATIONS, LEADS, STARTS = 500, 10, 60


def _write_stations(folder):
    rng, times = np.random.default_rng(0), xr.date_range("2025-01-01", periods=STARTS + LEADS)
    places = {
        "lat": ("station", rng.uniform(40, 55, STATIONS)),
        "lon": ("station", rng.uniform(0, 20, STATIONS)),
    }
    truth, steps = 3 * rng.normal(size=(len(times), STATIONS)), np.arange(1, LEADS + 1)
    xr.DataArray(truth, {"time": times, **places}, ("time", "station"), "t").to_netcdf(folder / "obs.nc")
    coords = {"init": times[:STARTS], "lead": steps * np.timedelta64(1, "D"), **places}
    for name in "abc":
        errors = sum(rng.normal(size=(STARTS, LEADS, size, STATIONS)) for size in (1, 10))
        members = truth[np.arange(STARTS)[:, None] + steps, None] + errors
        xr.DataArray(members, coords, ("init", "lead", "member", "station"), "t").to_netcdf(
            folder / f"{name}.nc"
        )


def _compare(title, folder, arguments, *, cold=False):
    """Unless the cache is to be ``cold``, the better of two runs counts, since the first may compile."""
    seconds = []
    for code in release(), ROOT:
        with tempfile.TemporaryDirectory() as scratch:
            command = [sys.executable, "-m", "xmmda", *arguments.split(), "-o", Path(scratch, "out.nc")]
            settings = environment(code, **({"NUMBA_CACHE_DIR": scratch} if cold else {}))

            def run(command=command, settings=settings):
                subprocess.run(command, cwd=folder, env=settings, check=True, stderr=subprocess.DEVNULL)

            seconds.append(timed(run, repeats=1 if cold else 2)[0])
    theirs, ours = seconds
    print(
        f"{title}: {theirs / ours:.2f} times as fast (0.1 {theirs:.1f} s; now {ours:.1f} s)",
        flush=True,
    )


def main():
    with tempfile.TemporaryDirectory() as scratch:
        _write_stations(Path(scratch))
        _compare(f"{STATIONS} stations, {LEADS} leads", scratch, "backtest a.nc b.nc c.nc --obs obs.nc")
    if "XMMDA_DATA" in os.environ:
        data = Path(os.environ["XMMDA_DATA"])
        rain = "backtest ens.nc hres.nc --obs obs.nc --delay 30h --bounds 0:"
        _compare("Frankfurt", data / "frankfurt", rain)
        grid = "assimilate srftGrid.nc --obs stations_20040131.csv --obs-error 1.5"
        _compare("the UWME grid, with an empty cache", data / "uwme", grid, cold=True)


if __name__ == "__main__":
    main()
