"""The daily job, killed at random moments and run again, on days with corrected and late files too."""

import contextlib
import io
import itertools
import multiprocessing
import os
import runpy
import shutil
import signal
import tempfile
import threading
from pathlib import Path

import dask
import numpy as np
import xarray as xr

from benchmarks.measuring import timed
from benchmarks.processes import ROOT
from xmmda.cli import main as command
from xmmda.files import open_file

KILLS, DAYS = 50, 20
# By its path, since DAPPER installs a package that is called "tests".
_OPERATIONAL = runpy.run_path(str(ROOT / "tests" / "operational.py"))
COMMAND, MENDED, Service = (_OPERATIONAL[name] for name in ("COMMAND", "MENDED", "Service"))


def update(folder, errors):
    """What the job said."""
    with contextlib.chdir(folder), contextlib.redirect_stderr(io.StringIO()) as said:
        if command([*COMMAND, "--errors", errors, "--keep", "7d", "-o", "out.nc"], standalone_mode=False):
            raise RuntimeError(said.getvalue())
    return said.getvalue()


def update_until(folder, errors, renamings):
    """Die just after so many renamings, which are where the state on disk changes."""
    count = itertools.count(1)

    def dying(rename):
        def renamed(source, target):
            rename(source, target)
            if threading.current_thread() is threading.main_thread() and next(count) == renamings:
                os.kill(os.getpid(), signal.SIGKILL)

        return renamed

    os.rename = dying(os.rename)
    os.replace = dying(os.replace)
    update(folder, errors)


def is_killed(folder, errors, after=None, renamings=None):
    """In a fork, so that the moments fall in the job's work and not in Python's imports."""
    job = multiprocessing.get_context("fork").Process(target=update_until, args=(folder, errors, renamings))
    job.start()
    job.join(after)
    job.kill()
    job.join()
    if job.exitcode > 0:
        raise RuntimeError("the job failed after a kill")
    return job.exitcode < 0


def assert_same(broken, unbroken, errors):
    """The forecast, the errors, and the names of all files."""
    names = [{path.relative_to(each) for path in each.rglob("*")} for each in (broken, unbroken)]
    if names[0] != names[1]:
        raise RuntimeError(f"files differ after a kill: {names[0] ^ names[1]}")
    for name in "out.nc", errors:
        if (unbroken / name).exists():
            xr.testing.assert_equal(open_file(broken / name), open_file(unbroken / name))


def kill_at_each_renaming(folder, unbroken, errors):
    """In copies of the folder. Returns the number of kills."""
    kills = 0
    while True:
        copy = Path(shutil.copytree(folder, folder.with_name("copy")))
        killed = is_killed(copy, errors, renamings=kills + 1)
        update(copy, errors)
        assert_same(copy, unbroken, errors)
        shutil.rmtree(copy)
        if not killed:
            return kills
        kills += 1


def main(errors="errors.nc"):
    service = Service(DAYS)
    service.spoil(MENDED)
    rng = np.random.default_rng(0)
    kills = in_replays = at_renamings = 0
    with tempfile.TemporaryDirectory() as scratch, dask.config.set(scheduler="synchronous"):
        unbroken, broken = Path(scratch, "unbroken"), Path(scratch, "broken")
        for day in range(DAYS):
            for folder in unbroken, broken:
                service.deliver(folder, day, 6)
                service.deliver(folder, day, 15)
            seconds, said = timed(lambda: update(unbroken, errors))
            if "has changed" in said and not at_renamings:
                at_renamings = kill_at_each_renaming(broken, unbroken, errors)
            while kills < KILLS * (day + 1) / DAYS:
                if is_killed(broken, errors, rng.uniform(0, seconds)):
                    kills += 1
                    in_replays += "learning again" in said
            update(broken, errors)
            assert_same(broken, unbroken, errors)
    print(f"{kills} kills at random in {DAYS} days, {in_replays} of them on days that learn again")
    print(f"{at_renamings} more, one after each renaming on the day of a corrected table")
    print("the errors and every forecast equal an unbroken run's, and no file is left behind")


if __name__ == "__main__":
    main()
