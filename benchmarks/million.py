"""Four models of 20 members at 0.25 degrees, 100,000 observations, NetCDF to NetCDF; one thread."""

import tempfile

from benchmarks import globe
from benchmarks.processes import report

HALF_WIDTH = 200.0


def main():
    with tempfile.TemporaryDirectory() as scratch:
        folder = globe.write_case(scratch, 721, 100_000)
        report("default", globe.timed_job, folder, "default", HALF_WIDTH, rounds=2)
        for kind in ("copy", "paper", "grids"):
            seconds, memory = globe.run_job(folder, kind, HALF_WIDTH)
            print(f"{kind}: {seconds:.1f} s, peak {memory:.2f} GiB", flush=True)


if __name__ == "__main__":
    main()
