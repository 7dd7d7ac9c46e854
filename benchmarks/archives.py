"""Simulated hindcasts shaped like EUPPBench and WeatherBench 2, and a batch EMOS to set beside them."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage, stats

FIRST_DAY = pd.Timestamp("2020-01-01")


class Archive:
    """Two ensembles and a single run. Each has a bias, an error of its own and one that all share.

    Every day's random numbers depend on that day alone, so that any months can be made by themselves.
    """

    def __init__(self, places, dims, size, field):
        self.places, self.dims, self.field = places, dims, field
        self.sizes = {"a": size, "b": size, "c": 1}

    def truth(self, days):
        times = FIRST_DAY + pd.to_timedelta(days, "D")
        seasons = 8 * np.cos(2 * np.pi * times.dayofyear / 365.25)
        values = [280 + each + 3 * self._noise((0, day)) for day, each in zip(days, seasons, strict=True)]
        return self._labelled(values, time=times)

    def forecasts(self, days, leads):
        steps, models = np.arange(1, leads + 1), {}
        truth = self.truth(np.arange(days[0], days[-1] + leads + 1)).values
        growth = (0.45 + 0.15 * steps).reshape(-1, *[1] * truth.ndim)
        for m, (name, size) in enumerate(self.sizes.items()):
            runs, bias = [], self._noise((1, m))
            for day in days:
                error = self._noise((2, day), leads, 1) + (0.5 + 0.3 * m) * self._noise((3, day, m), leads, 1)
                error = error + 0.6 * self._noise((4, day, m), leads, size)
                runs.append((truth[day - days[0] + steps, None] + bias + growth * error).astype("float32"))
            starts = FIRST_DAY + pd.to_timedelta(days, "D")
            models[name] = self._labelled(
                runs, init=starts, lead=pd.to_timedelta(steps, "D"), member=range(size)
            )
        return models

    def whole(self, starts, leads):
        return self.forecasts(np.arange(starts), leads), self.truth(np.arange(starts + leads))

    def _noise(self, seed, *shape):
        return self.field(np.random.default_rng(seed), shape)

    def _labelled(self, values, **coords):
        return xr.DataArray(np.array(values, "float32"), coords | self.places, (*coords, *self.dims), "t2m")


def globe():
    """121 by 240 points, with errors a few cells wide."""

    def field(rng, shape):
        white = rng.standard_normal((*shape, 121, 240), "float32")
        return 7 * ndimage.gaussian_filter(white, 2, mode="wrap", axes=(-2, -1))

    return Archive({"lat": np.linspace(-90, 90, 121), "lon": 1.5 * np.arange(240)}, ("lat", "lon"), 10, field)


def network(stations=229):
    """In central Europe."""
    lat, lon = np.random.default_rng(1).uniform([46, 3], [53, 11], (stations, 2)).T
    apart = np.hypot(lat[:, None] - lat, lon[:, None] - lon)
    root = np.linalg.cholesky(0.7 * np.exp(-apart / 2) + 0.3 * np.eye(stations))
    places = {"station": [f"s{i}" for i in range(stations)], "lat": ("station", lat), "lon": ("station", lon)}
    return Archive(places, ("station",), 11, lambda rng, shape: rng.normal(size=(*shape, stations)) @ root.T)


def batch_emos(models, obs, size=21):
    """Members (lead, start, member, place) from two ridge regressions at each place and lead.

    They are fitted once, to the whole archive: the mean on the models and the season, and the variance on
    the spread.
    """
    first, members = next(iter(models.values())), []
    levels = stats.norm.ppf((np.arange(size) + 0.5) / size).astype("float32")[:, None]
    for k, lead in enumerate(first.lead.values):
        valid = pd.DatetimeIndex(first.init.values + lead)
        truth = obs.sel(time=valid).values.reshape(len(valid), -1).T.astype(float)
        runs = [each.values[:, k].reshape(len(valid), -1, len(truth)) for each in models.values()]
        means = [run.mean(axis=1, dtype=float).T for run in runs]
        centre = sum(means) / len(means)
        spread = sum(run.var(axis=1) for run in runs).T / len(runs)
        angle = 2 * np.pi * valid.dayofyear.values / 365.25
        mean = centre + _ridge(
            [1, np.cos(angle), np.sin(angle), *(each - centre for each in means)], truth - centre
        )
        deviation = np.sqrt(np.maximum(_ridge([1, spread], (truth - mean) ** 2), 1e-6))
        members.append(mean.T[:, None].astype("float32") + deviation.T[:, None].astype("float32") * levels)
    return np.array(members)


def _ridge(columns, target):
    """The fitted values (place, start)."""
    design = np.empty((*target.shape, len(columns)))
    for k, column in enumerate(columns):
        design[..., k] = column
    transposed = design.swapaxes(1, 2)
    slopes = np.linalg.solve(transposed @ design + 0.1 * np.eye(len(columns)), transposed @ target[..., None])
    return (design @ slopes)[..., 0]
