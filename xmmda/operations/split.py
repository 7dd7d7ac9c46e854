"""Handing an analysis back to the models, each with its own grid and number of members."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xmmda import files
from xmmda.cycling.restarting import masked_like, own_columns
from xmmda.exceptions import InputError, listed
from xmmda.execution.graph import Graph
from xmmda.execution.tiles import band_edges
from xmmda.files import Ensembles, as_dataset
from xmmda.grids.axes import Labelled
from xmmda.grids.space import Space
from xmmda.inputs.forecasts import Forecasts
from xmmda.inputs.maps import FunctionMap, GridMap, StateMap
from xmmda.kernels.arrays import Floats
from xmmda.kernels.dealing import dealt
from xmmda.options import Operator, Options

Deal = Callable[[Floats], list[Floats]]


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

    deal = partial(
        dealt, columns=[own_columns(sources, name) for name in forecasts.names], sizes=forecasts.sizes
    )
    return laid_out(forecasts, [_in_bands(members, forecasts, m, deal) for m in range(len(forecasts.names))])


def laid_out(forecasts: Forecasts, arrays: Sequence[Any]) -> Ensembles:
    """Other values for each of the forecasts' ``arrays``, under their labels."""
    models: dict[str, Any] = {}
    for m in forecasts.input_order:
        name, labels, dataset = forecasts.names[m], forecasts.model_labels[m], forecasts.datasets[m]
        own = {
            key: c.variable
            for key, c in dataset.coords.items()
            if c.dims == ("member",) and key != "has_member"
        }
        models[name] = labels.label(arrays[m], forecasts.index, coords=own, is_own=True)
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


def _in_bands(analysis: Any, forecasts: Forecasts, m: int, deal: Deal) -> Any:
    """One model's share. Lazy input is taken in bands of its places, each with the analysis that it reads."""
    own, mapping = forecasts.arrays[m], forecasts.maps[m]
    share = partial(_share, deal=deal, m=m)
    if not isinstance(analysis, da.Array) and not isinstance(own, da.Array):
        return share(analysis, own, np.isnan(own).all(axis=(-3, -2, -1)), mapping, slice(None))
    index = ("first", "second")[: own.ndim - 3]
    analysis, own = (
        da.asarray(each).rechunk(dict.fromkeys(range(len(index)), 1)) for each in (analysis, own)
    )
    has_missed = _has_missed(own)
    edges, bands = band_edges(forecasts.model_labels[m].space, analysis.shape[-1]), []
    for start, stop in pairwise([0, edges[-1]] if isinstance(mapping, FunctionMap) else edges.tolist()):
        part, theirs, ours, wanted = _band_of(mapping, start, stop)
        here, there = (
            each[..., rows, :, :].rechunk(dict.fromkeys((-3, -2, -1), -1), method="tasks")
            for each, rows in ((analysis, theirs), (own, ours))
        )
        bands.append(
            da.blockwise(
                partial(share, mapping=part, wanted=wanted),
                *((*index, *"qkm"), here, (*index, *"pln"), there, (*index, *"qkm"), has_missed, index),
                adjust_chunks={"q": int(stop - start)},
                concatenate=True,
                meta=np.empty((0,) * own.ndim, analysis.dtype),
            )
        )
    return da.concatenate(bands, axis=-3)


def _has_missed(own: da.Array) -> Any:
    """For each forecast. It takes a second reading, or all members would wait in memory for the answer."""
    graph = Graph([own], paced=True)
    blocks = [graph(_is_absent, graph.block(own, position)) for position in np.ndindex(own.numblocks)]
    return graph.array(blocks, tuple((1,) * count for count in own.numblocks), np.dtype(bool)).all(
        axis=(-3, -2, -1)
    )


def _is_absent(members: Floats) -> Any:
    return np.isnan(members).all()


def _band_of(mapping: StateMap | None, start: int, stop: int) -> tuple[StateMap | None, Any, Any, Any]:
    """The map for some of a model's places, the reference's and its own that it reads, and those wanted."""
    if isinstance(mapping, GridMap):
        window = mapping.lowering(np.arange(start, stop))
        return window.mapping, window.reference, window.own, window.wanted
    return mapping, slice(start, stop) if mapping is None else slice(None), slice(start, stop), slice(None)


def _share(
    analysis: Floats, own: Floats, has_missed: Any, mapping: StateMap | None, wanted: Any, deal: Deal, m: int
) -> Floats:
    shares = np.empty(own.shape, analysis.dtype)
    for i in np.ndindex(own.shape[:-3]):
        members = deal(analysis[i])[m]
        shares[i] = masked_like(
            members if mapping is None else mapping.lower(members, own[i]), own[i], has_missed[i]
        )
    return shares[..., wanted, :, :]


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
