"""How the NetCDF-to-NetCDF job grows with points, times and workers, and a cycle's memory with its size."""

import tempfile
from pathlib import Path

import numpy as np

import xmmda
from benchmarks.globe import MEMBERS, MODELS, OBS_ERROR, run_job, write_case
from benchmarks.processes import in_process, measured


def cycled(folder):
    """Three cycles of models that stand still."""
    initial = xmmda.open_ensembles([Path(folder, f"{name}.nc") for name in MODELS]).t.isel(time=0, drop=True)
    obs = xmmda.open_observations(Path(folder, "obs.nc"), error=OBS_ERROR)
    models = dict.fromkeys(MODELS, lambda state, start, end: state)
    store = Path(folder, "run")
    return measured(lambda: xmmda.Filter().cycle(models, initial.load(), obs, store=store, progress=False))


def memory_of_cycle(scratch):
    rows = np.array([91, 229])
    peaks = [in_process(cycled, write_case(Path(scratch, str(n)), n, n**2 // 5, times=3))[1] for n in rows]
    values = rows * (2 * rows - 2) * len(MODELS) * MEMBERS
    print(f"a cycle takes {2**30 * np.ptp(peaks) / np.ptp(values):.0f} bytes for each value of each member")


def main():
    with tempfile.TemporaryDirectory() as scratch:
        large = write_case(Path(scratch, "large"), 721, 100_000)
        # The radius grows with the cells, so that each point has as many observations near it.
        small, radius = write_case(Path(scratch, "small"), 229, 10_000), 200 * np.sqrt(10)
        # The machine's speed drifts, so the jobs run in one order and back, and their times are averaged.
        jobs = [(small, radius, 1), (large, 200, 1), (large, 200, 2)]
        runs = np.array([run_job(folder, "default", *rest) for folder, *rest in jobs + jobs[::-1]])
        (base, _), (one, _), (two, memory) = (runs[:3] + runs[:2:-1]) / 2
        print(f"ten times the points and observations: {base:.1f} s to {one:.1f} s, {one / base:.1f} times")
        print(f"two workers: {two:.1f} s, {one / two:.2f} times as fast as one", flush=True)

        few = run_job(small, "default", radius, workers=2)[1]
        for rows, observations, r, once in [(229, 10_000, radius, few), (721, 100_000, 200, memory)]:
            long = write_case(Path(scratch, "long"), rows, observations, times=10)
            many = run_job(long, "default", r, workers=2)[1]
            print(
                f"ten times the forecast times, {rows * (2 * rows - 2):,} points: "
                f"{once:.2f} GiB to {many:.2f} GiB, {many / once:.2f} times",
                flush=True,
            )
        memory_of_cycle(scratch)


if __name__ == "__main__":
    main()
