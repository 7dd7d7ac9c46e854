"""``xmmda step --in-place``, killed at random moments and run again."""

import contextlib
import io
import multiprocessing
import shutil
import tempfile
from functools import partial
from pathlib import Path

import dask
import numpy as np
import xarray as xr

from benchmarks.measuring import timed
from benchmarks.restarts import VARIABLES, write_case
from xmmda.cli import main as xmmda

KILLS, CYCLES = 50, 5
WORDS = ["step", "model=run/mem*/restart.nc", "--obs-error", "1", "--state", "state.nc", "--in-place"]


def step(folder):
    """What it said."""
    obs = [word for each in VARIABLES for word in ("--obs", f"obs-{each}.nc")]
    said = io.StringIO()
    with contextlib.chdir(folder), contextlib.redirect_stderr(said), contextlib.redirect_stdout(said):
        if xmmda([*WORDS, *obs], standalone_mode=False):
            raise RuntimeError(said.getvalue())
    return said.getvalue()


def is_killed(folder, seconds):
    """In a fork, so that the moments fall in the step's work and not in Python's imports."""
    job = multiprocessing.get_context("fork").Process(target=step, args=(folder,))
    job.start()
    job.join(seconds)
    job.kill()
    job.join()
    return job.exitcode < 0


def contents(folder):
    """Of every file. The state's are its values, since it says when it was written."""
    paths = {str(path.relative_to(folder)): path for path in folder.rglob("*") if path.is_file()}
    return xr.load_dataset(paths.pop("state.nc")), {name: path.read_bytes() for name, path in paths.items()}


def main():
    rng, found = (
        np.random.default_rng(0),
        dict.fromkeys(["reading or analysing", "writing", "renaming", "done"], 0),
    )
    with tempfile.TemporaryDirectory() as scratch, dask.config.set(scheduler="synchronous"):
        unbroken, before, broken = (Path(scratch, name) for name in ("unbroken", "before", "broken"))
        step(write_case(Path(scratch, "warm"), 13))
        for cycle in range(CYCLES):
            shutil.rmtree(before, ignore_errors=True)
            shutil.copytree(write_case(unbroken, 13, hour=6 * cycle), before)
            seconds, _ = timed(lambda: step(unbroken))
            state, files = contents(unbroken)
            while sum(found.values()) < KILLS * (cycle + 1) / CYCLES:
                shutil.rmtree(broken, ignore_errors=True)
                shutil.copytree(before, broken)
                # Every other kill is aimed at the end, where the files change.
                wait = seconds * rng.uniform(0.7 * (sum(found.values()) % 2), 1.1)
                lasted, was_killed = timed(partial(is_killed, broken, wait))
                if not was_killed:
                    seconds = lasted
                    continue
                is_staged, said = any(broken.rglob(".*.staged.nc")), step(broken)
                moment = (
                    "writing" if is_staged else "done" if "done already" in said else "reading or analysing"
                )
                found["renaming" if "now finished" in said else moment] += 1
                xr.testing.assert_equal(contents(broken)[0], state)
                if contents(broken)[1] != files:
                    raise RuntimeError("the files differ from an unbroken run's")
    print(f"{KILLS} kills: " + ", ".join(f"{count} while {moment}" for moment, count in found.items()))
    print("after each, the same command left the state and, byte for byte, the files of an unbroken run")


if __name__ == "__main__":
    main()
