"""Models and stations that the errors know, and that a forecast lacks."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xmmda.files import Ensembles, as_dataset
from xmmda.files.assembling import as_tree, split_models
from xmmda.grids.axes import state_dims
from xmmda.grids.stations import Stations
from xmmda.inputs.forecasts import Forecasts
from xmmda.options import Options

_BY_MODEL = ("maps", "model_error", "initial_model_error", "static_covariance")


def models_in(data: Ensembles) -> list[str]:
    return [str(name) for name in (data.children if isinstance(data, xr.DataTree) else data["model"].values)]


def without_models(options: Options, data: Ensembles, known: Collection[str]) -> Options:
    """The options, less what they say of the ``known`` models that are not in canonical data."""
    if not (absent := set(known) - set(models_in(data))):
        return options
    changed: dict[str, Any] = {
        name: {model: each for model, each in value.items() if model not in absent}
        for name in _BY_MODEL
        if isinstance(value := getattr(options, name), Mapping) and not isinstance(value, xr.Dataset)
    }
    order = [model for model in options.order or () if model not in absent] or None
    reference = None if options.reference in absent else options.reference
    return replace(options, **changed, order=order, reference=reference)


def with_grid(data: Ensembles, name: str, fields: Mapping[Hashable, xr.DataArray]) -> xr.DataTree:
    """Canonical data, and an absent model on the grid of some fields, which are given by variable."""
    if isinstance(data, xr.DataTree):
        models = {each: child.to_dataset() for each, child in data.children.items()}
    else:
        models = split_models(as_dataset(data), None)
    first = next(iter(models.values()))
    blank = {}
    for variable, field in fields.items():
        like = first[variable if variable in first else next(iter(first))]
        times = like.isel(dict.fromkeys(state_dims(like), 0), drop=True).isel(member=[0])
        blank[like.name] = xr.broadcast(xr.full_like(times, np.nan), field)[0]
    return as_tree({name: xr.Dataset(blank), **models})


def with_absent(
    forecasts: Forecasts, options: Options, known: Sequence[str], former: Stations | None
) -> tuple[Ensembles, Options]:
    """The data with NaN for the ``known`` models and ``former`` stations that they lack, and their options.

    Learning then goes on just as if those had been given as missing, so nothing about them is lost.
    """
    data, reference = forecasts.data, forecasts.names[forecasts.order[0]]
    absent, stations = [name for name in known if name not in forecasts.names], Stations.of(forecasts.space)
    if options.order:
        options = replace(options, order=[*options.order, *(m for m in absent if m not in options.order)])
    if isinstance(data, xr.DataTree):
        models = {name: child.to_dataset() for name, child in data.children.items()}
        if stations and former:
            models[reference] = stations.extended(models[reference], former)
        blank = xr.full_like(models[reference].isel(member=[0]), np.nan)
        tree = xr.DataTree.from_dict(models | dict.fromkeys(absent, blank))
        return tree, replace(options, reference=reference)
    given = padded = as_dataset(data)
    if stations and former:
        padded = stations.extended(padded, former)
    if absent:
        names = [*padded["model"].values.astype(str), *absent]
        padded = padded.assign_coords(model=names[: -len(absent)]).reindex(
            model=names, fill_value={"has_member": False}
        )
    return data if padded is given else padded, options
