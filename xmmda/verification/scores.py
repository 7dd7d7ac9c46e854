"""Scores of ensembles against observations, all on the same cases."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr
import xskillscore

from xmmda import files
from xmmda.exceptions import InputError, OptionError, listed
from xmmda.files import Ensembles
from xmmda.inputs.forecasts import Forecasts
from xmmda.inputs.observation_record import Obs, ObservationRecord
from xmmda.inputs.observation_vector import LEAST_COVER, Status
from xmmda.kernels.arrays import Floats, ratio
from xmmda.options import Options

_SCORES = {
    "crps": "continuous ranked probability score",
    "crps_fair": "CRPS that an infinite ensemble of such members would score",
    "rmse": "root-mean-square error of the ensemble mean",
    "bias": "mean of forecast minus observation",
    "spread": "root of the mean ensemble variance",
}
_KEY = ["variable", "series", "point", "valid_seconds", "lead_seconds"]
_VALUES_AT_ONCE = 2_000_000


def verify(
    forecasts: Ensembles | Mapping[str, Ensembles], obs: Obs, *, by: str | Sequence[str] = ()
) -> xr.Dataset:
    """Score ensembles against observations.

    Each forecast is interpolated to the observations. A case counts only if every forecast has it, and
    all cases weigh the same. Scores are in the units of the first forecast.

    Parameters
    ----------
    forecasts
        Ensembles by name, or one. A multi-model ensemble appears as each of its models and as ``pooled``.
    obs
        Observations, as for ``assimilate``. They are taken as the truth.
    by
        Any of ``"time"``, ``"init"`` and ``"lead"``, to keep instead of averaging over.

    Returns
    -------
    xarray.Dataset
        ``crps``, ``crps_fair``, ``rmse``, ``bias`` and ``spread`` over ``forecast``, and over ``variable``
        if there are several. The coordinate ``cases`` counts what they are means of.
    """
    table = cases(forecasts, obs)
    kept = [by] if isinstance(by, str) else list(by)
    choices = [name for name in ("time", "init", "lead") if name in table and table[name].notna().all()]
    if unknown := set(kept) - set(choices):
        raise OptionError(f"cannot score by {listed(unknown)}; choose from {listed(choices)}")
    variables = table["variable"].unique()
    groups = table.assign(rmse=table["error"] ** 2, bias=table["error"], spread=table["variance"]).groupby(
        ["forecast", *["variable"] * (len(variables) > 1), *kept], observed=True
    )
    means = groups[list(_SCORES)].mean().assign(cases=groups.size())
    means[["rmse", "spread"]] **= 0.5
    scores = xr.Dataset.from_dataframe(means)
    scores = scores.assign_coords(
        {dim: scores[dim].values.astype(str) for dim in ("forecast", "variable") if dim in scores.dims}
    )
    units = table.attrs["units"].get(variables[0]) if len(variables) == 1 else None
    for name, description in _SCORES.items():
        scores[name].attrs = {"long_name": description} | ({"units": units} if units else {})
    return scores.assign_coords(cases=scores["cases"].isel(forecast=0, drop=True).fillna(0).astype(int))


def cases(forecasts: Ensembles | Mapping[str, Ensembles], obs: Obs) -> pd.DataFrame:
    """A row for each forecast and case: ``crps``, ``crps_fair``, ``error``, ``variance`` and ``rank``.

    ``rank`` is the share of the ensemble's intervals below the observation, spread evenly over its own.
    ``attrs["units"]`` maps variables to their units.
    """
    named = (
        {"forecast": forecasts}
        if isinstance(forecasts, xr.DataArray | xr.Dataset | xr.DataTree)
        else forecasts
    )
    if not named:
        raise InputError("there is nothing to verify; pass at least one forecast")
    inputs: dict[str, Forecasts] = {}
    for name, data in named.items():
        data = files.standardise(cast(Any, _with_members(name, data)))
        inputs[name] = Forecasts(
            _in_units_of(data, next(iter(inputs.values())), name) if inputs else data, Options()
        )
    tables: dict[str, pd.DataFrame] = {}
    for name, source in inputs.items():
        own = _tables(source, obs)
        others = {
            *inputs,
            *(
                model
                for other in inputs.values()
                if other is not source and len(other.names) > 1
                for model in (*other.names, "pooled")
            ),
        }
        prefix = f"{name}/" if set(own) & (others - {name}) else ""
        tables |= (
            {name: own.popitem()[1]}
            if len(source.names) == 1
            else {prefix + key: t for key, t in own.items()}
        )
    if all(len(source.space.fields) == 1 for source in inputs.values()):
        # A lone variable may go by another name in each input.
        variable = str(next(iter(inputs.values())).space.fields[0].name)
        for table in tables.values():
            table.index = table.index.set_levels([variable], level="variable") if len(table) else table.index
    shared = reduce(lambda a, b: a.intersection(b), (table.index for table in tables.values()))
    if not len(shared):
        raise InputError(
            f"no observation has a forecast from all of {listed(tables)}; check their times and grids"
        )
    table = pd.concat(
        {name: table.loc[shared] for name, table in tables.items()}, names=["forecast"]
    ).reset_index()
    table["forecast"] = pd.Categorical(table["forecast"], list(tables))
    fields = [field for source in reversed(inputs.values()) for field in source.space.fields]
    table.attrs["units"] = {str(field.name): field.template.attrs.get("units") for field in fields}
    return table


def _with_members(name: str, data: Ensembles) -> Ensembles:
    """A single run is an ensemble of one."""
    if isinstance(data, xr.DataArray | xr.Dataset) and not {"model", "member"} & set(data.dims):
        return files.ensembles({name: data})
    return data


def _in_units_of(data: Ensembles, first: Forecasts, name: str) -> Ensembles:
    """Scores can be compared only in one unit, which is the first forecast's."""
    reference = first.datasets[first.order[0]]
    if isinstance(data, xr.DataTree):
        children = {
            m: files.in_units_of(child.to_dataset(), reference, name) for m, child in data.children.items()
        }
        return xr.DataTree.from_dict(children)
    return files.in_units_of(files.as_dataset(data), reference, name)


