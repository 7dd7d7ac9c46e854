"""How the NetCDF-to-NetCDF job grows with points, with times and with workers."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.globe import run_job, write_case


def main():
    with tempfile.TemporaryDirectory() as scratch:
        large = write_case(Path(scratch, "large"), 721, 100_000)
        # The radius grows with the cells, so that each point has as many observations near it.
        small, radius = write_case(Path(scratch, "small"), 229, 10_000), 200 * np.sqrt(10)
        long = write_case(Path(scratch, "long"), 229, 10_000, times=10)
        # The small job is timed on both sides of the large one, since the machine's speed drifts.
        before, one, after = (
            run_job(folder, "default", r)[0] for folder, r in [(small, radius), (large, 200), (small, radius)]
        )
        base = (before + after) / 2
        print(f"ten times the points and observations: {base:.1f} s to {one:.1f} s, {one / base:.1f} times")
        two = min(run_job(large, "default", 200, workers=2)[0] for _ in range(2))
        print(f"two workers, best of two: {two:.1f} s, {one / two:.2f} times as fast as one", flush=True)
        few, many = (run_job(folder, "default", radius, workers=2)[1] for folder in (small, long))
        print(f"ten times the forecast times: {few:.2f} GiB to {many:.2f} GiB, {many / few:.2f} times")


if __name__ == "__main__":
    main()
