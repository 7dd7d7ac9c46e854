"""Real forecasts: the default filter against the alternatives, on the same cases and information."""

import logging
from functools import partial

import dask
import numpy as np
import pandas as pd
import xarray as xr
import xskillscore

import xmmda
from benchmarks.real import regression_peers, simple_peers
from benchmarks.real.sets import DATA, SETS, by_lead, labelled, records, verifying

_WET, _EIGHT_LEADS = 0.1, tuple(range(8, 16))


def backtest(chosen, options=None):
    """xmmda's members, and the observations, from the first scored time."""
    forecast, obs = labelled(chosen)
    found = forecast.mmda.backtest(obs, filter=options, members=100, delay=chosen.delay, bounds=chosen.bounds)
    members, truth = np.moveaxis(by_lead(found, "member"), 1, -1), by_lead(verifying(forecast, obs))
    return members[:, chosen.first :], truth[:, chosen.first :]


def crps(members, truth):
    """Of each case."""
    ensemble = xr.DataArray(members.reshape(truth.size, -1), dims=["case", "member"])
    scores = xskillscore.crps_ensemble(xr.DataArray(truth.ravel(), dims="case"), ensemble, dim=[])
    return scores.values.reshape(truth.shape)


def cover(members, truth):
    """Of the central 90 % intervals of members (case, member). Ties are ranked at random."""
    ties = np.random.default_rng(0).random(len(truth)) * (1 + (members == truth[:, None]).sum(axis=1))
    ranks = ((members < truth[:, None]).sum(axis=1) + ties) / (members.shape[1] + 1)
    return np.mean(abs(ranks - 0.5) < 0.45)


def _spread_over_error(members, truth):
    squares = (members.mean(axis=-1) - truth) ** 2
    return np.sqrt(members.var(axis=-1, ddof=1)[np.isfinite(squares)].mean() / np.nanmean(squares))


def _set_aside(chosen):
    """How many of the members' values a fit sets aside, and the reports that its errors then reject."""
    forecast, obs = labelled(chosen)
    errors = forecast.mmda.fit(obs, bounds=chosen.bounds)
    table = forecast.mmda.innovations(obs, errors=errors, bounds=chosen.bounds, obs_error=0.0)
    gross = table.isel(observation=table.status == "gross_error")
    found = {"values set aside": errors.set_aside.sum().item(), "gross errors": gross.observed.size}
    if gross.observed.size:
        found |= {"from": gross.observed.min().item(), "to": gross.observed.max().item()}
        found["with forecasts up to"] = gross.forecast.max().item()
    return found


def _ours(name):
    members, truth = backtest(SETS[name])
    scores = crps(members, truth)
    members, truth = members[np.isfinite(scores)], truth[np.isfinite(scores)]
    checks = {
        "spread/RMSE": _spread_over_error(members, truth),
        "90 % cover": cover(members, truth),
    }
    if SETS[name].bounds and (truth == 0).any():
        # Float32 holds a report of 0.1 as slightly more or less.
        wet, chance = truth > _WET - 1e-6, (members > _WET - 1e-6).mean(axis=1)
        checks |= {
            "Brier": np.mean((chance - wet) ** 2),
            "wet with no wet member": (wet & (chance == 0)).sum(),
        }
    return scores, checks | _set_aside(SETS[name])


def _peers(name, record):
    positive = SETS[name].is_positive
    peers = {
        "pooled": partial(simple_peers.pooled, debiased=False),
        "pooled, debiased": partial(simple_peers.pooled, debiased=True),
        "climatology": simple_peers.climatology,
        "best single model": simple_peers.best_single,
        "quantile forest": partial(regression_peers.forest, positive=positive, often=True),
        "quantile forest, few fits": partial(regression_peers.forest, positive=positive, often=False),
    }
    if record.truth.shape[1] > 1:
        peers["Gaussian, each site"] = simple_peers.emos_by_site
    for family in regression_peers.FAMILIES if positive else ["Gaussian"]:
        for seasonal, recent in (False, False), (True, False), (False, True), (True, True):
            title = family + ", seasonal" * seasonal + ", recent" * recent
            peers[title] = partial(regression_peers.emos, family=family, seasonal=seasonal, recent=recent)
    return {title: np.maximum(peer(record), 0) if positive else peer(record) for title, peer in peers.items()}


def _theirs(name):
    """Each peer's CRPS (lead, time, site)."""
    scores = {}
    for record, sites in records(SETS[name]):
        for title, members in _peers(name, record).items():
            everywhere = np.full((len(members), len(sites)), np.nan)
            everywhere[:, sites] = crps(members, record.truth[record.first :])
            scores.setdefault(title, []).append(everywhere)
    return {title: np.array(each) for title, each in scores.items()}


def _consecutive_leads():
    members, truth = backtest(SETS["MJO"]._replace(leads=_EIGHT_LEADS))
    return _spread_over_error(members, truth), _spread_over_error(members.mean(axis=0), truth.mean(axis=0))


def interval(differences):
    """95 % for the mean of (time, site) differences, by a circular bootstrap of blocks of times."""
    count, rng = len(differences), np.random.default_rng(0)
    block = round(count ** (1 / 3))
    picks = (rng.integers(count, size=(4000, -(-count // block), 1)) + np.arange(block)).reshape(4000, -1)[
        :, :count
    ] % count
    sums, cases = np.nansum(differences, axis=1), np.isfinite(differences).sum(axis=1)
    return np.quantile(sums[picks].sum(axis=1) / cases[picks].sum(axis=1), [0.025, 0.975])


def _withheld_stations():
    logging.disable()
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


def _report(name, scores, checks, peers):
    """Prints one set's scores, and returns ours over the best peer's."""
    cases = np.isfinite(scores)
    listed = ", ".join(f"{title} {value:.4g}" for title, value in checks.items())
    print(f"\n{name}: xmmda {scores[cases].mean():.4f}, {cases.sum()} cases, {listed}")
    for title, other in sorted(peers.items(), key=lambda peer: peer[1][cases].mean()):
        assert np.isfinite(other[cases]).all(), f"{title} lacks some cases"
        low, high = interval(np.moveaxis(scores - other, 1, 0).reshape(scores.shape[1], -1))
        print(f"  {title:30} {other[cases].mean():9.4f}   xmmda minus it: {low:+.4f} to {high:+.4f}")
    return scores[cases].mean() / min(other[cases].mean() for other in peers.values())


def main():
    if not DATA.is_dir():
        print("skipped: point XMMDA_DATA at the data sets")
        return
    tasks = {name: (dask.delayed(_ours)(name), dask.delayed(_theirs)(name)) for name in SETS}
    found, leads = dask.compute(tasks, dask.delayed(_consecutive_leads)(), scheduler="processes", chunksize=1)
    ratios = pd.Series({name: _report(name, *ours, peers) for name, (ours, peers) in found.items()})
    print(f"\nxmmda over the best peer\n{ratios.round(3).to_string()}")
    print(f"geometric mean {np.exp(np.log(ratios).mean()):.3f}")
    print(
        "\nMJO, spread/RMSE at eight consecutive leads: {:.3f} singly, {:.3f} for their mean".format(*leads)
    )
    _withheld_stations()
