"""Learning errors from files, and applying them, with two workers unless stated."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.globe import errors_file, run_job, timed_job, write_case
from benchmarks.processes import report

TIMES = 3


def main():
    with tempfile.TemporaryDirectory() as scratch:
        large = write_case(Path(scratch, "large"), 721, 100_000, TIMES)
        small, radius = write_case(Path(scratch, "small"), 229, 10_000, TIMES), 200 * np.sqrt(10)
        before, (seconds, memory), after = (
            run_job(folder, "fit", r, workers=2)
            for folder, r in [(small, radius), (large, 200), (small, radius)]
        )
        print(f"fit, a million points: {seconds / TIMES:.0f} s a time, peak {memory:.2f} GiB")
        print(f"fit, ten times the points and observations: {2 * seconds / (before[0] + after[0]):.1f} times")
        print(f"fit, two workers: {run_job(large, 'fit', 200)[0] / seconds:.2f} times as fast as one")
        print(f"the errors file: {errors_file(large).stat().st_size / 2**30:.2f} GiB")
        report("assimilate with those errors", timed_job, large, "learned", "auto", workers=2)

        long = write_case(Path(scratch, "long"), 229, 10_000, 10 * TIMES)
        few, many = (run_job(folder, "backtest", radius, workers=2)[1] for folder in (small, long))
        print(
            f"backtest, ten times the forecast times: {few:.2f} GiB to {many:.2f} GiB, {many / few:.2f} times"
        )


if __name__ == "__main__":
    main()
