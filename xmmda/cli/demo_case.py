"""A simulated region's temperature, and three models that are each good in a different part of it."""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

_DAYS, _STATIONS, _OBS_ERROR = 40, 60, 0.3
_LAT, _LON = np.arange(44.0, 54.0), np.arange(0.0, 15.0)
# Members, bias in K, and the latitude and longitude where the model is at its best.
_MODELS = {"west": (12, 1.0, 50.0, 0.0), "south": (8, -0.6, 44.0, 7.0), "east": (10, 0.8, 51.0, 14.0)}
# Like real ensembles, these know of only a part of their error.
_SPREAD_TO_ERROR = 0.5
_ATTRS = {"standard_name": "air_temperature", "units": "K"}


def simulate(seed: int = 0) -> dict[str, xr.Dataset]:
    """Each file's name and contents: the past's forecasts and observations, and today's."""
    rng = np.random.default_rng(seed)
    days = np.datetime64("2024-03-01", "ns") + np.arange(_DAYS + 1) * np.timedelta64(1, "D")
    grid = xr.Dataset(
        coords={
            "time": days,
            "lat": ("lat", _LAT, {"units": "degrees_north"}),
            "lon": ("lon", _LON, {"units": "degrees_east"}),
        }
    )

    def weather(members: int) -> xr.DataArray:
        # Smoothed on a wider grid, so that the edges are like the middle.
        noise = rng.standard_normal((len(days), members, len(_LAT) + 8, len(_LON) + 8))
        smooth = gaussian_filter(noise, (0, 0, 1.5, 1.5))[..., 4:-4, 4:-4]
        return xr.DataArray(smooth / smooth.std(), grid.coords, ("time", "member", "lat", "lon"))

    truth = 3 * weather(1).squeeze("member") + 310 - 0.6 * grid["lat"]
    past, today = {}, {}
    for name, (members, bias, lat, lon) in _MODELS.items():
        error = 0.5 + 0.2 * np.hypot(grid["lat"] - lat, 0.65 * (grid["lon"] - lon))
        forecast = (weather(members) * _SPREAD_TO_ERROR + weather(1).squeeze("member")) * error + truth + bias
        past[name], today[name] = forecast[:-1], forecast[-1:]

    observed = (truth + _OBS_ERROR * rng.standard_normal(truth.shape)).assign_attrs(standard_error=_OBS_ERROR)
    chosen = np.unravel_index(rng.choice(truth[0].size, _STATIONS, replace=False), truth[0].shape)
    stations = observed[-1:].isel(
        {dim: ("station", i) for dim, i in zip(("lat", "lon"), chosen, strict=True)}
    )
    stations[0, 0] += 25  # A broken thermometer, for quality control to find.
    past["obs"], today["stations"] = observed[:-1], stations
    return {
        f"{folder}/{name}.nc": field.astype("float32").assign_attrs(_ATTRS).to_dataset(name="temperature")
        for folder, fields in {"past": past, "today": today}.items()
        for name, field in fields.items()
    }
