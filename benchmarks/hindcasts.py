"""Backtests of whole archives, beside a batch EMOS. Times are of the CPU, on one thread, unless stated."""

import logging
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import dask
import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

import xmmda
from benchmarks.archives import batch_emos, globe, network
from benchmarks.measuring import timed
from benchmarks.processes import environment, in_process, measured
from benchmarks.real.sets import DATA

CASES = {"229 stations, 730 starts, 4 leads": (network, 730, 4), "the globe, 200 starts": (globe, 200, 1)}


def cpu_seconds(function, repeats=1):
    seconds = []
    with threadpool_limits(1), dask.config.set(scheduler="synchronous"):
        for _ in range(repeats):
            start = time.process_time()
            function()
            seconds.append(time.process_time() - start)
    return min(seconds)


def backtest_of(models, obs):
    return partial(xmmda.ensembles(models).mmda.backtest, obs, members=21)


def beside_emos():
    for title, (archive, starts, leads) in CASES.items():
        models, obs = archive().whole(starts, leads)
        forecast = xmmda.ensembles(models)
        forecast.isel(init=slice(5)).mmda.backtest(obs, members=21)
        errors, backtest = forecast.mmda.fit(obs), backtest_of(models, obs)
        emos = cpu_seconds(partial(batch_emos, models, obs), 3)
        ours = (
            cpu_seconds(backtest, 2),
            cpu_seconds(partial(forecast.mmda.combine, errors=errors, members=21), 2),
        )
        print(f"{title}: EMOS {emos:.2f} s")
        for name, seconds in zip(("backtest", "combine"), ours, strict=True):
            print(f"  {name} {seconds:.1f} s, {seconds / emos:.1f} times as long", flush=True)
        if archive is globe:
            walls = []
            for workers in 1, 2:
                with dask.config.set(scheduler="threads", num_workers=workers):
                    walls.append(timed(backtest)[0])
            print(
                f"  by the clock, two threads are {walls[0] / walls[1]:.2f} times as fast as one", flush=True
            )


def scaling():
    base, longer, wider = (
        cpu_seconds(backtest_of(*network(stations).whole(starts, 1)), 2)
        for stations, starts in [(229, 365), (229, 3650), (2290, 365)]
    )
    print(f"from 229 stations and 365 starts ({base:.2f} s):")
    print(
        f"  ten times the starts take {longer / base:.1f} times as long, and the stations {wider / base:.1f}"
    )


def from_zarr(folder):
    folder = Path(folder)

    def job():
        forecast = xmmda.open_ensembles([folder / f"{name}.zarr" for name in "abc"])
        result = forecast.mmda.backtest(xmmda.open_observations(folder / "obs.zarr"), members=21)
        result.mmda.to_netcdf(folder / "out.zarr")

    return measured(job)


def year_of_globe():
    warnings.filterwarnings("ignore", "Consolidated metadata")
    with tempfile.TemporaryDirectory() as folder:
        archive = globe()
        archive.truth(np.arange(375)).chunk(time=31).to_zarr(Path(folder, "obs.zarr"))
        for month, days in enumerate(np.array_split(np.arange(365), 12)):
            for name, model in archive.forecasts(days, 10).items():
                how = (
                    {"append_dim": "init"}
                    if month
                    else {"encoding": {"t2m": {"chunks": (31, 1, *model.shape[2:])}}}
                )
                model.to_zarr(Path(folder, f"{name}.zarr"), **how)
        seconds, memory = in_process(from_zarr, folder, workers=2)
        with xr.open_zarr(Path(folder, "out.zarr")) as result:
            assert result.t2m.isel(init=-1).notnull().all()
        print(f"a year of the globe, ten leads, in Zarr, two threads: {seconds:.0f} s, peak {memory:.2f} GiB")


def command_line():
    """By the clock. The first run compiles."""
    inputs = [DATA / "frankfurt" / name for name in ("ens.nc", "hres.nc", "obs.nc")]
    if not inputs[0].exists():
        print("Frankfurt is skipped: point XMMDA_DATA at the data sets")
        return
    with tempfile.TemporaryDirectory() as folder:
        options = "--obs", inputs[2], "--delay", "30h", "--bounds", "0:", "-o", Path(folder, "out.nc")
        command = [sys.executable, "-m", "xmmda", "backtest", *inputs[:2], *options]
        settings = {"env": environment(NUMBA_CACHE_DIR=folder), "check": True, "capture_output": True}
        first, later = (timed(partial(subprocess.run, command, **settings), n)[0] for n in (1, 2))
    print(f"Frankfurt on the command line: {later:.1f} s, and {first:.1f} s the first time", flush=True)


def main():
    logging.disable()
    for part in beside_emos, scaling, command_line, year_of_globe:
        part()


if __name__ == "__main__":
    main()
