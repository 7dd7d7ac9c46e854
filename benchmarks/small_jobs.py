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


def _shortened(source, target, names, **first):
    target.mkdir()
    for name in names:
        xr.load_dataset(source / f"{name}.nc").head(first if name != "obs" else {}).to_netcdf(
            target / f"{name}.nc"
        )
    return target


def _compare(title, folder, arguments, *, warm_up=None):
    """A run in the folder ``warm_up`` fills Numba's cache first. Without one, the cache is empty."""
    seconds = []
    for code in release(), ROOT:
        with tempfile.TemporaryDirectory() as scratch:
            command = [sys.executable, "-m", "xmmda", *arguments.split(), "-o", Path(scratch, "out.nc")]
            settings = environment(code, **({"NUMBA_CACHE_DIR": scratch} if warm_up is None else {}))

            def run(folder=folder, command=command, settings=settings):
                subprocess.run(command, cwd=folder, env=settings, check=True, stderr=subprocess.DEVNULL)

            if warm_up is not None:
                run(warm_up)
            seconds.append(timed(run)[0])
    theirs, ours = seconds
    print(
        f"{title}: {theirs / ours:.2f} times as fast (0.1 {theirs:.1f} s; now {ours:.1f} s)",
        flush=True,
    )


def main():
    with tempfile.TemporaryDirectory() as name:
        _write_stations(scratch := Path(name))
        short = _shortened(scratch, scratch / "stations", ["a", "b", "c", "obs"], init=7, lead=2)
        _compare(f"{STATIONS} stations", scratch, "backtest a.nc b.nc c.nc --obs obs.nc", warm_up=short)
        if "XMMDA_DATA" not in os.environ:
            return
        data = Path(os.environ["XMMDA_DATA"])
        short = _shortened(data / "frankfurt", scratch / "rain", ["ens", "hres", "obs"], time=20)
        rain = "backtest ens.nc hres.nc --obs obs.nc --delay 30h --bounds 0:"
        _compare("Frankfurt", data / "frankfurt", rain, warm_up=short)
        grid = "assimilate srftGrid.nc --obs stations_20040131.csv --obs-error 1.5"
        _compare("the UWME grid, with an empty cache", data / "uwme", grid)


if __name__ == "__main__":
    main()
