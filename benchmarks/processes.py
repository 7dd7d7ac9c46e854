"""Jobs in processes of their own, so that each has its own peak of memory."""

import json
import logging
import os
import subprocess
import sys
import warnings
from importlib import import_module
from pathlib import Path

import dask

from benchmarks.measuring import timed

ROOT = Path(__file__).parent.parent


def environment(**more):
    """For a process that has one thread for linear algebra."""
    one = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
    return os.environ | one | {"PYTHONPATH": str(ROOT), "PYTHONSAFEPATH": "1"} | more


def in_process(function, *arguments, workers=1):
    """What a benchmark's function returns, which like its arguments must suit JSON."""
    module = f"benchmarks.{Path(function.__code__.co_filename).stem}"
    call = json.dumps([module, function.__name__, arguments, workers], default=str)
    command = [sys.executable, "-m", "benchmarks.processes", call]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, env=environment()).stdout)


def measured(job, warm_up=None, repeats=1):
    """A job's seconds, and the process's peak memory in GiB. Imports and compiling belong to ``warm_up``."""
    if warm_up:
        warm_up()
    seconds, _ = timed(job, repeats)
    # Linux's own count; getrusage would include the parent's peak.
    return seconds, int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**20


def report(title, function, *arguments, rounds=1, workers=1):
    """Print the best round of ``function``, which gives what ``measured`` does."""
    seconds, memory = min(in_process(function, *arguments, workers=workers) for _ in range(rounds))
    print(f"{title}: {seconds:.3g} s, peak {memory:.2f} GiB", flush=True)


if __name__ == "__main__":
    logging.disable()
    warnings.simplefilter("ignore")
    module, name, arguments, workers = json.loads(sys.argv[1])
    with dask.config.set(scheduler="threads", num_workers=workers):
        print(json.dumps(getattr(import_module(module), name)(*arguments)))
