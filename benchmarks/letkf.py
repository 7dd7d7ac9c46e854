"""One model of 40 members on 100 x 100 columns, 2,000 observations, against DAPPER."""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter
from threadpoolctl import threadpool_limits

import xmmda
from benchmarks.measuring import dapper_letkf, timed
from benchmarks.processes import measured, report

SIDE, HALF_WIDTH, SAMPLE = 100, 6, 300


def case(levels):
    """The forecast, the observations, and a call that assimilates them."""
    rng = np.random.default_rng(0)
    fields = gaussian_filter(rng.normal(size=(41, levels, SIDE, SIDE)), 3, axes=(2, 3), mode="wrap")
    fields /= fields.std()
    coords = {"level": np.arange(levels)} | {dim: (dim, np.arange(SIDE), {"modulo": SIDE}) for dim in "yx"}
    forecast = xr.DataArray(fields[1:], coords, ("member", *coords))
    at = rng.integers(levels, size=2000), *np.divmod(rng.choice(SIDE**2, 2000, replace=False), SIDE)
    places = {dim: ("station", values) for dim, values in zip(coords, at, strict=True)}
    obs = xr.DataArray(fields[0][at] + rng.normal(size=2000), places, "station")
    paper = xmmda.Filter.paper(solver="local", inflation=1.0, radius=HALF_WIDTH, obs_error=1.0)
    return forecast, obs, lambda: paper.assimilate(forecast, obs)


def timed_job(levels):
    job = case(levels)[2]
    return measured(job, warm_up=job, repeats=10 if levels == 1 else 2)


def _against_dapper(levels):
    """On one level everywhere, and on many at a sample of the values."""
    forecast, obs, job = case(levels)
    members, seen = forecast.values.reshape(40, -1), forecast.sel(level=obs.level, y=obs.y, x=obs.x).values
    sample = np.arange(SIDE**2) if levels == 1 else np.random.default_rng(0).choice(members.shape[1], SAMPLE)

    def distances(i):
        gaps = np.abs(np.array([obs.y, obs.x]).T - divmod(sample[i] % SIDE**2, SIDE))
        return np.hypot(*np.minimum(gaps, SIDE - gaps).T)

    with threadpool_limits(1):
        ours, analysis = timed(job, repeats=6 if levels == 1 else 1)
        theirs, expected, local = dapper_letkf(
            members[:, sample], seen, obs.values, 1.0, distances, HALF_WIDTH
        )
    difference = np.abs(analysis.values.reshape(40, -1)[:, sample] - expected).max()
    print(f"  {local:.0f} observations near each point; largest difference from DAPPER {difference:.1e}")
    if levels == 1:
        print(f"  xmmda {ours:.3f} s, DAPPER {theirs:.2f} s: {theirs / ours:.1f} times as fast")


def main():
    for levels in 1, 30:
        report(f"{levels} level(s)", timed_job, levels, rounds=3 if levels == 1 else 2)
        _against_dapper(levels)


if __name__ == "__main__":
    main()
