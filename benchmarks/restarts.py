"""One step through 40 restart files of a 1 degree globe, with 60 values a column and 100,000 observations."""

import shutil
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr

from benchmarks.globe import smoothing
from benchmarks.measuring import timed
from benchmarks.processes import in_process, measured
from xmmda.cli import main as xmmda

VARIABLES, MEMBERS, OBSERVATIONS = ("t", "u", "v", "q"), 40, 100_000
LEVELS = np.array([1000, 925, 850, 775, 700, 600, 500, 400, 300, 250, 200, 150, 100, 70, 50.0])
RADII = "horizontal=300,level=150", "auto"
PARTS = {
    "reading": [
        "xmmda.files.restarts.members.Members.open",
        "xmmda.files.restarts.members.Members.state_variables",
        "xmmda.files.restarts.members.Members.check",
        "xmmda.files.restarts.members._Stack.__getitem__",
        "xmmda.cli.inputs.Inputs.observation_set",
        "xmmda.execution.job.Job.read_errors",
    ],
    "writing": ["xmmda.operations.step.in_files.StepInFiles._write"],
    "local analyses": ["xmmda.enkf.local.LocalSolver.assimilate"],
}


def write_case(folder, rows=181, hour=0):
    """The truth is zero. Errors are about five cells wide and three levels deep."""
    folder, rng = Path(folder), np.random.default_rng(hour)
    lat, lon = np.linspace(-90, 90, rows), np.arange(2 * rows - 2) * 180 / (rows - 1)
    up, down, across = smoothing(len(LEVELS), 2), smoothing(len(lat), 3), smoothing(len(lon), 3)

    def noise():
        knots = rng.standard_normal((up.shape[1], down.shape[1], across.shape[1]), "float32")
        return down @ np.einsum("lk,kyx->lyx", up, knots) @ across.T

    coords = {"level": ("level", LEVELS, {"units": "hPa"}), "lat": lat, "lon": lon}
    now = {"time": np.datetime64("2024-01-01", "ns") + np.timedelta64(hour, "h")}
    errors = {each: noise() for each in VARIABLES}
    for m in range(MEMBERS):
        (folder / f"run/mem{m:02}").mkdir(parents=True, exist_ok=True)
        fields = {each: (tuple(coords), errors[each] + noise()) for each in VARIABLES}
        xr.Dataset(fields, coords | now).to_netcdf(folder / f"run/mem{m:02}/restart.nc")
    count = OBSERVATIONS * len(lat) * len(lon) // (181 * 360) // len(VARIABLES)
    for each in VARIABLES:
        places = {
            "lat": ("station", np.degrees(np.arcsin(rng.uniform(-1, 1, count)))),
            "lon": ("station", rng.uniform(0, 360, count)),
            "level": ("station", rng.uniform(LEVELS.min(), LEVELS.max(), count), {"units": "hPa"}),
        }
        xr.DataArray(rng.normal(size=count), places | now, "station", each).to_netcdf(
            folder / f"obs-{each}.nc"
        )
    return folder


def run(command, folder, radius, *flags):
    folder = Path(folder)
    obs = [word for each in VARIABLES for word in ("--obs", folder / f"obs-{each}.nc")]
    output = ["--state", folder / "state.nc", "--into", folder / "next"]
    output = output if command == "step" else ["-o", folder / "out.nc", "--per-member"]
    words = [command, f"model={folder}/run/mem*/restart.nc", *obs, "--obs-error", 1, "--radius", radius]
    with mock.patch("click.echo"):
        assert not xmmda.main(list(map(str, [*words, *output, *flags])), standalone_mode=False)


def timed_run(command, large, small, radius):
    Path(small, "state.nc").unlink(missing_ok=True)
    return measured(lambda: run(command, large, radius), warm_up=lambda: run(command, small, radius))


def shares(large, small, radius):
    """Of the seconds of a step on one thread."""
    Path(small, "state.nc").unlink(missing_ok=True)
    run("step", small, radius)
    seconds = Counter()

    def clocked(part, target):
        patch = mock.patch(target)
        function, _ = patch.get_original()
        wrapper, inner = (
            (classmethod, function.__func__) if isinstance(function, classmethod) else (lambda f: f, function)
        )

        def call(*arguments, **keywords):
            start = time.perf_counter()
            result = inner(*arguments, **keywords)
            seconds[part] += time.perf_counter() - start
            return result

        return mock.patch(target, wrapper(call))

    with ExitStack() as stack:
        for part, targets in PARTS.items():
            for target in targets:
                stack.enter_context(clocked(part, target))
        total, _ = timed(lambda: run("step", large, radius))
    return total, {**seconds, "the rest": total - seconds.total()}


def on_two_workers(large, radius):
    run("step", large, radius, "--processes", "--workers", 2)


def restarts(folder, name="next"):
    return np.array(
        [xr.load_dataset(path).to_dataarray() for path in sorted(folder.glob(f"{name}/mem*/*.nc"))]
    )


def _rmse(members):
    return np.sqrt((members.mean(0) ** 2).mean())


def with_full_state(folder):
    """As after 30 steps, when it holds the most: the second step's tendency stands for all of them."""
    state = xr.load_dataset(folder / "state.nc")
    state.isel(error_age=[0] * 30).mmda.to_netcdf(folder / "state.nc")


def main():
    with tempfile.TemporaryDirectory() as scratch:
        large, small = write_case(Path(scratch, "large")), write_case(Path(scratch, "small"), 46)
        state = large / "state.nc"
        print(f"copying the files: {timed(lambda: shutil.copytree(large / 'run', large / 'copy'))[0]:.2g} s")
        for radius in RADII:
            state.unlink(missing_ok=True)
            ours, memory = in_process(timed_run, "step", large, small, radius, workers=2)
            analysis = restarts(large)
            print(f"radius {radius}: {ours:.3g} s, {memory:.2f} GiB, RMSE {_rmse(analysis):.3f}")
            state.unlink()
            total, parts = in_process(shares, large, small, radius)
            print(
                f"  on one thread, {total:.3g} s: "
                + ", ".join(f"{k} {v / total:.0%}" for k, v in parts.items()),
                flush=True,
            )
        state.unlink()
        in_process(on_two_workers, large, radius)
        print(f"two Dask workers differ by at most {np.abs(restarts(large) - analysis).max():.2g}")
        for hour, name in (6, "the second step"), (12, "a step with a full state"):
            write_case(large, hour=hour)
            if hour == 12:
                with_full_state(large)
            seconds, memory = in_process(timed_run, "step", large, small, RADII[0], workers=2)
            size = state.stat().st_size / 2**30
            print(f"{name}: {seconds:.3g} s, {memory:.2f} GiB; the state has {size:.2f} GiB")


if __name__ == "__main__":
    main()