def _tables(forecasts: Forecasts, obs: Obs) -> dict[str, pd.DataFrame]:
    """The scores of each model, and of their pooled members."""
    forecasts.check_fits_in_memory("verify")
    by_labels = {
        labels: ObservationRecord(obs, labels, Options()).align(forecasts.valid, len(forecasts))
        for labels in dict.fromkeys(forecasts.model_labels)
    }
    networks = [by_labels[labels] for labels in forecasts.model_labels]
    networks[forecasts.order[0]].warn_if_far_from(forecasts)
    names = [forecasts.names[m] for m in forecasts.input_order]
    pool = "pooled"
    while pool in names:
        pool = f"all {pool}"
    parts: dict[str, list[pd.DataFrame]] = {name: [] for name in names + [pool] * (len(names) > 1)}
    size = max(_VALUES_AT_ONCE // (sum(forecasts.sizes) * max(networks[0].most, 1)), 1)
    for start in range(0, len(forecasts), size):
        batch = [
            list(_equivalents(forecasts, networks, i))
            for i in range(start, min(start + size, len(forecasts)))
        ]
        equivalents = [
            _frame(np.concatenate([each[m] for each in batch]), networks[m]) for m in forecasts.input_order
        ]
        if len(names) > 1:
            equivalents.append(
                pd.concat(
                    [equivalents[0], *(part.iloc[:, 1:] for part in equivalents[1:])], axis=1, join="inner"
                )
            )
        for name, members in zip(parts, equivalents, strict=True):
            parts[name].append(_scored(members))
    return {name: _with_times(pd.concat(tables), forecasts) for name, tables in parts.items()}


def _equivalents(
    forecasts: Forecasts, networks: Sequence[ObservationRecord], forecast: int
) -> Iterator[Floats]:
    """For each model, rows of: the forecast's number, the point's, the observed value, and the members."""
    usable = {
        network: (found := network.at(forecast)).where(found.status == Status.used)
        for network in set(networks)
    }
    for network, members in zip(networks, forecasts.load(forecast), strict=True):
        observed, flat = usable[network], members.reshape(-1, members.shape[-1])
        present = np.isfinite(flat)
        cover = observed.operator @ present
        values = ratio(observed.operator @ np.where(present, flat, 0), cover * (cover >= LEAST_COVER), np.nan)
        yield np.column_stack([np.full(len(observed), forecast), observed.rows, observed.values, values])


def _frame(rows: Floats, network: ObservationRecord) -> pd.DataFrame:
    """Indexed so that the same case has the same key, whichever variables a model has."""
    forecast, row = rows[:, :2].astype(int).T
    series = np.searchsorted(network.starts, row, side="right") - 1
    names = pd.Series([str(each.name) for each in network.series])
    repeat = names.groupby(names).cumcount().to_numpy()
    keys = [names.to_numpy()[series], repeat[series], row - network.starts[series], forecast]
    return pd.DataFrame(rows[:, 2:], pd.MultiIndex.from_arrays(keys, names=[*_KEY[:3], "number"]))


def _scored(frame: pd.DataFrame) -> pd.DataFrame:
    """From the observed value in the first column and the members in the others."""
    frame = frame[frame.iloc[:, 1:].notna().any(axis=1)]
    truth, members = frame.iloc[:, 0].to_numpy(), np.sort(frame.iloc[:, 1:].to_numpy(), axis=1)
    misses = members - truth[:, None]
    count = np.isfinite(members).sum(axis=1).astype(float)
    crps = truth
    if len(truth):
        ensemble = xr.DataArray(members, dims=["case", "member"])
        crps = xskillscore.crps_ensemble(xr.DataArray(truth, dims="case"), ensemble, dim=[]).values
    # The CRPS is the mean miss less half the mean distance between members, which the fair one unbiases.
    half_distance = np.nansum(np.abs(misses), axis=1) / count - crps
    error = np.nansum(misses, axis=1) / count
    tie_break = np.random.default_rng(0).random(len(truth)) * (1 + (misses == 0).sum(axis=1))
    columns = {
        "crps": crps,
        "crps_fair": crps - ratio(half_distance, count - 1),
        "error": error,
        "variance": ratio(np.nansum((misses - error[:, None]) ** 2, axis=1), count - 1),
        "rank": ((misses < 0).sum(axis=1) + tie_break) / (count + 1),
    }
    return pd.DataFrame(columns, frame.index)


def _with_times(table: pd.DataFrame, forecasts: Forecasts) -> pd.DataFrame:
    table = table.reset_index()
    number = table.pop("number").to_numpy()
    for dim, position in zip(
        forecasts.index, np.indices(forecasts.shape).reshape(-1, len(forecasts)), strict=True
    ):
        table[dim] = forecasts.labels.coords[dim].values[position[number]]
    if forecasts.valid is not None:
        table["time"] = forecasts.valid[number]
    table[_KEY[3:]] = np.array([moment[:2] for moment in forecasts.moments()])[number]
    return table.set_index(_KEY)
