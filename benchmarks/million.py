"""Four models of 20 members at 0.25 degrees, 100,000 observations, NetCDF to NetCDF; one thread each."""

import tempfile

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from benchmarks import globe
from benchmarks.measuring import dapper_letkf

HALF_WIDTH, SAMPLE = 200.0, 2000


def _cartesian(lat, lon):
    phi, lam = np.radians(lat), np.radians(lon)
    return 6371 * np.stack([np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)], axis=-1)


def _dapper_per_point(folder):
    """For the observations alone, with all 80 members, on a sample of the grid's points."""
    pooled = xr.concat([xr.load_dataarray(folder / f"{name}.nc")[0] for name in globe.MODELS], "member")
    obs, rng = xr.load_dataarray(folder / "obs.nc")[0], np.random.default_rng(0)
    seen = pooled.sel(lat=obs.lat, lon=obs.lon, method="nearest").values.astype(float)
    sample = pooled.isel(
        {dim: ("point", rng.integers(pooled.sizes[dim], size=SAMPLE)) for dim in ("lat", "lon")}
    )
    points, stations = (_cartesian(each.lat.values, each.lon.values) for each in (sample, obs))

    def distances(i):
        return np.linalg.norm(stations - points[i], axis=1)

    with threadpool_limits(1):
        arguments = seen, obs.values, globe.OBS_ERROR, distances, HALF_WIDTH
        seconds, _, local = dapper_letkf(sample.values.astype(float), *arguments)
        # Whitening all the observations is done once, not at each point.
        once = dapper_letkf(sample.values[:, :1].astype(float), *arguments)[0]
    return (seconds - once) / (SAMPLE - 1), local


def main():
    with tempfile.TemporaryDirectory() as scratch:
        folder, points = globe.write_case(scratch, 721, 100_000), 721 * 1440
        peer, local = _dapper_per_point(folder)
        copy, _ = globe.run_job(folder, "copy", HALF_WIDTH)
        print(f"DAPPER: {peer * 1e6:.0f} µs a point, with {local:.0f} observations near each")
        print(f"reading and writing alone: {copy:.1f} s")
        for kind in ("default", "paper", "grids"):
            seconds, memory = globe.run_job(folder, kind, HALF_WIDTH)
            print(
                f"{kind}: {seconds:.1f} s, {seconds / points * 1e6:.1f} µs a point, "
                f"1/{peer * points / seconds:.0f} of DAPPER's, "
                f"{seconds / copy:.1f} times reading and writing, peak {memory:.2f} GiB",
                flush=True,
            )


if __name__ == "__main__":
    main()
