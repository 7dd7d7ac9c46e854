"""Synthetic global forecasts as files, and a NetCDF-to-NetCDF job on them in a process of its own."""

from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

import xmmda
from benchmarks.processes import in_process, measured

MODELS, MEMBERS, OBS_ERROR = "abcd", 20, 1.0


def smoothing(size, width):
    """Weights (point, knot) that turn white noise at knots ``width`` apart into a field of unit variance."""
    weights = np.exp(-0.5 * ((np.arange(size)[:, None] - np.arange(0, size + width, width)) / width) ** 2)
    return (weights / np.linalg.norm(weights, axis=1, keepdims=True)).astype("float32")


def write_case(folder, rows, observations, times=1):
    """Four models on a grid of ``rows`` latitudes, with errors about ten cells wide, and stations."""
    folder, rng = Path(folder), np.random.default_rng(0)
    folder.mkdir(exist_ok=True)
    lat, lon = np.linspace(-90, 90, rows), np.arange(2 * rows - 2) * 180 / (rows - 1)

    down, across = smoothing(len(lat), 5), smoothing(len(lon), 5)

    def noise(count):
        return (
            down @ rng.standard_normal((times, count, down.shape[1], across.shape[1]), "float32") @ across.T
        )

    coords = {"time": xr.date_range("2025-01-01", periods=times), "lat": lat, "lon": lon}
    for name in MODELS:
        values = 280 + noise(1) + noise(MEMBERS)
        xr.DataArray(values, coords, ("time", "member", "lat", "lon"), "t", {"units": "K"}).to_netcdf(
            folder / f"{name}.nc"
        )
    places = {
        "lat": ("station", np.degrees(np.arcsin(rng.uniform(-1, 1, observations)))),
        "lon": ("station", rng.uniform(0, 360, observations)),
    }
    values = 280 + OBS_ERROR * rng.normal(size=(times, observations))
    xr.DataArray(values, {"time": coords["time"], **places}, ("time", "station"), "t").to_netcdf(
        folder / "obs.nc"
    )
    return folder


def run_job(folder, kind, radius, workers=1):
    """The seconds of the job, from opening to the closed output, and the process's peak memory in GiB.

    The kinds are ``copy``, ``fit``, ``backtest``, and assimilating: by ``default``, as in the ``paper``, with
    the errors ``learned`` by the last fit, or with three of the models on coarser ``grids``.
    """
    return in_process(timed_job, folder, kind, radius, workers=workers)


def errors_file(folder):
    return folder / "errors.nc"


def _job(folder, kind, radius, part=None):
    forecast = xmmda.open_ensembles([folder / f"{name}.nc" for name in MODELS])
    obs, chosen = xmmda.open_observations(folder / "obs.nc", error=OBS_ERROR), xmmda.Filter(radius=radius)
    if kind == "grids":
        forecast = xmmda.ensembles(
            {
                name: forecast.sel(model=name, drop=True).isel(part).thin(lat=step, lon=step)
                for name, step in zip(MODELS, (1, 2, 2, 4), strict=True)
            }
        )
    else:
        forecast = forecast.isel(part)

    if kind == "copy":
        result = xr.concat([forecast.sel(model=name, drop=True) for name in MODELS], "member")
        result = result.assign_coords(member=np.arange(result.sizes["member"]))
    elif kind in ("fit", "backtest"):
        result = getattr(chosen, kind)(forecast, obs)
    elif kind == "learned":
        errors = chosen.fit(forecast, obs) if part else xr.open_dataset(errors_file(folder))
        result = chosen.assimilate(forecast.isel(time=[-1]), obs, errors=errors)
    else:
        chosen = xmmda.Filter.paper(radius=radius) if kind == "paper" else chosen
        result = chosen.assimilate(forecast, obs)
    result.mmda.to_netcdf(errors_file(folder) if kind == "fit" and not part else folder / "out.nc")


def timed_job(folder, kind, radius):
    job = partial(_job, Path(folder), kind, radius)
    return measured(job, warm_up=lambda: job({"time": slice(2), "lat": slice(40, 48)}))
