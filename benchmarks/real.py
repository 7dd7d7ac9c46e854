"""Real forecasts: the default filter against the alternatives, on the same cases and information."""

import logging
import os
from pathlib import Path
from typing import NamedTuple

import dask
import numpy as np
import pandas as pd
import xarray as xr
import xskillscore

import xmmda
from benchmarks.baselines import Emos, best_single, gaussian_crps, site_mean
from benchmarks.extensions import VARIANTS

DATA = Path(os.environ.get("XMMDA_DATA", Path(__file__).parents[2] / "shared" / "data"))


class DataSet(NamedTuple):
    forecasts: str
    obs: str
    first_scored: int
    delay: str | None = None


SETS = {
    "Toulouse": DataSet("toulouse/[A-Z][A-Z]*.nc", "toulouse/obs.nc", 100),
    "UWME": DataSet("uwme/srft.nc", "uwme/srft.nc", 26, "48h"),
    "Tanzania": DataSet("tanzania/[cf][aol]*_hindcast.nc", "tanzania/chirps_hindcast.nc", 17),
    "monsoon": DataSet("monsoon/C*.nc", "monsoon/UCSB.PRCP.nc", 15),
}


def _open(name):
    logging.disable()
    chosen = SETS[name]
    (forecast,) = xmmda.open_ensembles(sorted(DATA.glob(chosen.forecasts))).load().data_vars.values()
    (obs,) = xmmda.open_observations(DATA / chosen.obs).load().data_vars.values()
    if name == "monsoon":
        # The baselines need one grid, so every method gets the observations on the models'.
        obs = xmmda.regridder(obs, forecast, method="conservative")(obs)
    return forecast, obs


def _flat(data, *leading):
    """As (*leading, time, site), with sites in the same order for forecasts and observations."""
    data = data.squeeze("lead").rename(init="time") if "lead" in data.dims else data
    data = data.transpose(*leading, "time", *sorted(set(data.dims) - {*leading, "time"}))
    return data.values.reshape(*data.shape[: len(leading) + 1], -1).astype(float)


def _ensemble_crps(members, truth):
    ensemble, observed = (
        xr.DataArray(members, dims=["member", "time", "site"]),
        xr.DataArray(truth, dims=["time", "site"]),
    )
    return xskillscore.crps_ensemble(observed, ensemble, dim=[]).values


def _backtest(name, variant):
    """The CRPS of each case, and the spread over the RMSE."""
    forecast, obs = _open(name)
    hindcast = forecast.mmda.backtest(obs, filter=VARIANTS[variant], members=100, delay=SETS[name].delay)
    members, truth = (
        each[..., SETS[name].first_scored :, :] for each in (_flat(hindcast, "member"), _flat(obs))
    )
    squares = (members.mean(axis=0) - truth) ** 2
    return _ensemble_crps(members, truth), np.sqrt(
        members.var(axis=0, ddof=1)[np.isfinite(squares)].mean() / np.nanmean(squares)
    )


def _alternatives(name):
    forecast, obs = _open(name)
    members, truth = _flat(forecast, "model", "member"), _flat(obs)
    ever = np.isfinite(truth + members[0, 0]).any(axis=0)
    members, truth = members[..., ever], truth[:, ever]
    models = [model[np.isfinite(model).any(axis=(1, 2))] for model in members]
    means, pooled = np.array([model.mean(axis=0) for model in models]), np.concatenate(models)
    times = obs["time"].values
    starts = (
        times - pd.Timedelta(SETS[name].delay)
        if SETS[name].delay
        else forecast.coords.get("forecast_reference_time")
    )
    known = np.arange(len(times)) if starts is None else np.searchsorted(times, starts, side="right")
    scored = range(SETS[name].first_scored, len(times))

    debiased = [
        np.concatenate(
            [
                model[:, t] - site_mean(mean[: known[t]] - truth[: known[t]])
                for model, mean in zip(models, means, strict=True)
            ]
        )
        for t in scored
    ]
    scores = {
        "pooled": _ensemble_crps(pooled[:, scored], truth[scored]),
        "pooled, debiased": _ensemble_crps(np.stack(debiased, axis=1), truth[scored]),
    }
    gaussians = {
        "best single model, debiased": lambda known, time: best_single(means, truth, known, time),
        "EMOS, each site": Emos(means, pooled.var(axis=0), truth, per_site=True),
        "EMOS, all sites": Emos(means, pooled.var(axis=0), truth, per_site=False),
    }
    for method, predict in gaussians.items():
        mean, deviation = np.stack([predict(known[t], t) for t in scored], axis=1)
        scores[method] = gaussian_crps(mean - truth[scored], deviation)
    return scores, ever


def _interval(differences):
    """95 % for the mean of (time, site) differences, by a circular bootstrap of blocks of times."""
    count, rng = len(differences), np.random.default_rng(0)
    block = round(count ** (1 / 3))
    picks = (rng.integers(count, size=(4000, -(-count // block), 1)) + np.arange(block)).reshape(4000, -1)[
        :, :count
    ] % count
    sums, cases = np.nansum(differences, axis=1), np.isfinite(differences).sum(axis=1)
    return np.quantile(sums[picks].sum(axis=1) / cases[picks].sum(axis=1), [0.025, 0.975])


def _withheld_stations():
    forecast = xmmda.open_ensembles(DATA / "uwme/srftGrid.nc").load()
    obs, gains = xmmda.open_observations(DATA / "uwme/stations_20040131.csv", error=1.5), []
    for first in range(5):
        withheld = np.arange(obs.sizes["observation"]) % 5 == first
        analysis = forecast.mmda.assimilate(obs.isel(observation=~withheld))
        rmse = xmmda.verify({"analysis": analysis, "raw": forecast}, obs.isel(observation=withheld)).rmse
        gains.append(f"{float(1 - rmse.sel(forecast='analysis') / rmse.sel(forecast='pooled')):.1%}")
    print(
        f"\nUWME analysis, fall in RMSE at each fifth of the stations when it is withheld: {', '.join(gains)}"
    )


def main():
    if not DATA.is_dir():
        print("skipped: point XMMDA_DATA at the data sets")
        return
    logging.disable()
    ours = {name: {variant: dask.delayed(_backtest)(name, variant) for variant in VARIANTS} for name in SETS}
    theirs = {name: dask.delayed(_alternatives)(name) for name in SETS}
    ours, theirs = dask.compute(ours, theirs, scheduler="processes", chunksize=1)
    for name, (scores, sites) in theirs.items():
        crps, spread = ours[name]["default"]
        crps = crps[:, sites]
        print(
            f"\n{name}: xmmda {np.nanmean(crps):.4f}, spread over RMSE {spread:.3f}, "
            f"{np.isfinite(crps).sum()} cases"
        )
        for method, other in scores.items():
            assert (np.isnan(other) == np.isnan(crps)).all(), "the cases differ"
            low, high = _interval(crps - other)
            print(f"  {method:28} {np.nanmean(other):8.4f}   xmmda minus it: {low:+.4f} to {high:+.4f}")
    table = pd.DataFrame(
        {
            name: {variant: np.nanmean(crps) for variant, (crps, _) in own.items()}
            for name, own in ours.items()
        }
    )
    print(f"\nCRPS with each extension taken away\n{table.round(4).to_string()}")
    _withheld_stations()


if __name__ == "__main__":
    main()
