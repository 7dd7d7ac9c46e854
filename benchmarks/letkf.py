"""One model of 40 members on a 100 x 100 grid, 2,000 observations, against DAPPER; one thread each."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter
from threadpoolctl import threadpool_limits

import xmmda
from benchmarks.measuring import dapper_letkf, timed

SIDE, HALF_WIDTH = 100, 5.65


def main():
    rng = np.random.default_rng(0)
    fields = gaussian_filter(rng.normal(size=(41, SIDE, SIDE)), 3, axes=(1, 2), mode="wrap")
    fields /= fields.std()
    coords = {dim: (dim, np.arange(SIDE), {"modulo": SIDE}) for dim in "yx"}
    forecast = xr.DataArray(fields[1:], coords, ("member", "y", "x"))
    y, x = np.divmod(rng.choice(SIDE**2, 2000, replace=False), SIDE)
    values = fields[0, y, x] + rng.normal(size=len(x))
    obs = xr.DataArray(values, {"y": ("station", y), "x": ("station", x)}, "station")

    def distances(point):
        gaps = np.abs(np.array([y, x]).T - divmod(point, SIDE))
        return np.hypot(*np.minimum(gaps, SIDE - gaps).T)

    paper = xmmda.Filter.paper(solver="local", inflation=1.0, radius=HALF_WIDTH, obs_error=1.0)
    with threadpool_limits(1):
        ours, analysis = timed(lambda: forecast.mmda.assimilate(obs, filter=paper), repeats=6)
        members = fields[1:].reshape(40, -1)
        theirs, expected, local = dapper_letkf(members, fields[1:, y, x], values, 1.0, distances, HALF_WIDTH)
    print(f"{local:.0f} observations near each point")
    print(f"xmmda {ours:.3f} s, DAPPER {theirs:.2f} s: {theirs / ours:.1f} times as fast")
    print(f"largest difference {np.abs(analysis.values.reshape(40, -1) - expected).max():.1e}")
    _columns(rng)


def _columns(rng, levels=100, side=32, stations=800):
    """A very wide vertical taper changes next to nothing, but forces an analysis for each value."""
    fields = gaussian_filter(rng.normal(size=(40, levels, side, side)), 3, axes=(2, 3), mode="wrap")
    coords = {"level": np.arange(levels)} | {dim: (dim, np.arange(side), {"modulo": side}) for dim in "yx"}
    forecast = xr.DataArray(fields / fields.std(), coords, ("member", "level", "y", "x"))
    places = {dim: ("station", rng.integers(forecast.sizes[dim], size=stations)) for dim in coords}
    obs = xr.DataArray(rng.normal(size=stations), places, "station")

    def seconds(radius):
        paper = xmmda.Filter.paper(solver="local", inflation=1.0, radius=radius, obs_error=1.0)
        return timed(lambda: paper.assimilate(forecast, obs), repeats=3)[0]

    by_column, by_value = seconds(3), seconds({"horizontal": 3, "level": 1e5})
    print(f"{levels} levels: one transform for each column is {by_value / by_column:.1f} times as fast")


if __name__ == "__main__":
    main()
