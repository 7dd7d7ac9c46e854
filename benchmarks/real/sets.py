"""The ten public data sets, labelled for xmmda and as plain arrays for its peers."""

import logging
import os
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import xmmda

DATA = Path(os.environ.get("XMMDA_DATA", "data"))


class DataSet(NamedTuple):
    """Scoring starts at the index ``first`` of ``time`` or ``init``. The peers use ``is_positive``."""

    forecasts: str
    obs: str
    first: int
    delay: str | None = None
    bounds: tuple | None = None
    leads: tuple | None = None
    is_positive: bool = False


SETS = {
    "Innsbruck": DataSet("innsbruck/gefs.nc", "innsbruck/obs.nc", 700, "30h"),
    "Leaf River": DataSet(
        "leaf-river/models.nc", "leaf-river/obs.nc", 730, "24h", (0, None), is_positive=True
    ),
    "UWME rain": DataSet("uwme-rain/models.nc", "uwme-rain/obs.nc", 27, "48h", (0, None), is_positive=True),
    "decadal": DataSet("decadal/[cm]*.nc", "decadal/obs.nc", 20),
    "Frankfurt": DataSet("frankfurt/[eh]*.nc", "frankfurt/obs.nc", 730, "30h", (0, None), is_positive=True),
    "MJO": DataSet("mjo/geos.nc", "mjo/obs.nc", 150, leads=(4, 9, 19, 29)),
    "Toulouse": DataSet("toulouse/[A-Z][A-Z]*.nc", "toulouse/obs.nc", 100),
    "UWME": DataSet("uwme/srft.nc", "uwme/srft.nc", 26, "48h"),
    "Tanzania": DataSet(
        "tanzania/[cf][aol]*_hindcast.nc", "tanzania/chirps_hindcast.nc", 17, is_positive=True
    ),
    "monsoon": DataSet("monsoon/C*.nc", "monsoon/UCSB.PRCP.nc", 15, is_positive=True),
}


class Record(NamedTuple):
    """One lead: each model's members (member, time, site), and the truth (time, site).

    The forecast of time ``t`` may know the first ``known[t]`` times. ``season`` is an angle.
    """

    models: list
    truth: np.ndarray
    known: np.ndarray
    season: np.ndarray
    first: int

    @property
    def means(self):
        return np.array([model.mean(axis=0) for model in self.models])


def labelled(chosen):
    logging.disable()
    # Some sets are run without their bounds, or with offsets between the models, on purpose.
    warnings.simplefilter("ignore", xmmda.XmmdaWarning)
    (forecast,) = xmmda.open_ensembles(sorted(DATA.glob(chosen.forecasts))).load().data_vars.values()
    (obs,) = xmmda.open_observations(DATA / chosen.obs).load().data_vars.values()
    if obs.ndim > 2 and obs.shape[-2:] != forecast.shape[-2:]:
        # The peers need one grid, so every method gets the observations on the models'.
        obs = xmmda.regridder(obs, forecast, method="conservative")(obs)
    return forecast.isel(lead=list(chosen.leads)) if chosen.leads else forecast, obs


def by_lead(data, *leading):
    """As (lead, *leading, time, site), with sites in the same order for forecasts and observations."""
    data = data.expand_dims("lead") if "lead" not in data.dims else data
    order = "lead", *leading, "init" if "init" in data.dims else "time"
    data = data.transpose(*order, *sorted(set(data.dims) - set(order)))
    return data.values.reshape(*data.shape[: len(order)], -1).astype(float)


def verifying(forecast, obs):
    """The observations laid out like the forecasts."""
    if forecast.sizes.get("lead", 1) == 1:
        return obs
    return obs.sel(time=forecast.init + forecast.lead, method="nearest")


def records(chosen):
    forecast, obs = labelled(chosen)
    obs = verifying(forecast, obs)
    times = obs.time.transpose("lead", "init") if "init" in obs.dims else obs.time.expand_dims("lead")
    starts = forecast.init if "init" in obs.dims else forecast.coords.get("forecast_reference_time")
    starts = obs.time - pd.Timedelta(chosen.delay) if chosen.delay else starts
    for members, truth, valid in zip(by_lead(forecast, "model", "member"), by_lead(obs), times, strict=True):
        known = np.arange(len(valid))
        known = (
            known
            if starts is None
            else np.minimum(known, np.searchsorted(valid.values, starts.values, side="right"))
        )
        season = 2 * np.pi * valid.dt.strftime("%j").values.astype(int) / 365.25
        models = [model[np.isfinite(model).any(axis=(1, 2))] for model in members]
        ever = np.isfinite(truth + models[0][0]).any(axis=0)
        yield (
            Record([model[..., ever] for model in models], truth[:, ever], known, season, chosen.first),
            ever,
        )
