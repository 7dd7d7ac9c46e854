"""Handing an analysis back to the models, each with its own grid and number of members."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xmmda import files
from xmmda.exceptions import InputError, listed
from xmmda.files import Ensembles, as_dataset
from xmmda.grids.axes import Labelled
from xmmda.grids.space import Space
from xmmda.inputs.forecasts import Forecasts
from xmmda.inputs.maps import StateMap
from xmmda.kernels.arrays import Floats, Integers
from xmmda.kernels.dealing import dealt
from xmmda.options import Operator, Options


def own_columns(sources: Sequence[str], name: str) -> Integers:
    return np.flatnonzero(np.array(sources) == name)


def in_own_space(members: Floats, own: Floats, mapping: StateMap | None) -> Floats:
    """One model's members (place, layer, member) on its grid, absent wherever its forecast ``own`` is."""
    if mapping is not None:
        members = mapping.lower(members, own)
    if not np.isnan(own.sum()):
        return members
    absent = np.isnan(own).all(axis=-1, keepdims=True)
    # A model that missed this time altogether starts again everywhere.
    return members if absent.all() else np.where(absent, np.nan, members)


def split(analysis: Ensembles, data: Ensembles, maps: Mapping[str, Operator] | None) -> Ensembles:
    if (
        not isinstance(analysis, xr.DataArray | xr.Dataset)
        or "member" not in analysis.dims
        or "model" in analysis.dims
    ):
        raise InputError(
            "split takes a result, with 'member' and no 'model'; call it as analysis.mmda.split(forecast)"
        )
    reference = analysis.attrs.get("mmda_reference") if isinstance(data, xr.DataTree) or maps else None
    forecasts = Forecasts(data, Options(reference=reference, maps=maps))
    result = _aligned(
        as_dataset(files.restore_labels(analysis) if isinstance(analysis, xr.Dataset) else analysis),
        forecasts,
    )
    sources = result["source_model"].values.astype(str).tolist() if "source_model" in result.coords else []
    members = forecasts.space.pack(result, forecasts.index, ("member",))

    models: dict[str, Any] = {}
    deal = partial(
        dealt, columns=[own_columns(sources, name) for name in forecasts.names], sizes=forecasts.sizes
    )
    for m in forecasts.input_order:
        name, labels, dataset = forecasts.names[m], forecasts.model_labels[m], forecasts.datasets[m]
        shares = _each_forecast(members, forecasts.arrays[m], deal, m, forecasts.maps[m])
        own = {
            key: c.variable
            for key, c in dataset.coords.items()
            if c.dims == ("member",) and key != "has_member"
        }
        models[name] = labels.label(shares, forecasts.index, coords=own)
    if isinstance(forecasts.data, xr.DataTree):
        return xr.DataTree.from_dict({"/": forecasts.data.to_dataset(), **models})
    return _padded(models, forecasts)


def _aligned(analysis: xr.Dataset, forecasts: Forecasts) -> xr.Dataset:
    names = [field.name for field in forecasts.space.fields]
    fields = [name for name, variable in analysis.data_vars.items() if "member" in variable.dims]
    if len(names) == len(fields) == 1:
        analysis = analysis[fields].rename({fields[0]: names[0]})
    elif missing := set(names) - set(fields):
        raise InputError(f"the analysis lacks {listed(missing)}; pass the forecast that it was made from")
    own, expected = Space(analysis[names]), forecasts.datasets[forecasts.order[0]]
    try:
        xr.align(analysis, expected, join="exact", exclude=["member"])
        matches = all(
            a.template.sizes == b.template.sizes
            for a, b in zip(own.fields, forecasts.space.fields, strict=True)
        )
    except ValueError:
        matches = False
    if not matches or {dim for dim in ("time", "init", "lead") if dim in analysis.dims} != set(
        forecasts.index
    ):
        raise InputError(
            "the analysis and the forecast differ in grid or times; pass the forecast that it was made from"
        )
    return analysis


def _each_forecast(
    analysis: Any, own: Any, deal: Callable[[Floats], list[Floats]], m: int, mapping: StateMap | None
) -> Any:
    def apply(analysis: Floats, own: Floats) -> Floats:
        shares = [in_own_space(deal(analysis[i])[m], own[i], mapping) for i in np.ndindex(own.shape[:-3])]
        return np.reshape(shares, own.shape).astype(analysis.dtype, copy=False)

    if not isinstance(analysis, da.Array) and not isinstance(own, da.Array):
        return apply(analysis, own)
    index = ("first", "second")[: own.ndim - 3]
    analysis, own = (da.asarray(array).rechunk((*[1] * len(index), -1, -1, -1)) for array in (analysis, own))
    theirs, ours = (*index, "p", "l", "n"), (*index, "q", "k", "m")
    return da.blockwise(
        apply,
        ours,
        analysis,
        theirs,
        own,
        ours,
        concatenate=True,
        meta=np.empty((0,) * own.ndim, analysis.dtype),
    )


def _padded(models: Mapping[str, Labelled], forecasts: Forecasts) -> Labelled:
    """The models side by side again, laid out as the forecast is."""
    data = forecasts.data
    assert not isinstance(data, xr.DataTree)
    slots = np.arange(data.sizes["member"])
    parts = [
        as_dataset(part)
        .drop_vars(part.coords)
        .assign_coords(member=forecasts.slots[name])
        .reindex(member=slots)
        for name, part in models.items()
    ]
    whole, joined = as_dataset(data), xr.concat(parts, "model", data_vars="all", join="exact")
    whole = whole.assign(
        {
            name: whole[name].copy(deep=False, data=v.transpose(*whole[name].dims).data)
            for name, v in joined.data_vars.items()
        }
    )
    return whole if isinstance(data, xr.Dataset) else whole[next(iter(whole))].rename(data.name)
