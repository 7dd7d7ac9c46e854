"""Records of several kinds of weather at stations, and the faults that are put into them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from synthetic import autoregressive

import xmmda

FAULTS = {
    "9999": lambda values: 9999.0,
    "999": lambda values: 999.0,
    "-999": lambda values: -999.0,
    "1e20": lambda values: 1e20,
    "zeros": lambda values: 0.0,
    "celsius": lambda values: values - 273.15,
}
# The mean, the units and the bounds.
KINDS = {
    "kelvin": (280, "K", None),
    "celsius": (12, "degC", None),
    "wind": (0, "m s-1", None),
    "rain": (0, "mm", (0, None)),
}


class Record(NamedTuple):
    """``forecast`` is (model, time, station, member)."""

    forecast: xr.DataArray
    obs: xr.DataArray
    filter: xmmda.Filter

    def spoiled(self, fault, model, time, stations=slice(None)):
        forecast = self.forecast.copy()
        forecast[model, time, stations] = FAULTS[fault](forecast[model, time, stations].values)
        return self._replace(forecast=forecast)

    def with_report(self, value, time, stations=slice(None)):
        obs = self.obs.copy()
        obs[time, stations] = value
        return self._replace(obs=obs)

    def backtest(self):
        return self.filter.backtest(self.forecast, self.obs)

    def crps(self, members, first):
        members = np.sort(members.transpose("time", "station", "member").values[first:], axis=-1)
        size, miss = members.shape[-1], np.abs(members - self.obs.values[first:, :, None]).mean(axis=-1)
        return (miss - members @ (2 * np.arange(size) - size + 1) / size**2).mean()


def record(rng, kind="kelvin", *, times=30, stations=12, models=3, members=6):
    mean, units, bounds = KINDS[kind]
    truth = 3 * autoregressive(rng, 0.7, times, stations) + 2 * rng.normal(size=stations)
    sizes = np.array([0.8, 1.1, 1.5, 1.0])[:models, None, None]
    centres = truth + sizes * rng.normal(size=(models, *truth.shape)) + rng.normal(size=(models, 1, stations))
    values = centres[..., None] + 0.6 * rng.normal(size=(*centres.shape, members))
    reports = truth + 0.2 * rng.normal(size=truth.shape)
    if bounds:
        values, reports = (np.maximum(each, 0) ** 2 / 2 for each in (values, reports))
    coords = {
        "time": pd.date_range("2024-01-01", periods=times),
        "station": [f"S{i:02d}" for i in range(stations)],
        "lat": ("station", rng.uniform(45, 55, stations)),
        "lon": ("station", rng.uniform(0, 15, stations)),
    }
    dims, labels = ("model", "time", "station", "member"), {"name": "x", "attrs": {"units": units}}
    forecast = xr.DataArray(mean + values, coords | {"model": list("abcd")[:models]}, dims, **labels)
    return Record(
        forecast, xr.DataArray(mean + reports, coords, dims[1:3], **labels), xmmda.Filter(bounds=bounds)
    )


def random_fault(seed, longest=400):
    """A clean record, the same with one fault that has ten times on either side, and its model and time."""
    rng = np.random.default_rng(seed)
    kind, times = list(KINDS)[seed % len(KINDS)], int(30 * (longest / 30) ** rng.random())
    sizes = {
        "stations": rng.choice([1, 4, 12]),
        "models": rng.integers(2, 5),
        "members": rng.choice([1, 6, 6]),
    }
    clean = record(rng, kind, times=times, **sizes)
    # A single run's zero is a fault only where zero is no weather.
    has_zeros = kind == "kelvin" or (kind != "rain" and sizes["members"] > 1)
    fault = rng.choice([name for name in FAULTS if name != "zeros" or has_zeros])
    model, time = rng.integers(sizes["models"]), rng.integers(10, times - 10)
    stations = slice(None) if rng.random() < 0.5 else rng.integers(sizes["stations"])
    return clean, clean.spoiled(fault, model, time, stations), model, time
