"""A 1 degree globe, 4 variables on 15 levels, 2 x 20 members, 200,000 observations; file to file."""

import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import xmmda
from benchmarks.globe import smoothing
from benchmarks.processes import measured, report

VARIABLES, MODELS, MEMBERS, OBSERVATIONS = ("t", "u", "v", "q"), "ab", 20, 200_000
LEVELS = np.array([1000, 925, 850, 775, 700, 600, 500, 400, 300, 250, 200, 150, 100, 70, 50.0])
RADIUS = {"horizontal": 300, "level": 150}


def write_case(folder, rows=181):
    """The truth is zero. Errors are about five cells wide and three levels deep."""
    folder, rng = Path(folder), np.random.default_rng(0)
    folder.mkdir(exist_ok=True)
    lat, lon = np.linspace(-90, 90, rows), np.arange(2 * rows - 2) * 180 / (rows - 1)
    up, down, across = smoothing(len(LEVELS), 2), smoothing(len(lat), 3), smoothing(len(lon), 3)

    def noise(count):
        knots = rng.standard_normal((count, up.shape[1], down.shape[1], across.shape[1]), "float32")
        return down @ np.einsum("lk,mkyx->mlyx", up, knots) @ across.T

    coords = {"level": ("level", LEVELS, {"units": "hPa"}), "lat": lat, "lon": lon}
    for name in MODELS:
        fields = {each: (("member", *coords), noise(1) + noise(MEMBERS)) for each in VARIABLES}
        xr.Dataset(fields, coords).to_netcdf(folder / f"{name}.nc")
    count = OBSERVATIONS * len(lat) * len(lon) // (181 * 360) // len(VARIABLES)
    for each in VARIABLES:
        places = {
            "lat": ("station", np.degrees(np.arcsin(rng.uniform(-1, 1, count)))),
            "lon": ("station", rng.uniform(0, 360, count)),
            "level": ("station", rng.uniform(LEVELS.min(), LEVELS.max(), count), {"units": "hPa"}),
        }
        xr.DataArray(rng.normal(size=count), places, "station", each).to_netcdf(folder / f"obs-{each}.nc")
    return folder


def job(folder):
    folder = Path(folder)
    forecast = xmmda.open_ensembles([folder / f"{name}.nc" for name in MODELS])
    obs = [xmmda.open_observations(folder / f"obs-{each}.nc", error=1.0) for each in VARIABLES]
    forecast.mmda.assimilate(obs, radius=RADIUS).mmda.to_netcdf(folder / "out.nc")


def timed_job(large, small):
    return measured(lambda: job(large), warm_up=lambda: job(small))


def _rmse(folder):
    with xr.open_dataset(folder / "out.nc") as analysis:
        return float((analysis[list(VARIABLES)].mean("member").to_dataarray() ** 2).mean() ** 0.5)


def main():
    with tempfile.TemporaryDirectory() as scratch:
        large, small = write_case(Path(scratch, "large")), write_case(Path(scratch, "small"), 19)
        report("assimilate", timed_job, large, small)
        print(f"RMSE {_rmse(large):.5f}")


if __name__ == "__main__":
    main()
